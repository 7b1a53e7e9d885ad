//! Checks a received webhook by reading the profile's templates backwards.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use http::HeaderName;
use jiff::Timestamp;
use serde_json::Value;
use serde_json::value::RawValue;
use subtle::ConstantTimeEq;

use super::Profile;
use super::render::header_safe;
use super::template::{Clock, Template, TimeFormat, Variable};
use crate::time;
use crate::time::Millis;

/// How far a request's timestamp may be from the receiver's clock, either way.
pub const TOLERANCE: Duration = Duration::from_secs(300);

/// A request whose signature is right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// Which of the secrets given signed it.
    pub secret_index: usize,
    /// Whether the signature covers the time of sending. If not, someone who captured the request
    /// can send it again later, and only deduplicating by id guards against that.
    pub timestamp_signed: bool,
}

/// Why a request must not be trusted.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// A secret that you passed is not in the profile's format.
    #[error("the secret {0}")]
    InvalidSecret(&'static str),
    /// A header that the check needs is absent.
    #[error("the header {0} is missing")]
    MissingHeader(String),
    /// A header or the body does not have the profile's shape.
    #[error("{0} is malformed")]
    Malformed(String),
    /// No secret gives any of the request's signatures.
    #[error("the signature does not match")]
    Mismatch,
    /// The timestamp is further than [`TOLERANCE`] from now.
    #[error("the timestamp is more than five minutes from now")]
    Stale,
}

/// Checks a webhook's signature in constant time, and its timestamp if the profile sends one.
///
/// `body` must be the bytes as received. `headers` is any list of names and values, such as an
/// `&http::HeaderMap`. During a rotation, pass both the new and the old secret.
///
/// ```
/// use hookladder_shared::{Profile, profile::VerifyError, verify};
///
/// let headers = [
///     ("webhook-id", "msg_p5jXN8AQM9LWM0D4loKWxJek"),
///     ("webhook-timestamp", "1614265330"),
///     ("webhook-signature", "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="),
/// ];
/// let standard = Profile::builtin("standard").unwrap();
/// let secrets = ["whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"];
/// let result = verify(standard, &secrets, headers, br#"{"test": 2432232314}"#);
/// // The signature is right, but the request dates from 2021.
/// assert_eq!(result, Err(VerifyError::Stale));
/// ```
pub fn verify(
    profile: &Profile,
    secrets: &[impl AsRef<[u8]>],
    headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    body: &[u8],
) -> Result<Verified, VerifyError> {
    verify_at(profile, secrets, headers, body, SystemTime::now())
}

/// Like [`verify`], with `now` as the receiver's clock.
pub fn verify_at(
    profile: &Profile,
    secrets: &[impl AsRef<[u8]>],
    headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    body: &[u8],
    now: SystemTime,
) -> Result<Verified, VerifyError> {
    let headers = by_name(headers);
    let signature = &profile.signature;
    let is_signed = |variable: &Variable| signature.content.uses(variable);
    let matters = |variable: &Variable| is_signed(variable) || clock_format(variable).is_some();

    // Later sources win, and those that the signature covers come last.
    let mut values = Values::new();
    for (name, template) in &profile.headers {
        if template.variables().any(matters) {
            read_header(&headers, name, template, &mut values)?;
        }
    }
    let digests = read_header(&headers, &signature.header, &signature.prefix, &mut values)?;
    if profile.body.variables().any(matters) {
        read_body(&profile.body, body, &mut values)
            .ok_or_else(|| VerifyError::Malformed("the body".into()))?;
    }

    let digests: Vec<&str> = match &signature.separator {
        Some(separator) => digests.split(separator.as_str()).collect(),
        None => vec![digests],
    };
    let mut secret_index = None;
    for (index, secret) in secrets.iter().enumerate() {
        let key = profile
            .secret
            .key(secret.as_ref())
            .map_err(|invalid| VerifyError::InvalidSecret(invalid.rule()))?;
        let expected = signature.digest(&key, &[body], |v| values.get(v).cloned().unwrap_or_default());
        // Where the separator also ends the label (`v1,AAA,v1,BBB`), the label is its own item.
        let matches = digests.iter().any(|item| {
            let digest = item.strip_prefix(&signature.label).unwrap_or(item);
            digest.as_bytes().ct_eq(expected.as_bytes()).into()
        });
        secret_index = secret_index.or(matches.then_some(index));
    }
    let secret_index = secret_index.ok_or(VerifyError::Mismatch)?;

    let mut timestamp_signed = false;
    for (variable, value) in &values {
        let Some(format) = clock_format(variable) else { continue };
        let sent = parse_time(format, value).ok_or_else(|| VerifyError::Malformed("the timestamp".into()))?;
        if Duration::from_millis(sent.abs_diff(time::from_system(now))) > TOLERANCE {
            return Err(VerifyError::Stale);
        }
        timestamp_signed |= is_signed(variable) || profile.body.uses(variable);
    }
    Ok(Verified { secret_index, timestamp_signed })
}

/// The headers by their names in lower case.
pub(super) fn by_name(
    headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
) -> HashMap<String, String> {
    let text = |value: &[u8]| String::from_utf8_lossy(value.trim_ascii()).into_owned();
    headers
        .into_iter()
        .map(|(name, value)| (name.as_ref().to_ascii_lowercase(), text(value.as_ref())))
        .collect()
}

type Values = HashMap<Variable, String>;

