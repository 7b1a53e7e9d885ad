//! Acts on a delivery's outcome, in an order that makes a crash harmless:
//!
//! 1. Publish the successor (the message of a retry, a wait or a dead letter), and wait for its confirm.
//! 2. Record the step in Redis. After a retry or an end, any other message for this attempt is dropped.
//! 3. The caller acknowledges the delivery's message.

use hookladder_amqp::publisher::Outgoing;
use hookladder_model::delivery::Status;
use hookladder_model::message::{DeadLetter, Delivery, Reason};
use hookladder_model::webhook::{Disabled, DisabledReason};
use hookladder_node::system;
use hookladder_queues::deliveries;
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_runtime::throttle::Throttle;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_shared::time;
use hookladder_shared::time::{Millis, Period};
use hookladder_store::StoreError;
use hookladder_store::apps::{WebhookUpdate, Written};
use hookladder_store::claims::{Record, Step};
use hookladder_telemetry::metrics::METRICS;
use serde_json::json;

use crate::attempt::Attempted;
use crate::context::Dispatcher;
use crate::dead_letter::dead_letter;
use crate::guard_copy::GuardCopy;
use crate::leased::LeasedDelivery;
use crate::outcome::{Outcome, Postponement};

/// A receiver that is down fails every attempt. The history and the metrics have them all, and the log only so many.
static FAILURE_LOG_LIMIT: Throttle = Throttle::new(100);

pub async fn conclude(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    attempted: Attempted,
    copy: Option<GuardCopy>,
) {
    let (delivery, now) = (&leased.delivery, time::now());
    let republishes_event = match attempted.outcome {
        Outcome::Delivered | Outcome::Cancelled => false,
        Outcome::Postpone(_) => copy.is_none(),
        Outcome::Retry(_) | Outcome::GiveUp(..) | Outcome::Gone(_) => true,
    };
    let room = match republishes_event {
        true => Some(Box::pin(dispatcher.memory.room_to_publish(delivery)).await),
        false => None,
    };
    let (attempt, revision) = attempted.request.unzip();
    let mut record = Record { attempt, ..leased.record(Step::End(Status::Succeeded)) };
    log_attempt(delivery, &record);
    let gone = matches!(attempted.outcome, Outcome::Gone(_));
    let successors = match attempted.outcome {
        Outcome::Delivered => {
            METRICS.delivery_latency.observe(time::between(delivery.accepted_at, now).as_secs_f64());
            report_success(dispatcher, delivery, &record).await.into_iter().collect()
        }
        Outcome::Retry(wait) => {
            // The clock is read in whole milliseconds, and a retry must never be early.
            let due_at = now + time::millis(wait) + i64::from(!wait.is_zero());
            let attempt = delivery.attempt.saturating_add(1);
            let next =
                Delivery { attempt, due_at, waiting_since: None, reserved_at_rate: None, ..delivery.clone() };
            (record.step, record.progress.attempt_number, record.progress.next_attempt_at) =
                (Step::Retry, attempt, Some(due_at));
            vec![deliveries::route(&next, &dispatcher.node.topology, time::now())]
        }
        Outcome::Postpone(postponement) => {
            Box::pin(postpone(dispatcher, delivery, postponement, copy, &mut record)).await
        }
        Outcome::GiveUp(reason, error) => {
            Box::pin(give_up(dispatcher, delivery, reason, error, &mut record)).await
        }
        Outcome::Gone(error) => {
            Box::pin(give_up(dispatcher, delivery, Reason::Rejected, error, &mut record)).await
        }
        Outcome::Cancelled => {
            record.step = Step::End(Status::Cancelled);
            Vec::new()
        }
    };
    if gone && let Some(revision) = revision {
        Box::pin(disable(dispatcher, delivery, revision, DisabledReason::Gone)).await;
    }
    if !successors.is_empty() {
        Box::pin(dispatcher.publisher.publish_until_confirmed(successors)).await;
    }
    drop(room);
    let failing_since = dispatcher.records.submit(record).await;
    let has_failed_too_long =
        failing_since > 0 && time::between(failing_since, now) >= dispatcher.node.settings.disable_after;
    if has_failed_too_long && let Some(revision) = revision {
        Box::pin(disable(dispatcher, delivery, revision, DisabledReason::Failing)).await;
    }
}

