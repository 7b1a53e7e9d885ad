//! Makes a POST with an `Idempotency-Key` safe to repeat: the repeat gets the first answer again.
//!
//! If the first try made its change but could not answer, there is no answer to give. So each request is also given
//! the id of what it is to create, and a repeat is given the same one; see [`NewId`].

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use hookladder_model::keyring::Sealed;
use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_shared::event::json;
use hookladder_shared::ids;
use hookladder_shared::time::{self, Millis};
use hookladder_store::idempotency::AnswerSlot;
use serde::{Deserialize, Serialize};

use crate::auth::Caller;
use crate::input::{Bytes, MANAGEMENT_BODY};
use crate::problem::{Code, Result};
use crate::state::{Api, State};

/// If a node dies while it works on a request, a repeat is refused for this long.
const LONGEST_WORK: Duration = Duration::from_secs(30);

/// The id for what a request creates.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NewId {
    suffix: String,
    #[serde(skip)]
    is_repeat: bool,
}

impl NewId {
    pub fn generate() -> Self {
        Self { suffix: ids::generate(""), is_repeat: false }
    }

    /// Whether an earlier try of the request had this id, and may have made its change.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    pub fn with_prefix(&self, prefix: &str) -> String {
        format!("{prefix}{}", self.suffix)
    }
}

impl<S: Sync> FromRequestParts<S> for NewId {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.remove().unwrap_or_else(Self::generate))
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    /// Of the route and the body.
    request_digest: String,
    new_id: NewId,
    progress: Progress,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Progress {
    /// The random number tells this try from another that began in the same millisecond.
    Working { until: Millis, try_number: u32 },
    /// It ended with a 5xx, so it may or may not have made its change.
    Interrupted,
    /// The body is sealed, as it can hold a secret.
    Answered { status: u16, body: Sealed<String> },
}

/// Whose rules a route follows.
#[derive(Clone, Copy, PartialEq)]
enum Rules {
    /// A key names one request, and a repeat is refused while that is being worked on.
    Ours,
    /// A key names one request for each URL, and a repeat waits for the first one's answer.
    Svix,
}

pub async fn answer_once(api: State, request: Request, next: Next) -> Result<Response> {
    answer(api, request, next, Rules::Ours).await
}

pub async fn answer_once_like_svix(api: State, request: Request, next: Next) -> Result<Response> {
    answer(api, request, next, Rules::Svix).await
}

async fn answer(api: State, request: Request, next: Next, rules: Rules) -> Result<Response> {
    let Some(key) = request.headers().get("idempotency-key").filter(|key| !key.is_empty()).cloned() else {
        return Ok(next.run(request).await);
    };
    let (mut parts, body) = request.into_parts();
    let caller = Caller::from_request_parts(&mut parts, &api.0).await?;
    let mut body = Bytes::read(&api, Request::from_parts(parts.clone(), body), MANAGEMENT_BODY).await?;
    // Each credential has its own keys, so that none is given another's answer.
    let digest = ids::derive("", &[caller.actor().id.unwrap_or_default().as_bytes(), key.as_bytes()]);
    let digest = match rules {
        Rules::Ours => digest,
        Rules::Svix => ids::derive("", &[digest.as_bytes(), parts.uri.to_string().as_bytes()]),
    };
    let slot = AnswerSlot { app_id: caller.app_id().map(str::to_owned), digest };
    let request_digest = ids::derive("", &[parts.uri.to_string().as_bytes(), &body.bytes]);

    let record = loop {
        match begin(&api, &slot, request_digest.clone()).await {
            Err(problem) if problem.code == Code::InProgress && rules == Rules::Svix => {
                tokio::time::sleep(QUICK_POLL).await
            }
            begun => break begun?,
        }
    };
    if let Progress::Answered { status, body } = &record.progress {
        let status = StatusCode::from_u16(*status).unwrap_or_default();
        let headers = [(CONTENT_TYPE.as_str(), "application/json"), ("idempotent-replayed", "true")];
        return Ok(
            (status, headers, api.node.settings.encryption_key.open(slot.owner(), body)?).into_response()
        );
    }
    parts.extensions.insert(record.new_id.clone());
    let response = next.run(Request::from_parts(parts, std::mem::take(&mut body.bytes).into())).await;
    Ok(end(&api, &slot, record, response).await)
}

/// Returns the request's record, which either has its answer or now says that this node is working on it.
async fn begin(api: &Arc<Api>, slot: &AnswerSlot, request_digest: String) -> Result<Record> {
    let busy = || {
        Code::InProgress.because("a request with this `Idempotency-Key` is still being worked on; try again")
    };
    let stored = api.node.store.answers().get(slot).await?;
    let new_id = match serde_json::from_slice::<Record>(&stored).ok() {
        None => NewId::generate(),
        Some(record) if record.request_digest != request_digest => {
            return Err(
                Code::InvalidRequest.because("this `Idempotency-Key` has been used for another request")
            );
        }
        Some(record) => match record.progress {
            Progress::Answered { .. } => return Ok(record),
            Progress::Working { until, .. } if until > time::now() => return Err(busy()),
            Progress::Working { .. } | Progress::Interrupted => NewId { is_repeat: true, ..record.new_id },
        },
    };
    let progress =
        Progress::Working { until: time::now() + time::millis(LONGEST_WORK), try_number: rand::random() };
    let record = Record { request_digest, new_id, progress };
    let is_ours = api.node.store.answers().replace(slot, &stored, &json::to_vec(&record, 256)).await?;
    if is_ours { Ok(record) } else { Err(busy()) }
}

/// Notes how the request has ended. A first try that is refused is forgotten, so that the key can be used again for a corrected request.
async fn end(api: &Api, slot: &AnswerSlot, record: Record, response: Response) -> Response {
    let (working, (head, body)) = (json::to_vec(&record, 256), response.into_parts());
    let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let progress = if head.status.is_success() {
        let body = api
            .node
            .settings
            .encryption_key
            .seal(slot.owner(), &String::from_utf8_lossy(&bytes).into_owned());
        Some(Progress::Answered { status: head.status.as_u16(), body })
    } else {
        (head.status.is_server_error() || record.new_id.is_repeat).then_some(Progress::Interrupted)
    };
    let ended =
        progress.map(|progress| json::to_vec(&Record { progress, ..record }, 1024)).unwrap_or_default();
    // If this fails, a repeat runs again with the same id once `LONGEST_WORK` has passed.
    let _ = api.node.store.answers().replace(slot, &working, &ended).await;
    Response::from_parts(head, Body::from(bytes))
}
