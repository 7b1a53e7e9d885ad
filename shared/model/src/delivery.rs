//! The history of a delivery.

use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::message::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeliveryStatus)]
pub enum Status {
    Pending,
    Succeeded,
    Failed,
    Cancelled,
}

impl Status {
    pub const ALL: [Self; 4] = [Self::Pending, Self::Succeeded, Self::Failed, Self::Cancelled];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

/// Why a delivery waits without spending an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum WaitReason {
    RateLimit,
    MaxInFlight,
    /// The receiver has as many requests open as it has shown that it can take.
    Concurrency,
    /// The dispatcher lacks the webhook's encryption key or profile.
    Configuration,
    /// The webhook is paused.
    Paused,
}

impl WaitReason {
    pub const ALL: [Self; 5] =
        [Self::RateLimit, Self::MaxInFlight, Self::Concurrency, Self::Configuration, Self::Paused];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::RateLimit => "rate_limit",
            Self::MaxInFlight => "max_in_flight",
            Self::Concurrency => "concurrency",
            Self::Configuration => "configuration",
            Self::Paused => "paused",
        }
    }

    /// The reason to write in a delivery's history. A pause is not written: version 0.1.0 could not read it,
    /// and it can end long before the delivery's next step. The API reads it from the webhook instead.
    pub fn for_history(self) -> Self {
        if self == Self::Paused { Self::Concurrency } else { self }
    }
}

/// How far a delivery has come. Each of its steps replaces this in the history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub webhook_id: String,
    pub event_id: String,
    pub event_type: String,
    pub sequence: u64,
    /// The attempt that is next or was last, counted within the schedule.
    #[serde(rename = "step")]
    pub attempt_number: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_attempt_at: Option<Millis>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting: Option<(WaitReason, Millis)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dead_letter: Option<(Reason, String)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub at: Millis,
    pub duration_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub response: String,
}

#[derive(Clone, Debug)]
pub struct DeliveryRecord {
    pub id: String,
    pub status: Status,
    /// When it was first recorded, in microseconds; it orders the history.
    pub position: u64,
    /// Every attempt, including any that `attempts` no longer holds.
    pub attempt_count: u32,
    pub progress: Progress,
    /// Oldest first.
    pub attempts: Vec<Attempt>,
}
