//! Erasing an event's payload.
//!
//! The first step notes the event's id in its app. From then on nothing serves or sends the payload, wherever a copy is.
//! The other steps take the copies out of Redis. All are safe to repeat.

use std::sync::Arc;

use axum::http::StatusCode;
use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_model::app::App;
use hookladder_model::delivery::{Progress, Status};
use hookladder_model::erasures::MAX_ERASURES;
use hookladder_model::message::{Delivery, Generation};
use hookladder_shared::{Event, ids, time};
use hookladder_store::apps::{Writes, Written};
use hookladder_store::log::{Logged, PageSize};
use hookladder_store::tombstones::TOMBSTONE_LIFETIME;

use super::log_search::search_back;
use super::pending;
use crate::auth::{Access, Managing};
use crate::input::NoFields;
use crate::params::EventId;
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::state::{Api, State, wait_for_caches};

const WEBHOOKS_AT_ONCE: usize = 16;

/// Erase an event's payload
///
/// Its `data` and attributes are no longer served, streamed, replayed or sent, and its pending deliveries are cancelled.
/// Any id is accepted, because the event may still be queued, or be left only in a dead letter.
#[utoipa::path(delete, path = "/apps/{app}/events/{id}/payload", tag = "Events", responses((status = 204, description = "Erased")))]
pub async fn erase_payload(
    api: State,
    access: Access<Managing>,
    EventId(event_id): EventId,
    _: NoFields,
) -> Result<StatusCode> {
    let (store, app) = (&api.node.store, &access.app);
    note_erasure(&api, &access, &event_id).await?;
    wait_for_caches().await;

    store.remove_queued_event(app, &event_id).await?;
    let logged = find_all_logged(&api, &app.id, &event_id).await?;
    for entry in &logged {
        store.erase_from_log(app, entry.sequence, &entry.event).await?;
    }
    // An attempt that ends between these two reads has a record in the history by then, so none is missed.
    let open = store.webhooks_with_open_chains(app, &event_id).await?;
    let with_history = store.webhooks_with_history(&app.id).await?;
    let erase = |webhook_id: String| {
        let open_event = logged.first().filter(|_| open.contains(&webhook_id));
        erase_delivery(&api, app, &event_id, webhook_id, open_event)
    };
    let webhook_ids = Vec::from_iter(open.union(&with_history).cloned());
    stream::iter(webhook_ids).map(erase).buffer_unordered(WEBHOOKS_AT_ONCE).try_collect::<()>().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn note_erasure(api: &Api, access: &Access<Managing>, event_id: &str) -> Result<()> {
    let (node, settings) = (&api.node, &api.node.settings);
    // A delivery may wait for that long, and then become a dead letter.
    let lifetime = settings.max_pause.max(settings.max_wait).max(settings.log_age) + TOMBSTONE_LIFETIME;
    loop {
        let view = node.registry.reload(&access.app.id).await?.ok_or_else(|| Problem::not_found("app"))?;
        let (mut erasures, mut writes, now) = (view.erasures.clone(), Writes::default(), time::now());
        if !erasures.add(event_id, now, now + time::millis(lifetime)) {
            let days = lifetime.as_secs() / time::DAY.as_secs();
            return Err(Code::LimitReached
                .because(format!("an app may have {MAX_ERASURES} payloads erased in {days} days")));
        }
        let write = node.store.write_at(&view.app, Some(&view.version), writes.erasures(&erasures));
        if node.audit.record_write(access.action("event.payload_erased", event_id), write).await?
            == Written::Ok
        {
            return Ok(());
        }
    }
}

/// Newest first. There are several if the id was published again after `idempotency_window`.
async fn find_all_logged(api: &Api, app_id: &str, event_id: &str) -> Result<Vec<Logged>> {
    let (mut found, mut go_on_from) = (Vec::new(), Some(u64::MAX));
    let has_id = |entry: &mut Logged| Ok(entry.event.key() == event_id);
    while let Some(before) = go_on_from {
        let most = PageSize::of_entries(usize::MAX);
        let findings = search_back(api, &Visit::default(), app_id, before, None, most, has_id).await?;
        found.extend(findings.entries);
        go_on_from = findings.go_on_from;
    }
    Ok(found)
}

/// Cancels the event's delivery to one webhook if it is pending, and takes the payload out of its record. `open_event`
/// is the logged event, if a dispatcher may be making an attempt that has no record yet.
async fn erase_delivery(
    api: &Api,
    app: &App,
    event_id: &str,
    webhook_id: String,
    open_event: Option<&Logged>,
) -> Result<()> {
    let delivery_id = ids::delivery(&app.id, event_id, &webhook_id);
    let progress = match (pending::find(api, app, &delivery_id).await?, open_event) {
        (Some(record), _) if record.status == Status::Pending => Some(record.progress),
        // An ended record with another sequence is that of an earlier event with the same id.
        (Some(record), Some(logged)) if record.progress.sequence == logged.sequence => None,
        (_, Some(Logged { sequence, event, .. })) => {
            let event = Arc::new(event.without_payload());
            Some(Progress::of(&Delivery {
                sequence: *sequence,
                ..Delivery::new(&app.id, app.created_at, &webhook_id, event)
            }))
        }
        _ => None,
    };
    if let Some(progress) = progress {
        let mut event = Event::new(&progress.event_type, &())?.with_id(event_id);
        if let Some(key) = &progress.ordering_key {
            event = event.with_ordering_key(key);
        }
        let delivery = pending::new_chain(api, app, &progress, Arc::new(event), Generation::Skip).await?;
        let mut ended = Progress::of(&delivery);
        ended.attempt_number = progress.attempt_number;
        pending::end_now(api, &delivery, Status::Cancelled, ended).await?;
    }
    Ok(api.node.store.erase_from_history(&app.id, &delivery_id).await?)
}
