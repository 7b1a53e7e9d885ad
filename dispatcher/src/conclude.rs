//! Acts on a delivery's outcome, in an order that makes a crash harmless:
//!
//! 1. Publish the successor (the message of a retry, a wait or a dead letter), and wait for its confirm.
//! 2. Record the step in Redis. After a retry or an end, any other message for this attempt is dropped.
//! 3. The caller acknowledges the delivery's message.

use std::time::Duration;

use hookladder_amqp::publisher::Outgoing;
use hookladder_history::ending::Ending;
use hookladder_model::delivery::{Status, WaitReason, safe_error};
use hookladder_model::message::{Delivery, Reason};
use hookladder_model::webhook::DisabledReason;
use hookladder_queues::deliveries;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::shares::Permits;
use hookladder_runtime::throttle::Throttle;
use hookladder_shared::time;
use hookladder_shared::time::Period;
use hookladder_store::records::{Record, Step};
use hookladder_telemetry::metrics::METRICS;

use crate::attempt::Attempted;
use crate::context::Dispatcher;
use crate::leased::LeasedDelivery;
use crate::outcome::{Outcome, Postponement};
use crate::{suspend, waiting};

/// A receiver that is down fails every attempt. The history and the metrics have them all, and the log only so many.
static FAILURE_LOG_LIMIT: Throttle = Throttle::new(100);

/// Messages that are still to be published, and the room in memory that they take.
#[derive(Default)]
struct Successors {
    messages: Vec<Outgoing>,
    room: Permits,
}

pub async fn conclude(dispatcher: &Dispatcher, leased: &LeasedDelivery, mut attempted: Attempted) {
    let (delivery, now) = (&leased.delivery, time::now());
    if let Some((attempt, _)) = &mut attempted.request
        && attempted.outcome != Outcome::Delivered
        && Box::pin(has_been_erased(dispatcher, delivery)).await
    {
        attempt.forget_content();
        attempted.outcome = Outcome::Cancelled;
    }
    let (attempt, revision) = attempted.request.unzip();
    // The outcome sets the real step below.
    let mut record = Record { attempt, ..leased.new_record(Step::End(Status::Succeeded)) };
    log_attempt(delivery, &record);
    let mut last_error = String::new();
    if let Some(error) = record.attempt.as_ref().and_then(|attempt| attempt.error.as_ref()) {
        last_error = safe_error(error);
        Box::pin(dispatcher.failure_notes.note(delivery, &last_error)).await;
    }
    let outcome = match (attempted.outcome, revision) {
        // Its next attempt waits in the backlog until the webhook is resumed.
        (Outcome::GiveUp(_, error) | Outcome::Gone(error), Some(revision)) if revision.pauses_on_failure => {
            Box::pin(suspend::pause(dispatcher, delivery, revision, &error, &last_error)).await;
            Outcome::Retry(Duration::ZERO)
        }
        (outcome, _) => outcome,
    };
    let gone = matches!(outcome, Outcome::Gone(_));
    if outcome == Outcome::Delivered {
        METRICS.delivery_latency.observe(time::between(delivery.accepted_at, now).as_secs_f64());
    }
    let successors = match outcome {
        Outcome::Delivered => end(dispatcher, delivery, Ending::Succeeded, &mut record).await,
        Outcome::Cancelled => {
            if Box::pin(has_been_erased(dispatcher, delivery)).await {
                record.progress.erase();
            }
            end(dispatcher, delivery, Ending::Cancelled, &mut record).await
        }
        Outcome::GiveUp(reason, error) => {
            end(dispatcher, delivery, Ending::Failed(reason, error), &mut record).await
        }
        Outcome::Gone(error) => {
            end(dispatcher, delivery, Ending::Failed(Reason::Rejected, error), &mut record).await
        }
        Outcome::Retry(wait) => Box::pin(schedule_retry(dispatcher, delivery, wait, &mut record)).await,
        Outcome::Postpone(postponement) => {
            Box::pin(postpone(dispatcher, leased, postponement, &mut record)).await
        }
    };
    if gone && let Some(revision) = revision {
        Box::pin(suspend::disable(dispatcher, delivery, revision, DisabledReason::Gone, &last_error)).await;
    }
    if !successors.messages.is_empty() {
        Box::pin(dispatcher.publisher.publish_until_confirmed(successors.messages)).await;
    }
    drop(successors.room);
    let failing_since = dispatcher.record(delivery, record).await;
    let has_failed_too_long =
        failing_since > 0 && time::between(failing_since, now) >= dispatcher.node.settings.disable_after;
    if has_failed_too_long && let Some(revision) = revision {
        Box::pin(suspend::disable(dispatcher, delivery, revision, DisabledReason::Failing, &last_error))
            .await;
    }
}

