//! An app's event log, to page through, to search or to poll.

use axum::{Extension, Json};
use hookladder_history::search::{Findings, Search};
use hookladder_history::{Direction, Logged, PageSize};
use hookladder_model::references::fold;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::search_params::SearchParams;
use crate::auth::Caller;
use crate::paging;
use crate::paging::Page;
use crate::params::{Params, given};
use crate::problem::{Problem, Result};
use crate::shares::Visit;
use crate::sight::Sight;
use crate::state::State;
use crate::streams::listener::{Poller, QueryCredentials};
use crate::views::event::LoggedEvent;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Poll {
    /// Lists the events after this sequence, oldest first. 0 starts at the beginning.
    after: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct EventPage {
    events: Vec<LoggedEvent>,
    next_cursor: Option<String>,
    /// The sequence of the app's latest event; 0 before the first.
    last_sequence: u64,
    /// With `after`: events after that position may be missing. The page starts at the next event held, or at
    /// the oldest if the position is past the log's end.
    gap: bool,
    /// Nothing earlier can be found: when the oldest event that is still held was logged, or the present if all have left it.
    log_begins_at: Option<i64>,
    /// Without `after`: when the last event that this request looked at was logged.
    searched_back_to: Option<i64>,
}

/// List, search or poll an app's events
///
/// Needs the `observe`, `read` or `stream` scope, or the app's client credentials. A search looks at up to 16,000 events or
/// 16 MiB, and then answers with what it has found and a cursor.
#[utoipa::path(
    get, path = "/apps/{app}/events", tag = "Events", params(SearchParams, Poll, Page, QueryCredentials),
    responses((status = 200, body = EventPage))
)]
pub async fn list_events(
    api: State,
    Poller { app_id, caller }: Poller,
    Extension(visit): Extension<Visit>,
    Params(search): Params<SearchParams>,
    Params(poll): Params<Poll>,
    Params(page): Params<Page>,
) -> Result<Json<EventPage>> {
    let sight = caller.as_ref().map_or(Sight::MaskedUrls, Caller::sight);
    sight.permit_search(given(&search.q))?;
    let (criteria, cursor) = (search.criteria()?, page.position()?);
    let history = api.node.history.of_app(&app_id).await?.ok_or_else(|| Problem::not_found("app"))?;
    let catalogue = api.node.registry.catalogue().await?;
    // In the log, `ref` matches any value. Whoever may not see payloads could try out a short one, such as a code.
    let may_be_found = |Logged { event, .. }: &Logged| {
        let reference = criteria.reference.as_ref().filter(|_| !sight.sees_payloads());
        reference.is_none_or(|it| *it == fold(event.key()) || catalogue.references(event).contains(it))
    };
    let size = PageSize::of_entries(page.limit());
    let (mut findings, mut gap) = (Findings::new(size), false);
    if let Some(after) = poll.after {
        let (found, has_gap) = history.resume(cursor.unwrap_or(after), size).await?;
        gap = has_gap;
        findings.look_through(found, Direction::After(after), |entry| {
            criteria.are_met_by(entry) && may_be_found(entry)
        });
    } else {
        let count_page = visit.page_counter(&api.shares);
        // A plain list reads only what it answers with, and that is counted anyway.
        let count_page = |bytes| {
            if !criteria.are_none() {
                count_page(bytes)
            }
        };
        findings = history
            .search(Search { before: cursor, criteria: &criteria, most: size }, may_be_found, count_page)
            .await?;
    }
    if let Some(caller) = caller.filter(|_| sight.sees_payloads() && !findings.entries.is_empty()) {
        api.node.audit.record_viewing(&caller.actor(), &app_id, None).await?;
    }
    Ok(Json(EventPage {
        events: findings.entries.iter().map(|entry| LoggedEvent::new(entry, sight)).collect(),
        next_cursor: findings.go_on_from.map(paging::cursor),
        last_sequence: findings.newest_sequence,
        gap,
        log_begins_at: findings
            .log_begins_at
            .or((findings.newest_sequence > 0).then(time::now))
            .map(time::seconds),
        searched_back_to: findings.last_looked_at.filter(|_| poll.after.is_none()).map(time::seconds),
    }))
}
