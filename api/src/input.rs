//! Reads a request's body, within limits, and says what is wrong with it.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{BodyDataStream, HttpBody};
use axum::extract::{FromRequest, Request};
use axum::http::header::{CONTENT_ENCODING, CONTENT_TYPE, EXPECT};
use axum::http::request::Parts;
use futures_util::StreamExt;
use hookladder_model::compression::InflateError;
use hookladder_model::{Invalid, compression};
use hookladder_runtime::shares;
use hookladder_runtime::shares::Reservation;
use hookladder_shared::event::filter;
use hookladder_shared::text::{self, Charset};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use crate::auth::Caller;
use crate::params::refuse_query;
use crate::problem::{Code, Problem, Result};
use crate::shares::{SMALL_BODY, Visit};
use crate::state::Api;

pub const MANAGEMENT_BODY: usize = 1 << 20;
/// No deflate stream grows by more.
const MAX_COMPRESSION_RATIO: usize = 1032;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_UPLOAD: Duration = Duration::from_secs(60);

/// A request's body, and its share of the memory set aside for bodies.
pub struct Bytes {
    pub bytes: Vec<u8>,
    share: Option<Reservation>,
}

impl Bytes {
    pub async fn read(api: &Api, request: Request, limit: usize) -> Result<Self> {
        let (parts, body) = request.into_parts();
        let (visit, waits_to_send) = (Visit::of(&parts.extensions), parts.headers.contains_key(EXPECT));
        let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        let mut chunks = body.into_data_stream();
        let too_large =
            || Code::TooLarge.because(format!("the body is larger than the limit of {limit} bytes"));
        if declared > limit {
            if !waits_to_send {
                discard(chunks);
            }
            return Err(too_large());
        }
        let mut body = Self { bytes: Vec::with_capacity(declared.min(SMALL_BODY)), share: None };
        let too_slow = |_| Code::RequestTimeout.because("the body did not arrive in time");
        let deadline = tokio::time::Instant::now() + LONGEST_UPLOAD;
        loop {
            let pause = deadline.min(tokio::time::Instant::now() + LONGEST_PAUSE);
            let Some(chunk) = tokio::time::timeout_at(pause, chunks.next()).await.map_err(too_slow)? else {
                body.inflate(api, &visit, &parts, limit)?;
                body.convert_to_utf8(&parts)?;
                visit.count_bytes(&api.shares, body.bytes.len());
                Caller::confirm(&parts, api).await?;
                return Ok(body);
            };
            let chunk = chunk.map_err(|_| Code::MalformedJson.because("the body was cut short"))?;
            if body.bytes.len() + chunk.len() > limit {
                discard(chunks);
                return Err(too_large());
            }
            if body.bytes.len() + chunk.len() > SMALL_BODY
                && !body.share.get_or_insert_with(|| visit.buffer(&api.shares)).try_grow(chunk.len())
            {
                discard(chunks);
                return Err(visit.out_of_memory());
            }
            // Growing leaves the old buffer behind, so the last steps are taken as one.
            if body.bytes.len() >= declared / 8 {
                body.bytes.reserve_exact(declared.saturating_sub(body.bytes.len()));
            }
            body.bytes.extend_from_slice(&chunk);
        }
    }

    /// Replaces a compressed body with what it holds.
    fn inflate(&mut self, api: &Api, visit: &Visit, parts: &Parts, limit: usize) -> Result<()> {
        if !compression::is_compressed(&self.bytes) {
            // Brotli has no first bytes to know it by.
            let is_brotli = parts.headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding == "br");
            return match is_brotli && text::decode(&self.bytes).is_err() {
                true => Err(InflateError::Unsupported("Brotli").into()),
                false => Ok(()),
            };
        }
        // Room comes first, and what is not needed goes back. Gzip states its size, but that of its last part only.
        let most = limit.min(self.bytes.len() * MAX_COMPRESSION_RATIO);
        let mut room = compression::stated_size(&self.bytes).map_or(most, |stated| stated.min(most));
        self.share = None;
        loop {
            let mut share = visit.buffer(&api.shares);
            if !share.try_grow(room) {
                return Err(visit.out_of_memory());
            }
            match shares::compute(room, || compression::inflate(&self.bytes, room)) {
                Err(InflateError::TooLarge(_)) if room < most => room = most,
                inflated => {
                    self.bytes = inflated?.unwrap_or_default();
                    share.shrink_to(self.bytes.len());
                    self.share = Some(share);
                    return Ok(());
                }
            }
        }
    }

    /// Only a body that is declared to be UTF-16 changes.
    fn convert_to_utf8(&mut self, parts: &Parts) -> Result<()> {
        let content_type = parts.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let charset = content_type.map(Charset::of_content_type).unwrap_or_default();
        if charset != Charset::default() {
            let text = charset.decode(&self.bytes).map_err(|error| Code::MalformedJson.because(error))?;
            self.bytes = text.into_owned().into_bytes();
        }
        Ok(())
    }

    /// The body as `T`, whatever its content type says. An empty body is `{}`, and so is `[]`.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        shares::compute(self.bytes.len(), || self.parse())
    }

    /// Like [`Self::json`], for a body that may have `filters`. Only its text can tell whether reading them rounds a number.
    fn record<T: DeserializeOwned>(&self) -> Result<T> {
        #[derive(Deserialize)]
        struct WithFilters {
            filters: Option<Box<RawValue>>,
        }
        let record = self.json()?;
        if let WithFilters { filters: Some(filters) } = self.json()? {
            filter::check_numbers_are_exact(filters.get())
                .map_err(|problem| Invalid::new("filters", problem))?;
        }
        Ok(record)
    }

    fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let text = text::decode(&self.bytes).map_err(|error| Code::MalformedJson.because(error))?;
        let text = Some(text.trim()).filter(|text| !["", "[]"].contains(text)).unwrap_or("{}");
        let malformed =
            |cause: &dyn std::fmt::Display| Code::MalformedJson.because(format!("malformed JSON: {cause}"));
        if !text.starts_with('{') {
            return Err(malformed(&"the body must be an object"));
        }
        let mut input = serde_json::Deserializer::from_str(text);
        let value =
            serde_path_to_error::deserialize(&mut input).map_err(|error| match error.inner().is_data() {
                true => Code::InvalidRequest
                    .because(describe(&error.path().to_string(), &error.inner().to_string())),
                false => malformed(error.inner()),
            })?;
        input.end().map_err(|error| malformed(&error))?;
        Ok(value)
    }
}

