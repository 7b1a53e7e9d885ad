//! Reads Svix's query parameters. One that we do not know is ignored, as newer SDKs add some.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use hookladder_model::Invalid;
use hookladder_shared::time::{Millis, Moment};

use crate::params::Params;
use crate::problem::{Problem, Result};

pub struct Query(Vec<(String, String)>);

impl<S: Sync> FromRequestParts<S> for Query {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        Params::from_request_parts(parts, state).await.map(|Params(pairs)| Self(pairs))
    }
}

impl Query {
    fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        let values = self.0.iter().filter(move |(key, _)| key.trim_end_matches("[]") == name);
        values.map(|(_, value)| value.as_str()).filter(|value| !value.is_empty())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub fn parsed<T: std::str::FromStr>(
        &self,
        name: &'static str,
        expected: &str,
    ) -> Result<Option<T>, Invalid> {
        self.get(name)
            .map(str::parse)
            .transpose()
            .map_err(|_| Invalid::new(name, format!("must be {expected}")))
    }

    pub fn flag(&self, name: &'static str, default: bool) -> Result<bool, Invalid> {
        Ok(self.parsed(name, "true or false")?.unwrap_or(default))
    }

    pub fn time(&self, name: &'static str) -> Result<Option<Millis>, Invalid> {
        self.get(name).map(|text| Ok(moment(name, text)?.0.as_millisecond())).transpose()
    }

    /// For a filter that we cannot apply. To ignore it would give a wrong answer.
    pub fn refuse(&self, name: &'static str) -> Result<(), Invalid> {
        Invalid::unless(
            self.get(name).is_none_or(|value| value == "false"),
            name,
            "is only on Svix's hosted service",
        )
    }
}

/// The Python SDK can send a time without an offset, which is in UTC.
pub fn moment(field: &'static str, text: &str) -> Result<Moment, Invalid> {
    text.parse()
        .or_else(|_| format!("{text}Z").parse())
        .map_err(|_| Invalid::new(field, "must be an RFC 3339 time"))
}

/// The filters that all lists of messages and attempts have.
pub struct Filter {
    before: Option<Millis>,
    pub after: Option<Millis>,
    event_types: Vec<String>,
    pub channel: Option<String>,
    pub with_content: bool,
}

impl Filter {
    pub fn new(query: &Query) -> Result<Self, Invalid> {
        query.refuse("tag")?;
        Ok(Self {
            before: query.time("before")?,
            after: query.time("after")?,
            event_types: query
                .all("event_types")
                .flat_map(|list| list.split(','))
                .map(str::to_owned)
                .collect(),
            channel: query.get("channel").map(str::to_owned),
            with_content: query.flag("with_content", true)?,
        })
    }

    pub fn allows(&self, at: Millis, event_type: &str) -> bool {
        self.before.is_none_or(|before| at < before)
            && self.after.is_none_or(|after| at > after)
            && (self.event_types.is_empty() || self.event_types.iter().any(|wanted| wanted == event_type))
    }

    pub fn allows_channels(&self, channels: &[String]) -> bool {
        self.channel.as_ref().is_none_or(|channel| channels.contains(channel))
    }
}