fn clock_format(variable: &Variable) -> Option<TimeFormat> {
    match variable {
        Variable::Time(Clock::Now, format) => Some(*format),
        _ => None,
    }
}

fn parse_time(format: TimeFormat, text: &str) -> Option<Millis> {
    match format {
        TimeFormat::Seconds => text.parse::<Millis>().ok()?.checked_mul(1000),
        TimeFormat::Millis => text.parse().ok(),
        TimeFormat::Rfc3339 | TimeFormat::Rfc3339Seconds => text.parse().ok().map(Timestamp::as_millisecond),
    }
}

/// Returns what follows the template in the header's value.
fn read_header<'h>(
    headers: &'h HashMap<String, String>,
    name: &HeaderName,
    template: &Template,
    values: &mut Values,
) -> Result<&'h str, VerifyError> {
    let text = headers.get(name.as_str());
    let text = text.ok_or_else(|| VerifyError::MissingHeader(name.to_string()))?;
    template
        .read(text, |variable, value| drop(values.insert(variable.clone(), value.to_owned())))
        .ok_or_else(|| VerifyError::Malformed(format!("the header {name}")))
}

fn read_body(template: &Template, body: &[u8], values: &mut Values) -> Option<()> {
    // The template as JSON, with each placeholder's position marked by a string of its name.
    let shape = template.fill(|variable| Value::from(variable.to_string()).to_string());
    let shape: Value = serde_json::from_str(&shape).ok()?;
    walk(template, &shape, serde_json::from_slice(body).ok()?, values)
}

fn walk(template: &Template, shape: &Value, body: &RawValue, values: &mut Values) -> Option<()> {
    match shape {
        Value::Object(fields) => {
            let members: HashMap<String, &RawValue> = serde_json::from_str(body.get()).ok()?;
            fields.iter().try_for_each(|(k, shape)| walk(template, shape, members.get(k)?, values))
        }
        Value::Array(shapes) => {
            let items: Vec<&RawValue> = serde_json::from_str(body.get()).ok()?;
            let mut shapes = shapes.iter().enumerate();
            shapes.try_for_each(|(index, shape)| walk(template, shape, items.get(index)?, values))
        }
        Value::String(mark) => {
            let mut variables = template.variables().filter(|v| **v != Variable::Data);
            if let Some(variable) = variables.find(|v| v.to_string() == *mark) {
                let text = match serde_json::from_str::<Option<String>>(body.get()) {
                    Ok(text) => header_safe(&text.unwrap_or_default()),
                    Err(_) => body.get().to_owned(),
                };
                values.insert(variable.clone(), text);
            }
            Some(())
        }
        _ => Some(()),
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;

    use super::*;
    use crate::Event;
    use crate::profile::render::Context;

    const SENT: Duration = Duration::from_secs(1_800_000_000);

    fn signed(profile: &Profile, secrets: &[&[u8]]) -> (HeaderMap, Vec<u8>) {
        let event = Event::from_json("a.b", "{\"n\":1}").unwrap().with_id("e1");
        let context =
            Context { event: &event, app_id: "a", client_id: "c", delivery_id: "d", now: time::millis(SENT) };
        let keys: Vec<_> = secrets.iter().map(|secret| profile.secret.key(secret).unwrap()).collect();
        let (mut headers, body) = (HeaderMap::new(), profile.render_body(&context).into_bytes());
        profile.sign(&context, &[&body], &keys.iter().collect::<Vec<_>>(), &mut headers);
        (headers, body)
    }

    #[test]
    fn every_profile_refuses_what_is_tampered_with_or_stale() {
        for (name, profile) in Profile::all_builtin() {
            let [new, old, other] = [(); 3].map(|()| profile.secret.generate());
            let (headers, body) = signed(&profile, &[new.bytes(), old.bytes()]);
            let check = |secrets: &[&[u8]], headers: &HeaderMap, body: &[u8], at| {
                verify_at(&profile, secrets, headers, body, SystemTime::UNIX_EPOCH + at)
            };

            let verified = check(&[other.bytes(), new.bytes()], &headers, &body, SENT + TOLERANCE).unwrap();
            let timestamp_signed = !["whisp3r", "prism", "github"].contains(&name.as_str());
            assert_eq!(verified, Verified { secret_index: 1, timestamp_signed }, "{name}");
            assert_eq!(check(&[old.bytes()], &headers, &body, SENT).is_ok(), profile.signs_twice(), "{name}");
            assert_eq!(check(&[other.bytes()], &headers, &body, SENT), Err(VerifyError::Mismatch));

            let tampered = String::from_utf8_lossy(&body).replace("\"n\":1", "\"n\":2");
            assert_eq!(
                check(&[new.bytes()], &headers, tampered.as_bytes(), SENT),
                Err(VerifyError::Mismatch)
            );
            assert!(matches!(
                check(&[new.bytes()], &HeaderMap::new(), &body, SENT),
                Err(VerifyError::MissingHeader(_))
            ));
            let mut blank = headers.clone();
            blank.insert(&profile.signature.header, "".parse().unwrap());
            assert!(check(&[new.bytes()], &blank, &body, SENT).is_err(), "{name}");

            let sends_time = !["prism", "github"].contains(&name.as_str());
            for at in [SENT + TOLERANCE + Duration::from_secs(1), SENT - TOLERANCE - Duration::from_secs(1)] {
                assert_eq!(
                    check(&[new.bytes()], &headers, &body, at) == Err(VerifyError::Stale),
                    sends_time,
                    "{name}"
                );
            }
        }
    }
}
