//! Erasing an event's payload.
//!
//! The first step notes the event's id in its app. From then on nothing serves or sends the payload, wherever a copy is.
//! The other steps take the copies out of Redis. All are safe to repeat.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_model::app::App;
use hookladder_model::archive::Selector;
use hookladder_model::delivery::{Progress, Status};
use hookladder_model::erasures::MAX_ERASURES;
use hookladder_model::message::{Delivery, Generation};
use hookladder_shared::{Event, ids, time};
use hookladder_store::apps::{Writes, Written};
use hookladder_store::history::Attempts;
use hookladder_store::log::{Logged, PageSize};
use hookladder_store::tombstones::TOMBSTONE_LIFETIME;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::log_search::search_back;
use super::pending;
use crate::auth::{Access, Managing};
use crate::input::NoFields;
use crate::params::Params;
use crate::problem::{Code, Problem, Result};
use crate::shares::Visit;
use crate::state::{Api, State, wait_for_caches};

const WEBHOOKS_AT_ONCE: usize = 16;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Answers 404 and erases nothing if no such event is found.
    #[serde(default)]
    only_if_found: bool,
}

#[derive(Serialize, ToSchema)]
pub struct NotFoundYet {
    /// Always false.
    found: bool,
    detail: &'static str,
}

/// Erase an event's payload
///
/// Its `data` and attributes are no longer served, streamed, replayed or sent, and its pending deliveries are cancelled.
/// The path has the event's id, or the alias of events that are in the log.
#[utoipa::path(
    delete, path = "/apps/{app}/events/{id}/payload", tag = "Events", params(Options),
    responses((status = 204, description = "Found and erased"), (status = 202, description = "Not found, and erased if it turns up", body = NotFoundYet))
)]
pub async fn erase_payload(
    api: State,
    access: Access<Managing>,
    Path((_, name)): Path<(String, String)>,
    Params(options): Params<Options>,
    _: NoFields,
) -> Result<Response> {
    let is_called = |event: &Event| event.key() == name || event.alias() == Some(&name);
    let logged = find_all_logged(&api, &access.app.id, is_called).await?;
    let mut event_ids = BTreeSet::from_iter(logged.iter().map(|entry| entry.event.key().to_owned()));
    if ids::is_event_id(&name)
        && !event_ids.contains(&name)
        && is_known_outside_the_log(&api, &access.app, &name).await?
    {
        event_ids.insert(name.clone());
    }
    for event_id in &event_ids {
        erase(&api, &access, event_id).await?;
    }
    if !event_ids.is_empty() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    if options.only_if_found || !ids::is_event_id(&name) {
        return Err(
            Code::NotFound.because("no event with this id or alias was found, and nothing was erased")
        );
    }
    erase(&api, &access, &name).await?;
    let detail =
        "no event with this id or alias was found. If one with this id is still queued, it is erased too";
    Ok((StatusCode::ACCEPTED, Json(NotFoundYet { found: false, detail })).into_response())
}

async fn is_known_outside_the_log(api: &Api, app: &App, event_id: &str) -> Result<bool> {
    let (store, view) =
        (&api.node.store, api.node.registry.reload(&app.id).await?.ok_or_else(|| Problem::not_found("app"))?);
    let letters =
        Selector { app: Some(app.id.clone()), event_id: Some(event_id.into()), ..Selector::default() };
    // An erasure takes effect even while the broker is away, when only the index can be searched.
    Ok(store.claims().sequence_of(app, event_id).await?.is_some()
        || store.queued().get(app, event_id).await?.is_some()
        || !pending::find_all(api, &view, event_id, Attempts::Last).await?.is_empty()
        || api.archive.list(&letters, None, 1).await.is_ok_and(|(found, _)| !found.is_empty()))
}

pub async fn erase(api: &Api, access: &Access<Managing>, event_id: &str) -> Result<()> {
    let (store, app) = (&api.node.store, &access.app);
    note_erasure(api, access, event_id).await?;
    wait_for_caches().await;

    store.queued().remove(app, event_id).await?;
    let logged = find_all_logged(api, &app.id, |event| event.key() == event_id).await?;
    for entry in &logged {
        store.payloads().erase_from_log(app, entry.sequence, &entry.event).await?;
    }
    // An attempt that ends between these two reads has a record in the history by then, so none is missed.
    let open = store.payloads().webhooks_with_open_chains(app, event_id).await?;
    let with_history = store.payloads().webhooks_with_history(&app.id).await?;
    let erase = |webhook_id: String| {
        let open_event = logged.first().filter(|_| open.contains(&webhook_id));
        erase_delivery(api, app, event_id, webhook_id, open_event)
    };
    let webhook_ids = Vec::from_iter(open.union(&with_history).cloned());
    stream::iter(webhook_ids).map(erase).buffer_unordered(WEBHOOKS_AT_ONCE).try_collect().await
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
        let write = node.store.apps().write_at(&view.app, Some(&view.version), writes.erasures(&erasures));
        if node.audit.record_write(access.action("event.payload_erased", event_id), write).await?
            == Written::Ok
        {
            return Ok(());
        }
    }
}

/// Newest first. An id has several if it was published again after `idempotency_window`.
async fn find_all_logged(
    api: &Api,
    app_id: &str,
    is_wanted: impl Fn(&Event) -> bool + Sync,
) -> Result<Vec<Logged>> {
    let (mut found, mut go_on_from) = (Vec::new(), Some(u64::MAX));
    let pick = |entry: &mut Logged| Ok(is_wanted(&entry.event));
    while let Some(before) = go_on_from {
        let most = PageSize::of_entries(usize::MAX);
        let findings = search_back(api, &Visit::default(), app_id, before, None, most, pick).await?;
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
    Ok(api.node.store.payloads().erase_from_history(&app.id, &delivery_id).await?)
}
