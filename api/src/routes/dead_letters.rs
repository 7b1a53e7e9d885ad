//! Dead letters, one at a time.

use std::collections::hash_map::{Entry, HashMap};

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use base64::prelude::*;
use hookladder_history::Criteria;
use hookladder_history::archive::{Lookup, OpenLetter};
use hookladder_model::archive::Selector;
use hookladder_model::audit::Action;
use hookladder_model::delivery::WaitReason;
use hookladder_model::message::{DeadLetter, Summary};
use hookladder_model::token::Right;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::search_params::SearchParams;
use crate::auth::Caller;
use crate::input::refuse_input;
use crate::operations::dead_letters::{Filter, look_up, replay};
use crate::operations::webhooks;
use crate::paging;
use crate::paging::Page;
use crate::params::{Id, Params};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State};
use crate::views::event::EventView;
use crate::views::webhook::shown_url;

/// What only a list can be narrowed by.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Narrowing {
    /// An event's type, or a pattern such as `order.*`.
    #[serde(rename = "type")]
    event_type: Option<String>,
    /// Only those that failed then or later: Unix seconds or RFC 3339.
    since: Option<String>,
    /// Only those that failed then or earlier.
    until: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct DeadLetterRow {
    #[serde(flatten)]
    summary: Summary,
    /// Its webhook's present URL; `null` if it has no webhook, or that is gone.
    webhook_url: Option<String>,
}

/// Dead letters stay readable even if their webhook is not.
async fn webhook_url(api: &Api, caller: &Caller, letter: &Summary) -> Option<String> {
    let webhook = api.node.store.apps().webhook(&letter.app_id, letter.webhook_id.as_ref()?).await.ok()??;
    shown_url(api, caller.sight(), &letter.app_id, &webhook.value)
}

#[derive(Serialize, ToSchema)]
pub struct DeadLetterPage {
    dead_letters: Vec<DeadLetterRow>,
    next_cursor: Option<String>,
}

/// List dead letters
///
/// A search far into the archive may answer with a short page and a cursor.
#[utoipa::path(get, path = "/dead-letters", tag = "Dead letters", params(Filter, Narrowing, Page), responses((status = 200, body = DeadLetterPage)))]
pub async fn list_dead_letters(
    api: State,
    caller: Caller,
    Params(filter): Params<Filter>,
    Params(Narrowing { event_type, since, until }): Params<Narrowing>,
    Params(page): Params<Page>,
) -> Result<Json<DeadLetterPage>> {
    let selector = filter.selector(caller.own_app(&api, Right::Observe).await?.as_ref())?;
    let Criteria { type_pattern, since, until, .. } =
        SearchParams { event_type, since, until, ..SearchParams::default() }.criteria()?;
    let selector = Selector { event_type: type_pattern, since, until, ..selector };
    let (summaries, next) = api.archive.list(&selector, page.position()?, page.limit()).await?;
    let (mut dead_letters, mut urls) = (Vec::new(), HashMap::new());
    for summary in summaries {
        let url = match urls.entry((summary.app_id.clone(), summary.webhook_id.clone())) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(webhook_url(&api, &caller, &summary).await),
        };
        dead_letters
            .push(DeadLetterRow { summary: caller.sight().dead_letter(summary), webhook_url: url.clone() });
    }
    Ok(Json(DeadLetterPage { dead_letters, next_cursor: next.map(paging::cursor) }))
}

async fn find(api: &Api, caller: &Caller, right: Right, id: &str) -> Result<OpenLetter> {
    match look_up(api, caller.own_app(api, right).await?.as_ref(), id).await? {
        Lookup::Found(open) => Ok(*open),
        Lookup::Absent => Err(Problem::not_found("dead letter")),
        Lookup::GaveUp => Err(Code::NotFound.because(
            "there is no such dead letter among the recent ones; a list or a bulk replay reaches older ones",
        )),
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = DeadLetter)]
pub struct DeadLetterView {
    #[serde(flatten)]
    summary: Summary,
    /// Its webhook's present URL; `null` if it has no webhook, or that is gone.
    webhook_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    event: Option<EventView>,
    /// Only if the event's payload has been erased. The dead letter then has no `event`, and cannot be replayed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    payload_erased: bool,
    /// For the admin alone: the bytes published, of an event that was invalid or had no app.
    #[serde(skip_serializing_if = "Option::is_none")]
    original_base64: Option<String>,
}

