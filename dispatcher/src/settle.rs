//! Acts on an outcome. The order is what makes a crash harmless: confirm the successor, then
//! record, and only then may the caller acknowledge.

use hookladder_shared::broker::publisher::Outgoing;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_shared::message::{DeadLetter, Delivery, Reason};
use hookladder_shared::model::delivery::Status;
use hookladder_shared::model::webhook::{Disabled, DisabledReason};
use hookladder_shared::node::system;
use hookladder_shared::outage::{Throttle, persist};
use hookladder_shared::settings::Settings;
use hookladder_shared::store::StoreError;
use hookladder_shared::store::apps::Written;
use hookladder_shared::store::claims::{Record, Step};
use hookladder_shared::telemetry::metrics::METRICS;
use hookladder_shared::time::{self, Millis, Period};
use serde_json::json;

use crate::Dispatcher;
use crate::attempt::Attempted;
use crate::flight::{Flight, GuardCopy};
use crate::outcome::{Outcome, Postponement};

/// A receiver that is down fails every attempt. History and metrics miss none; the log may.
static FAILURES: Throttle = Throttle::new(100);
static DEAD_LETTERS: Throttle = Throttle::new(50);

pub async fn settle(dispatcher: &Dispatcher, flight: &Flight, attempted: Attempted, copy: Option<GuardCopy>) {
    let (delivery, now) = (&flight.delivery, time::now());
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
    let mut record = Record { attempt, ..flight.record(Step::End(Status::Succeeded)) };
    log(delivery, &record);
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
            let next = Delivery { attempt, due_at, waiting_since: None, paced_at: None, ..delivery.clone() };
            (record.step, record.standing.step, record.standing.next_attempt_at) =
                (Step::Retry, attempt, Some(due_at));
            vec![next.route(&dispatcher.node.topology, time::now())]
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
        Box::pin(dispatcher.publisher.persist(successors)).await;
    }
    drop(room);
    let failing_since = dispatcher.records.submit(record).await;
    let hopeless =
        failing_since > 0 && time::between(failing_since, now) >= dispatcher.node.settings.disable_after;
    if hopeless && let Some(revision) = revision {
        Box::pin(disable(dispatcher, delivery, revision, DisabledReason::Failing)).await;
    }
}

fn log(delivery: &Delivery, record: &Record) {
    let Some(attempt) = &record.attempt else { return };
    let Delivery { app_id, webhook_id, attempt: number, .. } = delivery;
    let (event_id, delivery_id, status) = (delivery.event.key(), &record.delivery_id, attempt.status);
    match &attempt.error {
        None => {
            tracing::debug!(app_id, webhook_id, event_id, delivery_id, attempt = number, status, "delivered")
        }
        Some(error) if FAILURES.allows() => {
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
    let Postponement { reason, wait, paced_at } = postponement;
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
    let paced_at = paced_at.filter(|_| due_at < deadline);
    record.step = Step::Postpone;
    (record.standing.waiting, record.standing.next_attempt_at) = (Some((reason, since)), Some(due_at));
    // A second message would wait beside the copy, and each could split again.
    if let Some(copy) = copy {
        record.standing.next_attempt_at = Some(copy.due_at);
        copy.confirmed().await;
        return Vec::new();
    }
    let next = Delivery { due_at, waiting_since: Some(since), paced_at, ..delivery.clone() };
    vec![next.route(&dispatcher.node.topology, now)]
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
        persist(|| dispatcher.node.registry.catalogue()).await.redact_shared(event);
    }
    let id = letter.summary.id.clone();
    let mut data = about(delivery, record);
    (data["reason"], data["error"], data["dead_letter_id"]) =
        (reason.as_str().into(), error.into(), id.clone().into());
    let report = system::report(&settings.namespace, &delivery.app_id, system::DELIVERY_FAILED, &id, &data);
    (record.step, record.standing.dead_letter) = (Step::End(Status::Failed), Some((reason, id)));
    dead_letter(settings, letter).into_iter().chain(report).collect()
}

pub fn dead_letter(settings: &Settings, letter: DeadLetter) -> Vec<Outgoing> {
    if DEAD_LETTERS.allows() {
        let it = &letter.summary;
        tracing::warn!(
            app_id = it.app_id,
            webhook_id = it.webhook_id,
            event_id = it.event_id,
            delivery_id = it.delivery_id,
            dead_letter_id = it.id,
            reason = it.reason.as_str(),
            error = it.error,
            "dead letter"
        );
    }
    letter.into_messages(&settings.namespace)
}

fn about(delivery: &Delivery, record: &Record) -> serde_json::Value {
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

async fn report_success(dispatcher: &Dispatcher, delivery: &Delivery, record: &Record) -> Option<Outgoing> {
    let node = &dispatcher.node;
    let view = match node.registry.cached(SYSTEM_APP).filter(|view| view.is_current()) {
        Some(view) => view,
        None => Box::pin(crate::attempt::load(|| node.registry.current(SYSTEM_APP))).await.ok()?,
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
        &about(delivery, record),
    )
}

/// Disables the webhook, unless its owner has changed it since the attempt at `revision`.
async fn disable(dispatcher: &Dispatcher, delivery: &Delivery, revision: Millis, reason: DisabledReason) {
    let (node, Delivery { app_id, webhook_id, .. }) = (&dispatcher.node, delivery);
    let flip = || async {
        let found = node.store.webhook(app_id, webhook_id).await?;
        let Some(mut webhook) =
            found.filter(|read| read.value.is_active && read.value.updated_at == revision)
        else {
            return Ok::<_, StoreError>(false);
        };
        let (value, at) = (&mut webhook.value, time::now());
        (value.is_active, value.disabled, value.updated_at) = (false, Some(Disabled { reason, at }), at);
        Ok(node.store.update_webhook(app_id, &webhook, None).await? == Written::Ok)
    };
    if persist(flip).await {
        tracing::warn!(app_id, webhook_id, ?reason, "webhook disabled");
        let data = json!({"app_id": app_id, "webhook_id": webhook_id, "reason": reason});
        let key = format!("{webhook_id}/{revision}");
        if let Some(report) =
            system::report(&node.settings.namespace, app_id, system::WEBHOOK_DISABLED, &key, &data)
        {
            dispatcher.publisher.persist([report]).await;
        }
    }
}