fn log_attempt(delivery: &Delivery, record: &Record) {
    let Some(attempt) = &record.attempt else { return };
    let Delivery { app_id, webhook_id, attempt: number, .. } = delivery;
    let (event_id, delivery_id, status) = (delivery.event.key(), &record.delivery_id, attempt.status);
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

async fn postpone(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    postponement: Postponement,
    copy: Option<GuardCopy>,
    record: &mut Record,
) -> Vec<Outgoing> {
    let Postponement { reason, wait, reserved_at_rate } = postponement;
    let (now, max_wait) = (time::now(), dispatcher.node.settings.max_wait);
    let since = delivery.waiting_since.unwrap_or(now);
    let deadline = since + time::millis(max_wait);
    if now >= deadline {
        let error = format!("it waited for {} because of {}", Period(max_wait), reason.as_str());
        return give_up(dispatcher, delivery, Reason::WaitedTooLong, error, record).await;
    }
    METRICS.postponed(reason);
    let due_at = deadline.min(now + time::millis(wait).max(1));
    // Coming back at the deadline is not coming back for a turn.
    let reserved_at_rate = reserved_at_rate.filter(|_| due_at < deadline);
    record.step = Step::Postpone;
    (record.progress.waiting, record.progress.next_attempt_at) = (Some((reason, since)), Some(due_at));
    // The guard copy serves as the waiting message. With a second one, both could get copies of their own.
    if let Some(copy) = copy {
        record.progress.next_attempt_at = Some(copy.due_at);
        copy.confirmed().await;
        return Vec::new();
    }
    let next = Delivery { due_at, waiting_since: Some(since), reserved_at_rate, ..delivery.clone() };
    vec![deliveries::route(&next, &dispatcher.node.topology, now)]
}

async fn give_up(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    reason: Reason,
    error: String,
    record: &mut Record,
) -> Vec<Outgoing> {
    let settings = &dispatcher.node.settings;
    let mut letter = DeadLetter::of(delivery, reason, &error);
    if let Some(event) = &mut letter.content.event {
        retry_forever(|| dispatcher.node.registry.catalogue()).await.redact_shared(event);
    }
    let id = letter.summary.id.clone();
    let mut data = system_event_data(delivery, record);
    (data["reason"], data["error"], data["dead_letter_id"]) =
        (reason.as_str().into(), error.into(), id.clone().into());
    let report = system::report(&settings.namespace, &delivery.app_id, system::DELIVERY_FAILED, &id, &data);
    (record.step, record.progress.dead_letter) = (Step::End(Status::Failed), Some((reason, id)));
    dead_letter(&settings.namespace, letter).into_iter().chain(report).collect()
}

fn system_event_data(delivery: &Delivery, record: &Record) -> serde_json::Value {
    json!({
        "app_id": delivery.app_id,
        "webhook_id": delivery.webhook_id,
        "delivery_id": record.delivery_id,
        "event_id": delivery.event.key(),
        "event_type": delivery.event.event_type(),
        "attempt_count": delivery.attempt.saturating_sub(record.attempt.is_none().into()),
        "response_status": record.attempt.as_ref().and_then(|attempt| attempt.status),
    })
}

/// The `delivery.succeeded` system event, if anyone has subscribed to it.
async fn report_success(dispatcher: &Dispatcher, delivery: &Delivery, record: &Record) -> Option<Outgoing> {
    let node = &dispatcher.node;
    let view = match node.registry.cached(SYSTEM_APP).filter(|view| view.is_current()) {
        Some(view) => view,
        None => Box::pin(retry(|| node.registry.current(SYSTEM_APP))).await.ok()??,
    };
    let webhooks = view.targets.iter().map(|target| &target.webhook).filter(|webhook| webhook.is_active);
    let mut subscriptions = webhooks.map(|webhook| &webhook.subscription).chain([&view.app.subscription]);
    subscriptions.find(|subscription| subscription.names(system::DELIVERY_SUCCEEDED))?;
    let key = format!("{}/{}/{}", record.delivery_id, delivery.sequence, delivery.generation);
    system::report(
        &node.settings.namespace,
        &delivery.app_id,
        system::DELIVERY_SUCCEEDED,
        &key,
        &system_event_data(delivery, record),
    )
}

/// Disables the webhook, unless its owner has changed it since the attempt at `revision`.
async fn disable(dispatcher: &Dispatcher, delivery: &Delivery, revision: Millis, reason: DisabledReason) {
    let (node, Delivery { app_id, webhook_id, .. }) = (&dispatcher.node, delivery);
    let deactivate = || async {
        let found = node.store.webhook(app_id, webhook_id).await?;
        let Some(mut webhook) =
            found.filter(|read| read.value.is_active && read.value.updated_at == revision)
        else {
            return Ok::<_, StoreError>(false);
        };
        let (value, at) = (&mut webhook.value, time::now());
        (value.is_active, value.disabled, value.updated_at) = (false, Some(Disabled { reason, at }), at);
        Ok(node.store.update_webhook(app_id, &webhook, WebhookUpdate::default()).await? == Written::Ok)
    };
    if retry_forever(deactivate).await {
        tracing::warn!(app_id, webhook_id, ?reason, "webhook disabled");
        let data = json!({"app_id": app_id, "webhook_id": webhook_id, "reason": reason});
        let key = format!("{webhook_id}/{revision}");
        if let Some(report) =
            system::report(&node.settings.namespace, app_id, system::WEBHOOK_DISABLED, &key, &data)
        {
            dispatcher.publisher.publish_until_confirmed([report]).await;
        }
    }
}