/// Get a dead letter, with its event
#[utoipa::path(get, path = "/dead-letters/{id}", tag = "Dead letters", responses((status = 200, body = DeadLetterView)))]
pub async fn get_dead_letter(api: State, caller: Caller, Id(id): Id) -> Result<Json<DeadLetterView>> {
    let OpenLetter { letter: DeadLetter { summary, content }, is_erased: payload_erased, .. } =
        find(&api, &caller, Right::Observe, &id).await?;
    let webhook_url = webhook_url(&api, &caller, &summary).await;
    let original = content.original.filter(|_| matches!(caller, Caller::Admin));
    let original_base64 = original.map(|original| BASE64_STANDARD.encode(original.0));
    let (sight, event) = (caller.sight(), content.event.as_deref());
    if let Some(event) = event.filter(|_| sight.sees_payloads()) {
        api.node.audit.record_viewing(&caller.actor(), &summary.app_id, Some(event.key())).await?;
    }
    let (summary, event) = (sight.dead_letter(summary), event.map(|event| EventView::new(event, sight)));
    Ok(Json(DeadLetterView { summary, webhook_url, event, payload_erased, original_base64 }))
}

/// Delete a dead letter
#[utoipa::path(delete, path = "/dead-letters/{id}", tag = "Dead letters", responses((status = 204, description = "Deleted")))]
pub async fn delete_dead_letter(
    api: State,
    caller: Caller,
    Id(id): Id,
    request: Request,
) -> Result<StatusCode> {
    let open = find(&api, &caller, Right::Write, &id).await?;
    refuse_input(&api, request).await?;
    api.archive.resolve(vec![open.offset]).await?;
    audit(&api, &caller, "dead_letter.deleted", &open.letter.summary).await;
    Ok(StatusCode::NO_CONTENT)
}

async fn audit(api: &Api, caller: &Caller, action: &'static str, letter: &Summary) {
    api.node.audit.record(Action::new(&caller.actor(), action, Some(&letter.app_id), &letter.id)).await;
}

#[derive(Serialize, ToSchema)]
pub struct ReplayedLetter {
    #[serde(flatten)]
    summary: Summary,
    /// Only if it cannot go yet: what it waits for.
    #[serde(skip_serializing_if = "Option::is_none")]
    held_for: Option<WaitReason>,
}

/// Replay a dead letter
///
/// The schedule starts afresh, and the ids stay the same unless another event has the id. If it fails again, there is a
/// new dead letter.
#[utoipa::path(post, path = "/dead-letters/{id}/replay", tag = "Dead letters", responses((status = 202, body = ReplayedLetter)))]
pub async fn replay_dead_letter(
    api: State,
    caller: Caller,
    Id(id): Id,
    request: Request,
) -> Result<(StatusCode, Json<ReplayedLetter>)> {
    let open = find(&api, &caller, Right::Retry, &id).await?;
    refuse_input(&api, request).await?;
    // A dispatcher that disables a webhook does not wait for the caches, and the caller may have seen that already.
    api.node.registry.reload(&open.letter.summary.app_id).await?;
    replay(&api, &open).await?;
    audit(&api, &caller, "dead_letter.replayed", &open.letter.summary).await;
    let summary = caller.sight().dead_letter(open.letter.summary);
    let held_for = match &summary.webhook_id {
        Some(webhook_id) => webhooks::reason_to_wait(&api, &summary.app_id, webhook_id).await?,
        None => None,
    };
    Ok((StatusCode::ACCEPTED, Json(ReplayedLetter { summary, held_for })))
}