/// Whether the payload was erased while its request was open. A retry or a dead letter would make new copies of it.
async fn has_been_erased(dispatcher: &Dispatcher, delivery: &Delivery) -> bool {
    // If Redis is away, the next attempt finds out.
    dispatcher.node.registry.is_erased(&delivery.app_id, delivery.event.key()).await.unwrap_or(false)
}

fn log_attempt(delivery: &Delivery, record: &Record) {
    let Some(attempt) = &record.attempt else { return };
    let Delivery { app_id, webhook_id, attempt: number, .. } = delivery;
    let (event_id, delivery_id, status) = (delivery.event.key(), &record.lease.delivery_id, attempt.status);
    match &attempt.error {
        None => {
            tracing::debug!(app_id, webhook_id, event_id, delivery_id, attempt = number, status, "delivered")
        }
        Some(error) if FAILURE_LOG_LIMIT.allows() => {
            tracing::info!(
                app_id,
                webhook_id,
                event_id,
                delivery_id,
                attempt = number,
                error,
                "attempt failed"
            );
        }
        Some(_) => {}
    }
}

async fn schedule_retry(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    wait: Duration,
    record: &mut Record,
) -> Successors {
    // The clock is read in whole milliseconds, and a retry must never be early.
    let due_at = time::now() + time::millis(wait) + i64::from(!wait.is_zero());
    let next = Delivery {
        attempt: delivery.attempt.saturating_add(1),
        due_at,
        waiting_since: None,
        ..delivery.clone()
    };
    record.step = Step::Retry;
    (record.progress.attempt_number, record.progress.next_attempt_at) = (next.attempt, Some(due_at));
    let room = dispatcher.memory.room_to_publish(delivery).await;
    Successors { messages: vec![deliveries::route(&next, &dispatcher.node.topology, time::now())], room }
}

async fn postpone(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    postponement: Postponement,
    record: &mut Record,
) -> Successors {
    let (delivery, reason) = (&leased.delivery, postponement.reason);
    let exceeded_limit =
        |since| waiting::exceeded_limit(dispatcher, postponement, since, delivery.order_number.is_some());
    if let Some(limit) = delivery.waiting_since.and_then(exceeded_limit) {
        let error = match reason {
            WaitReason::Paused => {
                format!("it waited for {}, and the webhook is still paused or not verified", Period(limit))
            }
            _ => format!("it waited for {} because of {}", Period(limit), reason.as_str()),
        };
        return end(dispatcher, delivery, Ending::Failed(Reason::WaitedTooLong, error), record).await;
    }
    let part = waiting::enqueue(dispatcher, leased, reason).await;
    *record = waiting::record(leased, reason, part);
    Successors::default()
}

async fn end(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    ending: Ending,
    record: &mut Record,
) -> Successors {
    let room = match ending {
        Ending::Failed(..) => Box::pin(dispatcher.memory.room_to_publish(delivery)).await,
        Ending::Succeeded | Ending::Cancelled => Permits::default(),
    };
    let ended =
        retry_forever(|| dispatcher.node.history.end(delivery, &ending, record.attempt.as_ref())).await;
    Successors { messages: ended.note_in(record), room }
}
