//! Stepping in for one delivery: sending it again, skipping it, and finding those that block an ordering key.

use std::sync::Arc;

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::app::App;
use hookladder_model::delivery::{DeliveryRecord, Progress, Status};
use hookladder_model::message::{DeadLetter, Delivery, Generation, Reason};
use hookladder_node::registry::AppView;
use hookladder_node::system;
use hookladder_queues::{dead_letters, deliveries};
use hookladder_shared::{Event, ids, time};
use hookladder_store::claims::{ClaimDelivery, Lease};
use hookladder_store::digests;
use hookladder_store::history::Attempts;
use hookladder_store::lines::{Blocker, FindPosition};
use hookladder_store::records::{OrderedRecord, Record, Step};
use serde::Serialize;
use utoipa::ToSchema;

use super::deliveries::DeliveryView;
use super::replays::require_active;
use crate::auth::{Access, Reading, Writing};
use crate::input::NoFields;
use crate::operations::webhooks;
use crate::params::Id;
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State};

const MOST_BLOCKED_KEYS: usize = 50;

/// The delivery's record.
pub async fn find(api: &Api, app: &App, id: &str) -> Result<Option<DeliveryRecord>> {
    match api.node.store.deliveries().get(&app.id, id).await? {
        Some(record) => Ok(Some(record)),
        None => rebuild_blocker(api, app, id).await,
    }
}

/// The records of the event's deliveries.
pub async fn find_all(
    api: &Api,
    view: &AppView,
    event_id: &str,
    attempts: Attempts,
) -> Result<Vec<DeliveryRecord>> {
    let (app, webhooks) = (&view.app, view.targets.iter().map(|target| &target.webhook));
    let delivery_ids =
        Vec::from_iter(webhooks.clone().map(|webhook| ids::delivery(&app.id, event_id, &webhook.id)));
    let mut records = api.node.store.deliveries().by_id(&app.id, &delivery_ids, attempts).await?;
    for (webhook, id) in webhooks.zip(&delivery_ids) {
        if webhook.ordered && !records.iter().any(|record| record.id == *id) {
            records.extend(rebuild_blocker(api, app, id).await?);
        }
    }
    Ok(records)
}

/// A long line can push the record of its blocker out of the history. This makes one from the blocker's message.
async fn rebuild_blocker(api: &Api, app: &App, id: &str) -> Result<Option<DeliveryRecord>> {
    Ok(api.node.store.lines().blocker_message(app, id).await?.map(|delivery| DeliveryRecord {
        id: id.to_owned(),
        status: Status::Pending,
        position: delivery.accepted_at.unsigned_abs() * 1000,
        attempt_count: delivery.attempt,
        progress: Progress::of(&delivery),
        attempts: Vec::new(),
    }))
}

/// The delivery's event, if it is still in the app's log or the delivery blocks an ordering key.
pub async fn kept_event(api: &Api, app: &App, record: &DeliveryRecord) -> Result<Option<Arc<Event>>> {
    let (store, progress) = (&api.node.store, &record.progress);
    Ok(match store.log().event_at(&app.id, progress.sequence, &progress.event_id).await? {
        Some(logged) => Some(Arc::new(logged.event)),
        None => store.lines().blocker_message(app, &record.id).await?.map(|delivery| delivery.event),
    })
}

/// Like [`kept_event`], for a caller that cannot do without it.
async fn require_event(api: &Api, app: &App, record: &DeliveryRecord) -> Result<Arc<Event>> {
    kept_event(api, app, record)
        .await?
        .ok_or_else(|| Code::NotReplayable.because("the event has left the app's log"))
}

/// A new chain of attempts for the delivery. Once it is claimed, it ends the present chain and has its place in line.
pub async fn new_chain(
    api: &Api,
    app: &App,
    progress: &Progress,
    event: Arc<Event>,
    generation: Generation,
) -> Result<Delivery> {
    let delivery = Delivery {
        generation: generation.generate(),
        sequence: progress.sequence,
        ..Delivery::new(&app.id, app.created_at, &progress.webhook_id, event)
    };
    let position = api.node.store.submit_once(FindPosition::of(&delivery)).await?;
    Ok(Delivery { order_number: position.map(|position| position.order_number), ..delivery })
}

/// Ends a pending delivery without waiting for its message. `delivery` is a new chain of [`Generation::Skip`].
pub async fn end_now(api: &Api, delivery: &Delivery, status: Status, progress: Progress) -> Result<()> {
    // The lease is given up at once, and no other claim has this generation, so any owner will do.
    let (owner, may_be_queued) = (0, true);
    let lease = Arc::new(Lease::new(
        delivery,
        digests::event_digest(delivery.app_epoch, delivery.event.key()),
        owner,
    ));
    let record =
        Record { progress, ..Record::new(delivery, lease.clone(), Step::End(status), may_be_queued) };
    // The claim ends the chain that was waiting, and the record lets the line move on.
    api.node.store.submit_once(ClaimDelivery { lease, handed_over_by: None }).await?;
    api.node.store.submit_once(OrderedRecord::new(record, delivery)).await?;
    Ok(())
}

