//! The history of a delivery.

use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};
use strum::{IntoStaticStr, VariantArray};
use utoipa::ToSchema;

use crate::message::{Delivery, Reason, TEMPLATE_ERROR};
use crate::sent_request::{HeaderLines, SentRequest};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[schema(as = DeliveryStatus)]
pub enum Status {
    Pending,
    Succeeded,
    Failed,
    Cancelled,
}

impl Status {
    pub const ALL: &[Self] = Self::VARIANTS;

    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

/// Why a delivery waits without spending an attempt.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum WaitReason {
    RateLimit,
    MaxInFlight,
    /// The receiver has as many requests open as it has shown that it can take.
    Concurrency,
    /// The dispatcher lacks the webhook's encryption key or profile.
    Configuration,
    /// The webhook is paused, or has yet to be verified.
    Paused,
    /// An earlier delivery with the same ordering key has not ended.
    Order,
    /// The receiver has asked for a pause, with `Retry-After`.
    RetryAfter,
    /// The webhook's OAuth server has refused to give a token, or AWS to let us assume its role.
    TokenRefused,
}

impl WaitReason {
    pub const ALL: &[Self] = Self::VARIANTS;

    pub fn as_str(self) -> &'static str {
        self.into()
    }
}

/// How far a delivery has come. Each of its steps replaces this in the history.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    pub ordering_key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    waiting: Option<(WaitReason, Millis)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dead_letter: Option<(Reason, String)>,
    /// The event's payload has been erased, and what repeats it has been taken out of this record.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_erased: bool,
    /// Version 0.2.0 stored three reasons as these flags, beside a stand-in. They are read and never written.
    #[serde(default, skip_serializing)]
    waits_for_order: bool,
    #[serde(default, skip_serializing)]
    was_skipped: bool,
    #[serde(default, skip_serializing)]
    template_failed: bool,
}

impl Progress {
    /// That of a delivery which is neither waiting nor failed.
    pub fn of(delivery: &Delivery) -> Self {
        Self {
            webhook_id: delivery.webhook_id.clone(),
            event_id: delivery.event.key().to_owned(),
            event_type: delivery.event.event_type().to_owned(),
            sequence: delivery.sequence,
            attempt_number: delivery.attempt,
            ordering_key: delivery.event.ordering_key().map(str::to_owned),
            ..Self::default()
        }
    }

    /// Why it waits, and since when. A pause is not stored, as it can end long before the delivery's next
    /// step. It is read from the webhook instead.
    pub fn waiting(&self, is_paused: bool) -> Option<(WaitReason, Millis)> {
        let (stored, since) = self.waiting?;
        let reason = if self.waits_for_order { WaitReason::Order } else { stored };
        Some((if is_paused { WaitReason::Paused } else { reason }, since))
    }

    pub fn set_waiting(&mut self, reason: WaitReason, since: Millis) {
        // Once a pause has ended, what is left of it is a wait for the receiver.
        self.waiting =
            Some((if reason == WaitReason::Paused { WaitReason::Concurrency } else { reason }, since));
    }

    /// An ordering key often names a person.
    pub fn erase(&mut self) {
        (self.was_erased, self.ordering_key) = (true, None);
    }

    /// Its dead letter's reason and id.
    pub fn dead_letter(&self) -> Option<(Reason, &str)> {
        let (stored, id) = self.dead_letter.as_ref()?;
        let flagged = self
            .was_skipped
            .then_some(Reason::Skipped)
            .or(self.template_failed.then_some(Reason::TemplateFailed));
        Some((flagged.unwrap_or(*stored), id))
    }

    pub fn set_dead_letter(&mut self, reason: Reason, id: String) {
        self.dead_letter = Some((reason, id));
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Attempt {
    pub at: Millis,
    pub duration_ms: u64,
    /// It is the first attempt of a retry or a replay that someone asked for.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_manual: bool,
    /// That of the retry or the replay, if any. The history drops an attempt that equals one that it has, and two retries
    /// that are asked for together could otherwise be equal to the millisecond.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub generation: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub response: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_response_cut: bool,
    /// Absent if there was no response. This and `request` are also absent from the attempts of version 0.1.0, and
    /// once the event's payload has been erased.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub response_headers: Option<HeaderLines>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<SentRequest>,
}

/// An attempt's error without anything that its payload or its receiver could have put there: a template's fault, where
/// a redirect points, or what an OAuth server has answered.
pub fn safe_error(error: &str) -> String {
    match error.split_once(" and points to ") {
        _ if error.starts_with(TEMPLATE_ERROR) => "the template could not make a body".into(),
        _ if error.starts_with(TOKEN_ERROR) => TOKEN_ERROR.into(),
        Some((status, _)) => format!("{status}; redirects are not followed"),
        None => error.to_owned(),
    }
}

/// How the error of an attempt begins if its webhook's OAuth server has failed.
pub const TOKEN_ERROR: &str = "could not get an OAuth token";

impl Attempt {
    /// Removes the request and the response, either of which can repeat part of the event's payload.
    pub fn forget_content(&mut self) {
        self.request = None;
        self.forget_response();
    }

    pub fn forget_response(&mut self) {
        (self.response, self.response_headers, self.is_response_cut) = (String::new(), None, false);
    }

    /// Whether both tell of one request, though one may have lost its content.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.at, self.duration_ms, self.status, &self.generation)
            == (other.at, other.duration_ms, other.status, &other.generation)
    }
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
    /// Whether its event's payload has been erased. The store does not know that, and leaves it to the history crate.
    pub is_erased: bool,
}

impl DeliveryRecord {
    pub fn recorded_at(&self) -> Millis {
        (self.position / 1000) as Millis
    }
}
