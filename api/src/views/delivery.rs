//! How the API shows a delivery.

use hookladder_model::delivery::{DeliveryRecord, Status, WaitReason};
use hookladder_model::message::Reason;
use hookladder_shared::time;
use serde::Serialize;
use utoipa::ToSchema;

use super::attempt::AttemptView;
use crate::sight::Sight;

/// One event on its way to one webhook.
#[derive(Serialize, ToSchema)]
#[schema(as = Delivery)]
pub struct DeliveryView {
    id: String,
    webhook_id: String,
    event_id: String,
    event_type: String,
    /// The event's place in the app's log.
    sequence: u64,
    ordering_key: Option<String>,
    status: Status,
    success: bool,
    /// The status of the last attempt.
    response_status: Option<u16>,
    /// Why the last attempt failed.
    error: Option<String>,
    attempt_count: u32,
    /// The next or final attempt's place in the schedule, from 1. A replay starts again at 1.
    step: u32,
    /// Under `/v1`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_attempt_at: Option<Option<i64>>,
    /// Under `/api`, the name of `last_attempt_at`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivered_at: Option<Option<i64>>,
    next_attempt_at: Option<i64>,
    /// Why it waits without spending an attempt.
    waiting_for: Option<WaitReason>,
    waiting_since: Option<i64>,
    /// Why it failed.
    reason: Option<Reason>,
    dead_letter_id: Option<String>,
    created_at: i64,
    /// Only in the answer to a retry that cannot go yet: what it waits for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_for: Option<WaitReason>,
    /// The latest 32, oldest first. Not in lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempts: Option<Vec<AttemptView>>,
    /// The body of the last attempt, or before the first, the one that would be sent now. Absent if that is no longer
    /// known, and in lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<String>,
    /// Only if the event's payload has been erased. Not in lists.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub payload_erased: bool,
}

impl DeliveryView {
    /// `is_paused` says whether its webhook is.
    pub fn new(record: &DeliveryRecord, is_paused: bool, sight: Sight) -> Self {
        let (progress, last) = (record.progress.clone(), record.attempts.last());
        let (reason, dead_letter_id) = record.progress.dead_letter().unzip();
        let is_pending = record.status == Status::Pending;
        let waiting = record.progress.waiting(is_paused).filter(|_| is_pending);
        Self {
            id: record.id.clone(),
            webhook_id: progress.webhook_id,
            event_id: progress.event_id,
            event_type: progress.event_type,
            sequence: progress.sequence,
            ordering_key: progress.ordering_key.filter(|_| sight.sees_payloads()),
            status: record.status,
            success: record.status == Status::Succeeded,
            response_status: last.and_then(|attempt| attempt.status),
            error: last.and_then(|attempt| attempt.error.as_deref()).map(|error| sight.error(error)),
            attempt_count: record.attempt_count,
            step: progress.attempt_number,
            last_attempt_at: Some(last.map(|attempt| time::seconds(attempt.at))),
            delivered_at: None,
            next_attempt_at: progress.next_attempt_at.map(time::seconds),
            waiting_for: waiting.map(|(reason, _)| reason),
            waiting_since: waiting.map(|(_, since)| time::seconds(since)),
            reason,
            dead_letter_id: dead_letter_id.map(str::to_owned),
            created_at: (record.position / 1_000_000) as i64,
            held_for: None,
            attempts: None,
            payload: None,
            payload_erased: false,
        }
    }
}
