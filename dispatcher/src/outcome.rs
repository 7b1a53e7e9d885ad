//! What an attempt's result means for its delivery.

use std::time::Duration;

use hookladder_egress::{Failure, Reply};
use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Reason;
use hookladder_model::webhook::Webhook;
use hookladder_queues::rungs::jitter;
use hookladder_shared::profile::policy::{Policy, Verdict};
use hookladder_shared::time::{Millis, Period};

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Delivered,
    Retry(Duration),
    /// No attempt was made.
    Postpone(Postponement),
    GiveUp(Reason, String),
    /// Rejected, and the receiver wants no more deliveries.
    Gone(String),
    /// The owner deleted the webhook or the app, or erased the payload.
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Postponement {
    pub reason: WaitReason,
    /// The webhook's `updated_at`.
    pub changed_at: Millis,
}

impl Outcome {
    pub fn postponed(reason: WaitReason, webhook: &Webhook) -> Self {
        Self::Postpone(Postponement { reason, changed_at: webhook.updated_at })
    }
}

/// Why `result` is not a success.
pub fn describe(result: &Result<Reply, Failure>) -> String {
    match result {
        Ok(reply) => reply.describe(),
        Err(failure) => failure.to_string(),
    }
}

/// Why and for how long the webhook's other deliveries should wait too. With other statuses than these two, `Retry-After`
/// is about one request.
pub fn wait_for_whole_webhook(result: &Result<Reply, Failure>) -> Option<(WaitReason, Duration)> {
    match result {
        Ok(Reply { status: 429 | 503, retry_after: Some(wait), .. }) if !wait.is_zero() => {
            Some((WaitReason::RetryAfter, *wait))
        }
        Err(Failure::TokenRefused(refusal)) => Some((WaitReason::TokenRefused, refusal.wait)),
        _ => None,
    }
}

/// `attempt` counts from 1, and `chance` is a random fraction for the jitter.
pub fn decide(
    result: &Result<Reply, Failure>,
    policy: &Policy,
    waits: &[Period],
    attempt: u32,
    chance: f64,
) -> Outcome {
    let (verdict, asked) = match result {
        Ok(reply) => (reply.verdict(policy), reply.retry_after),
        Err(Failure::Unsendable(_)) => (Verdict::Rejected, None),
        Err(Failure::Blocked(_)) => return Outcome::GiveUp(Reason::BlockedAddress, describe(result)),
        Err(Failure::Timeout(_) | Failure::Network(_) | Failure::TokenRefused(_)) => (Verdict::Retry, None),
    };
    match (verdict, waits.get((attempt as usize).saturating_sub(1))) {
        (Verdict::Delivered, _) => Outcome::Delivered,
        (Verdict::Gone, _) => Outcome::Gone(describe(result)),
        (Verdict::Rejected, _) => Outcome::GiveUp(Reason::Rejected, describe(result)),
        (Verdict::Retry, None) => Outcome::GiveUp(Reason::RetriesExhausted, describe(result)),
        (Verdict::Retry, Some(wait)) => Outcome::Retry(jitter(wait.0.max(asked.unwrap_or_default()), chance)),
    }
}

#[cfg(test)]
mod tests {
    use hookladder_shared::Profile;

    use super::*;

    fn decide_standard(status: u16, retry_after: Option<u64>, attempt: u32) -> Outcome {
        let reply = Reply { status, retry_after: retry_after.map(Duration::from_secs), ..Reply::default() };
        let waits = [10, 60].map(|seconds| Period(Duration::from_secs(seconds)));
        decide(&Ok(reply), &Profile::builtin("standard").unwrap().policy, &waits, attempt, 0.0)
    }

    #[test]
    fn retry_after_lengthens_a_wait_but_adds_no_attempt() {
        assert_eq!(decide_standard(429, Some(30), 1), Outcome::Retry(Duration::from_secs(30)));
        assert_eq!(decide_standard(429, Some(30), 2), Outcome::Retry(Duration::from_secs(60)));
        assert!(matches!(decide_standard(429, Some(30), 3), Outcome::GiveUp(Reason::RetriesExhausted, _)));
    }
}