/// Send a delivery again
///
/// The ids stay the same and the schedule starts afresh. It resolves the delivery's dead letter, if
/// there is one; otherwise the event must still be in the app's log, or the delivery must block an ordering key.
#[utoipa::path(post, path = "/apps/{app}/deliveries/{id}/retry", tag = "Deliveries", responses((status = 202, body = DeliveryView)))]
pub async fn retry_delivery(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    _: NoFields,
) -> Result<(StatusCode, Json<DeliveryView>)> {
    let app = &access.app;
    let record = find(&api, app, &id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
    let progress = &record.progress;
    if api.node.registry.is_erased(&app.id, &progress.event_id).await? {
        return Err(Problem::erased());
    }
    require_active(&api, &app.id, &progress.webhook_id).await?;
    if let Some((_, letter_id)) = progress.dead_letter()
        && let Some((offset, letter)) = super::dead_letters::of_delivery(&api, &access, letter_id).await?
    {
        super::dead_letters::replay(&api, offset, &letter).await?;
    } else {
        let generation =
            if record.status == Status::Pending { Generation::RetryNow } else { Generation::Replay };
        let delivery =
            new_chain(&api, app, progress, require_event(&api, app, &record).await?, generation).await?;
        api.archive
            .publisher
            .publish([deliveries::route(&delivery, &api.node.topology, delivery.due_at)])
            .await?;
    }
    api.node.audit.record(access.action("delivery.retried", &id)).await;
    Ok((StatusCode::ACCEPTED, Json(DeliveryView::new(&record, false))))
}

/// Skip a pending delivery
///
/// It becomes a dead letter with the reason `skipped`, so that later deliveries with its ordering key can go. A request
/// that is already open is not recalled. Its event must still be in the app's log, or it must block an ordering key.
#[utoipa::path(post, path = "/apps/{app}/deliveries/{id}/skip", tag = "Deliveries", responses((status = 200, body = DeliveryView)))]
pub async fn skip_delivery(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    _: NoFields,
) -> Result<Json<DeliveryView>> {
    let app = &access.app;
    let mut record = find(&api, app, &id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
    webhooks::find(&api, &app.id, &record.progress.webhook_id).await?;
    if record.status != Status::Pending {
        let status = record.status.as_str();
        return Err(Code::NotPending
            .because(format!("only a pending delivery can be skipped, and its status is `{status}`")));
    }
    if api.node.registry.is_erased(&app.id, &record.progress.event_id).await? {
        return Err(Problem::erased());
    }
    let event = require_event(&api, app, &record).await?;
    let delivery = new_chain(&api, app, &record.progress, event, Generation::Skip).await?;
    record.progress = skip(&api, delivery, record.progress.attempt_number).await?;
    record.status = Status::Failed;
    api.node.audit.record(access.action("delivery.skipped", &id)).await;
    Ok(Json(DeliveryView::new(&record, false)))
}

/// Ends the delivery as a dispatcher would: the dead letter comes first, so that a crash loses nothing.
async fn skip(api: &Api, mut delivery: Delivery, attempt_number: u32) -> Result<Progress> {
    let namespace = &api.node.settings.namespace;
    api.node.registry.catalogue().await?.redact_shared(&mut delivery.event);
    let (letter, mut progress) = (DeadLetter::skipped(&delivery), Progress::of(&delivery));
    progress.attempt_number = attempt_number;
    progress.set_dead_letter(Reason::Skipped, letter.summary.id.clone());
    let report = system::report_failure(
        namespace,
        &Delivery { attempt: attempt_number, ..delivery.clone() },
        None,
        &letter.summary,
    );
    api.archive
        .publisher
        .publish(Vec::from_iter(dead_letters::messages(letter, namespace).into_iter().chain(report)))
        .await?;
    end_now(api, &delivery, Status::Failed, progress.clone()).await?;
    Ok(progress)
}

/// An ordering key whose first delivery has failed an attempt.
#[derive(Serialize, ToSchema)]
pub struct BlockedKey {
    /// The delivery that blocks it.
    delivery_id: String,
    /// `null` if neither the history nor Redis's copy of its message had room for it.
    delivery: Option<DeliveryView>,
    blocked_since: i64,
    /// How many deliveries wait behind that one.
    waiting: u64,
}

#[derive(Serialize, ToSchema)]
pub struct BlockedKeyList {
    blocked_keys: Vec<BlockedKey>,
    /// How many keys are blocked in all.
    total: u64,
}

/// List the 50 ordering keys that have been blocked for longest
#[utoipa::path(get, path = "/apps/{app}/webhooks/{id}/blocked-keys", tag = "Deliveries", responses((status = 200, body = BlockedKeyList)))]
pub async fn list_blocked_keys(
    api: State,
    Access { app, .. }: Access<Reading>,
    Id(id): Id,
) -> Result<Json<BlockedKeyList>> {
    let is_paused = webhooks::find(&api, &app.id, &id).await?.value.is_held();
    let (total, blockers) = api.node.store.lines().blockers(&app.id, &id, MOST_BLOCKED_KEYS).await?;
    let mut blocked_keys = Vec::new();
    for Blocker { delivery_id, since, waiting } in blockers {
        let delivery =
            find(&api, &app, &delivery_id).await?.map(|record| DeliveryView::new(&record, is_paused));
        blocked_keys.push(BlockedKey { delivery_id, delivery, blocked_since: time::seconds(since), waiting });
    }
    Ok(Json(BlockedKeyList { blocked_keys, total }))
}
