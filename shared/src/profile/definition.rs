//! A profile as it is written in TOML, and the checks that it must pass.

use std::collections::BTreeMap;

use http::{HeaderName, HeaderValue};
use serde::Deserialize;

use super::key::SecretRule;
use super::policy::{Policy, Schedule, Statuses};
use super::template::{InvalidTemplate, Part, Template, Variable};
use super::{Encoding, InvalidProfile, Profile, Signature, UrlRule, policy};
use crate::time::Period;
use crate::{Event, ids};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Definition {
    name: String,
    body: String,
    content_type: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    signature: SignatureDefinition,
    #[serde(default)]
    secret: SecretRule,
    timeout: Option<Period>,
    #[serde(default)]
    retry_schedule: Schedule,
    success: Option<Statuses>,
    #[serde(default)]
    reject_on: Statuses,
    #[serde(default)]
    disable_on: Statuses,
    #[serde(default)]
    url: UrlRule,
    #[serde(default)]
    test: TestDefinition,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SignatureDefinition {
    header: String,
    content: String,
    encoding: Encoding,
    #[serde(default)]
    prefix: String,
    #[serde(default)]
    label: String,
    separator: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct TestDefinition {
    #[serde(rename = "type")]
    event_type: Option<String>,
    data: Option<String>,
}

/// Whether `name` frames or routes a request, so that neither a profile nor a webhook may set it.
pub fn is_reserved_header(name: &HeaderName) -> bool {
    const RESERVED: [&str; 13] = [
        "connection",
        "content-encoding",
        "content-length",
        "content-type",
        "expect",
        "host",
        "keep-alive",
        "te",
        "traceparent",
        "tracestate",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ];
    RESERVED.contains(&name.as_str()) || name.as_str().starts_with("proxy-")
}

fn at<T, E: ToString>(key: &str, result: Result<T, E>) -> Result<T, InvalidProfile> {
    result.map_err(|cause| InvalidProfile { key: key.to_owned(), cause: cause.to_string() })
}

fn require(key: &str, holds: bool, cause: &str) -> Result<(), InvalidProfile> {
    at(key, if holds { Ok(()) } else { Err(cause) })
}

#[derive(Debug, thiserror::Error)]
enum InvalidHeader {
    #[error("Hookladder sets this header itself")]
    Reserved,
    #[error("is not a header name")]
    Name,
    #[error("may hold only printable ASCII")]
    Text,
    #[error("a header cannot hold {{{{body}}}} or {{{{data}}}}")]
    HoldsPayload,
    #[error("two placeholders need some text between them")]
    AdjacentPlaceholders,
    #[error(transparent)]
    Template(#[from] InvalidTemplate),
}

fn header_name(name: &str) -> Result<HeaderName, InvalidHeader> {
    match HeaderName::try_from(name) {
        Ok(name) if is_reserved_header(&name) => Err(InvalidHeader::Reserved),
        Ok(name) => Ok(name),
        Err(_) => Err(InvalidHeader::Name),
    }
}

fn header_text(text: &str) -> Result<(), InvalidHeader> {
    let valid = text.is_ascii() && HeaderValue::from_str(text).is_ok();
    if valid { Ok(()) } else { Err(InvalidHeader::Text) }
}

fn header_template(source: &str) -> Result<Template, InvalidHeader> {
    let template = Template::parse(source)?;
    header_text(&template.fill(|_| String::new()))?;
    if template.uses(&Variable::Body) || template.uses(&Variable::Data) {
        return Err(InvalidHeader::HoldsPayload);
    }
    if template.0.windows(2).any(|pair| matches!(pair, [Part::Variable(_), Part::Variable(_)])) {
        return Err(InvalidHeader::AdjacentPlaceholders);
    }
    Ok(template)
}

impl SignatureDefinition {
    fn compile(self) -> Result<Signature, InvalidProfile> {
        let content = at("signature.content", Template::parse(&self.content))?;
        require("signature.content", content.uses(&Variable::Body), "must include {{body}}")?;
        let prefix = at("signature.prefix", header_template(&self.prefix))?;
        let ends_open = matches!(prefix.0.last(), Some(Part::Variable(_)));
        require("signature.prefix", !ends_open, "must end with text, such as a comma")?;
        at("signature.label", header_text(&self.label))?;
        if let Some(separator) = &self.separator {
            at("signature.separator", header_text(separator))?;
            require("signature.separator", !separator.is_empty(), "must not be empty")?;
        }
        Ok(Signature {
            header: at("signature.header", header_name(&self.header))?,
            content,
            encoding: self.encoding,
            prefix,
            label: self.label,
            separator: self.separator,
        })
    }
}

impl Definition {
    fn compile(self) -> Result<Profile, InvalidProfile> {
        require("name", ids::is_name(&self.name), "must be 1 to 64 of A-Z, a-z, 0-9, _ and -")?;
        let body = at("body", Template::parse_json(&self.body))?;
        require("body", !body.uses(&Variable::Body), "cannot hold {{body}}; did you mean {{data}}?")?;
        let is_lower_case = |name: &String| !name.contains(char::is_uppercase);
        let lower_case_headers =
            self.headers.keys().all(is_lower_case) && is_lower_case(&self.signature.header);
        let signature = self.signature.compile()?;
        let mut headers: Vec<(HeaderName, Template)> = Vec::new();
        for (name, value) in &self.headers {
            let key = format!("headers.{name}");
            let name = at(&key, header_name(name))?;
            let taken = name == signature.header || headers.iter().any(|(other, _)| *other == name);
            require(&key, !taken, "is set twice")?;
            headers.push((name, at(&key, header_template(value))?));
        }
        let timeout = self.timeout.map_or(policy::DEFAULT_TIMEOUT, |timeout| timeout.0);
        at("timeout", policy::check_timeout(timeout))?;
        if let Schedule::Waits(waits) = &self.retry_schedule {
            at("retry_schedule", policy::check_schedule(waits))?;
        }
        let success = self.success.unwrap_or_else(Statuses::any_2xx);
        require("success", success.are_all_2xx(), "must list 2xx statuses")?;
        let content_type = self.content_type.as_deref().unwrap_or("application/json");
        require("content_type", content_type.parse::<mime::Mime>().is_ok(), "must be a content type")?;
        let content_type = at("content_type", HeaderValue::from_str(content_type))?;
        let test_type = self.test.event_type.as_deref().unwrap_or("ping");
        let test_event = Event::from_json(test_type, self.test.data.as_deref().unwrap_or("{}"));
        let profile = Profile {
            name: self.name,
            body,
            headers,
            signature,
            lower_case_headers,
            content_type,
            policy: Policy {
                timeout,
                schedule: self.retry_schedule,
                success,
                reject_on: self.reject_on,
                disable_on: self.disable_on,
            },
            secret: self.secret,
            url: self.url,
            test_event: at("test", test_event)?,
        };
        if let Some(variable) = profile.signature.content.variables().find(|v| !profile.shows(v)) {
            let cause = format!("receivers cannot learn {variable}; send it in a header too");
            return at("signature.content", Err(cause));
        }
        Ok(profile)
    }
}

impl Profile {
    /// Reads a profile in the format of the built-in ones.
    pub fn from_toml(text: &str) -> Result<Self, InvalidProfile> {
        Self::from_table(at("profile", text.parse())?)
    }

    #[doc(hidden)]
    pub fn from_table(table: toml::Table) -> Result<Self, InvalidProfile> {
        let definition: Definition = serde_path_to_error::deserialize(table).map_err(|error| {
            let key = error.path().to_string();
            let key = if key == "." { "profile".into() } else { key };
            InvalidProfile { key, cause: error.inner().message().to_owned() }
        })?;
        definition.compile()
    }

    /// Whether a receiver can read `variable` from a request.
    fn shows(&self, variable: &Variable) -> bool {
        *variable == Variable::Body
            || self.signature.prefix.uses(variable)
            || self.headers.iter().any(|(_, value)| value.uses(variable))
            || (*variable != Variable::Data && self.body.uses(variable))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_reported_with_its_key() {
        let standard = include_str!("builtin/standard.toml");
        for (right, wrong, expected) in [
            ("{{type}}", "\"{{type}}\"", "body: must be JSON"),
            ("{{type}}", "{{kind}}", "body: {{kind}} is unknown"),
            ("\"type\"", "{{type}}", "body: must be JSON"),
            ("30s", "3m", "timeout: must be"),
            ("\"ladder\"", "[\"8d\"]", "retry_schedule: may"),
            ("\"410\"", "\"gone\"", "disable_on"),
            ("webhook-id =", "host =", "headers.host: Hookladder sets"),
            ("= \"{{event_id}}\"", "= \"a\\r\\nb\"", "headers.webhook-id: may hold only"),
            ("= \"{{event_id}}\"", "= \"x\"", "signature.content: receivers cannot learn {{event_id}}"),
            (".{{body}}", "", "signature.content: must include"),
            ("\"base64\"", "\"rot13\"", "signature.encoding: unknown variant"),
            ("label", "lable", "signature.lable: unknown field"),
        ] {
            let error = Profile::from_toml(&standard.replacen(right, wrong, 1)).unwrap_err();
            assert!(error.to_string().starts_with(expected), "{error}");
        }
    }
}
