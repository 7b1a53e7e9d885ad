//! Errors as RFC 9457 problems. The caller gets a stable code and a safe message; causes that are
//! ours go to the log.

use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use hookladder_amqp::BrokerError;
use hookladder_apps::ServiceError;
use hookladder_database::DatabaseError;
use hookladder_egress::template::TemplateError;
use hookladder_history::archive::NoSuccessor;
use hookladder_journal::JournalError;
use hookladder_model::Invalid;
use hookladder_model::compression::InflateError;
use hookladder_model::keyring::KeyError;
use hookladder_model::webhook_change::ChangeError;
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::throttle::Throttle;
use hookladder_schemas::SchemaError;
use hookladder_shared::event::InvalidEvent;
use hookladder_store::StoreError;
use hookladder_telemetry::metrics::METRICS;
use serde::Serialize;
use utoipa::ToSchema;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// What went wrong, for programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ProblemCode)]
pub enum Code {
    MalformedJson,
    InvalidRequest,
    InvalidEvent,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    RequestTimeout,
    AlreadyExists,
    FixedByConfig,
    LimitReached,
    NotReplayable,
    NotPending,
    InProgress,
    NoDatabase,
    TooLarge,
    TooManyRequests,
    UnreadableRecord,
    Unavailable,
}

impl Code {
    pub fn status(self) -> StatusCode {
        match self {
            Self::MalformedJson => StatusCode::BAD_REQUEST,
            Self::InvalidRequest | Self::InvalidEvent | Self::LimitReached => {
                StatusCode::UNPROCESSABLE_ENTITY
            }
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::RequestTimeout => StatusCode::REQUEST_TIMEOUT,
            Self::AlreadyExists
            | Self::FixedByConfig
            | Self::NotReplayable
            | Self::NotPending
            | Self::InProgress
            | Self::NoDatabase => StatusCode::CONFLICT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooManyRequests => StatusCode::TOO_MANY_REQUESTS,
            Self::UnreadableRecord => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub fn because(self, detail: impl ToString) -> Problem {
        let status = self.status();
        let title = status.canonical_reason().unwrap_or_default();
        Problem {
            kind: "about:blank",
            title,
            status: status.as_u16(),
            code: self,
            detail: detail.to_string(),
            index: None,
            refused: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    pub code: Code,
    /// What went wrong, for people.
    pub detail: String,
    /// In a batch, the position of the event at fault, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
    /// In a batch for many apps, every event at fault. The other fields are about the first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<RefusedEvent>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct RefusedEvent {
    index: usize,
    detail: String,
}

impl Problem {
    pub fn not_found(what: &str) -> Self {
        Code::NotFound.because(format!("there is no such {what}"))
    }

    pub fn fixed(what: &str) -> Self {
        Code::FixedByConfig.because(format!("this {what} is defined in the config file; change it there"))
    }

    pub fn no_database() -> Self {
        Code::NoDatabase.because("this needs long history, which the setting `database_url` turns on")
    }

    pub fn erased() -> Self {
        Code::NotReplayable.because("the event's payload has been erased")
    }

    /// For a template that has passed its check, and has failed on an event that the caller chose.
    pub fn on_sample(error: TemplateError) -> Self {
        match error {
            TemplateError::Faulty(fault) => Invalid::new(
                "template",
                format!("is faulty for this sample event, and may work for others: {fault}"),
            )
            .into(),
            error => error.into(),
        }
    }

    pub fn in_batch(self, index: usize) -> Self {
        Self { detail: format!("events[{index}]: {}", self.detail), index: Some(index), ..self }
    }

    /// One problem for those of a batch's events, by their positions. `None` if there are none.
    pub fn of_batch(mut problems: Vec<(usize, Self)>) -> Option<Self> {
        problems.sort_by_key(|(index, _)| *index);
        let refused = problems
            .iter()
            .map(|(index, it)| RefusedEvent { index: *index, detail: it.detail.clone() })
            .collect();
        problems.into_iter().next().map(|(index, first)| Self { refused, ..first.in_batch(index) })
    }

    fn unreadable(cause: &dyn std::fmt::Display) -> Self {
        static LOG: Throttle = Throttle::new(5);
        if LOG.allows() {
            tracing::error!(%cause, "a stored record cannot be read");
        }
        Code::UnreadableRecord
            .because("a stored record cannot be read; the server's log and `hookladder doctor` say why")
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.code.status(), axum::Json(&self)).into_response();
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match self.code {
            Code::Unavailable | Code::TooManyRequests => {
                headers.insert(RETRY_AFTER, HeaderValue::from_static("2"))
            }
            Code::Unauthorized => headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            _ => None,
        };
        // For routes that spell their errors in another way.
        response.extensions_mut().insert(self);
        response
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unreadable(_) => Self::unreadable(&error),
            StoreError::Database(_) => {
                log_failure("reading history", &error);
                Code::Unavailable.because("PostgreSQL is unavailable or behind; try again. Deliveries go on meanwhile")
            }
            StoreError::Untrusted => Code::Unavailable.because("Redis is being restored; try again"),
            StoreError::NotJournalled(_) => Code::Unavailable.because(
                "the change is in effect, but RabbitMQ has not confirmed it, so a loss of Redis would undo it",
            ),
            _ => Code::Unavailable.because("Redis is unavailable; try again"),
        }
    }
}

impl From<DatabaseError> for Problem {
    fn from(error: DatabaseError) -> Self {
        StoreError::from(error).into()
    }
}

impl From<JournalError> for Problem {
    fn from(error: JournalError) -> Self {
        match error {
            JournalError::Broker(error) => error.into(),
            JournalError::Store(error) => error.into(),
            JournalError::Page(_) | JournalError::WrongKey(_) => Self::unreadable(&error),
        }
    }
}

const UNCONFIRMED: &str = "RabbitMQ is unavailable; try again, with the same ids if you are publishing";

impl From<BrokerError> for Problem {
    fn from(_: BrokerError) -> Self {
        Code::Unavailable.because(UNCONFIRMED)
    }
}

impl From<InvalidEvent> for Problem {
    fn from(error: InvalidEvent) -> Self {
        match error {
            InvalidEvent::TooLarge(_) => Code::TooLarge,
            InvalidEvent::Malformed(_) => Code::MalformedJson,
            _ => Code::InvalidEvent,
        }
        .because(error)
    }
}

impl From<InflateError> for Problem {
    fn from(error: InflateError) -> Self {
        match error {
            InflateError::TooLarge(_) => Code::TooLarge,
            InflateError::Damaged | InflateError::Understated | InflateError::Unsupported(_) => {
                Code::MalformedJson
            }
        }
        .because(error)
    }
}

impl From<Invalid> for Problem {
    fn from(error: Invalid) -> Self {
        Code::InvalidRequest.because(error)
    }
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        Self::unreadable(&error)
    }
}

impl From<TemplateError> for Problem {
    fn from(error: TemplateError) -> Self {
        match error {
            TemplateError::Faulty(fault) => Invalid::new("template", format!("is faulty: {fault}")).into(),
            TemplateError::NoWorker(_) => Code::Unavailable.because(error),
        }
    }
}

impl From<SchemaError> for Problem {
    fn from(error: SchemaError) -> Self {
        match error {
            SchemaError::Event(invalid) => invalid.into(),
            SchemaError::Schema(invalid) => invalid.into(),
            SchemaError::NoWorker(_) => Code::Unavailable.because(error),
        }
    }
}

impl From<NoSuccessor> for Problem {
    fn from(error: NoSuccessor) -> Self {
        match error {
            NoSuccessor::Erased => Self::erased(),
            NoSuccessor::NoApp | NoSuccessor::NoWebhook | NoSuccessor::Inactive => {
                Code::NotReplayable.because(error)
            }
            NoSuccessor::Store(error) => error.into(),
        }
    }
}

impl From<ChangeError> for Problem {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Invalid(invalid) => invalid.into(),
            ChangeError::Key(key) => key.into(),
        }
    }
}

impl From<ServiceError> for Problem {
    fn from(error: ServiceError) -> Self {
        match error {
            ServiceError::Broker(error) => error.into(),
            ServiceError::Store(error) => error.into(),
        }
    }
}

/// Counts a request to publish that has been refused.
pub fn count_refusal(problem: &Problem) {
    METRICS.refused(match problem.code {
        Code::TooLarge => "too_large",
        Code::Unauthorized | Code::Forbidden | Code::NotFound => "denied",
        Code::Unavailable | Code::UnreadableRecord | Code::TooManyRequests => "unavailable",
        _ => "invalid",
    });
}