/// Names the field, and leaves out the value that serde quotes, which may be a secret.
fn describe(path: &str, error: &str) -> String {
    let error = error.rsplit_once(" at line ").map_or(error, |(message, _)| message);
    let error = match error.rsplit_once(", expected ") {
        Some((found, expected)) if found.starts_with("invalid ") => format!("expected {expected}"),
        _ => text::clip(error, 500).to_owned(),
    };
    if path == "." { error } else { format!("`{}`: {error}", text::clip(path, 200)) }
}

/// Closing on a client that is still sending resets the connection, and it would never see the
/// refusal. So the rest is read for a moment, and not kept.
fn discard(chunks: BodyDataStream) {
    let rest = chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).for_each(|_| async {});
    tokio::spawn(timeout(Duration::from_secs(5), rest));
}

pub struct Body<T>(pub T);

impl<T: DeserializeOwned> FromRequest<Arc<Api>> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        Bytes::read(api, request, MANAGEMENT_BODY).await?.record().map(Self)
    }
}

/// A body that may be what a GET answered, with some fields edited.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct Edited(Map<String, Value>);

impl FromRequest<Arc<Api>> for Edited {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        Bytes::read(api, request, MANAGEMENT_BODY).await?.record().map(Self)
    }
}

impl Edited {
    pub fn get(&self, field: &str) -> Option<&Value> {
        self.0.get(field)
    }

    pub fn remove(&mut self, field: &str) {
        self.0.remove(field);
    }

    /// The body as `T`, less its `read_only` fields. Those must be as they are in `current`.
    pub fn into_change<T: DeserializeOwned>(
        mut self,
        read_only: &[&str],
        current: &impl Serialize,
    ) -> Result<T> {
        let current = json!(current);
        for field in read_only {
            let Some(given) = self.0.remove(*field) else { continue };
            // Every write moves this time on, so a client that writes twice has an earlier one.
            let was_read_earlier =
                *field == "updated_at" && given.is_i64() && given.as_i64() <= current[field].as_i64();
            if given != current[field] && !was_read_earlier {
                return Err(Code::InvalidRequest
                    .because(format!("`{field}` is read-only, and differs from its present value")));
            }
        }
        serde_path_to_error::deserialize(Value::Object(self.0)).map_err(|error| {
            Code::InvalidRequest.because(describe(&error.path().to_string(), &error.inner().to_string()))
        })
    }
}

/// The body of a route that takes no fields. One that has any is refused, not ignored.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoFields {}

impl FromRequest<Arc<Api>> for NoFields {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        let body = Bytes::read(api, request, MANAGEMENT_BODY).await?;
        match body.json() {
            // What is no JSON object names no field: some clients send `null` or `""` for nothing.
            Err(problem) if problem.code == Code::MalformedJson => Ok(Self {}),
            result => result,
        }
    }
}

/// A body that may be left out. As with [`NoFields`], what is no JSON object counts as no body.
pub struct OptionalBody<T>(pub T);

impl<T: DeserializeOwned + Default> FromRequest<Arc<Api>> for OptionalBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Result<Self> {
        let body = Bytes::read(api, request, MANAGEMENT_BODY).await?;
        if body.bytes.contains(&b'{') { body.json().map(Self) } else { Ok(Self(T::default())) }
    }
}

/// Refuses any query or field, for a route whose handler checks the caller's rights itself.
pub async fn refuse_input(api: &Arc<Api>, request: Request) -> Result<()> {
    let (parts, body) = request.into_parts();
    refuse_query(&parts)?;
    NoFields::from_request(Request::from_parts(parts, body), api).await.map(drop)
}
