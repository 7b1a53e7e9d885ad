//! An app's event log, to page through, to search or to poll.

use std::collections::BTreeMap;

use axum::{Extension, Json};
use hookladder_model::erasures::Erasures;
use hookladder_model::event_type::Catalogue;
use hookladder_shared::{Event, time};
use hookladder_store::log::{Direction, Logged, PageSize};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use super::log_search::{Criteria, Findings, SearchParams, search_back};
use crate::paging;
use crate::paging::Page;
use crate::params::Params;
use crate::problem::{Problem, Result};
use crate::shares::Visit;
use crate::state::State;
use crate::streams::listener::{Poller, QueryCredentials};

#[derive(Serialize, ToSchema)]
#[schema(as = Event)]
pub struct EventView {
    id: String,
    #[serde(rename = "type")]
    event_type: String,
    occurred_at: i64,
    attributes: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ordering_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alias: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    channels: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_content_type: Option<String>,
    #[schema(value_type = Value)]
    data: Box<RawValue>,
}

impl From<&Event> for EventView {
    fn from(event: &Event) -> Self {
        let (data, attributes) = event.parts();
        Self {
            id: event.key().to_owned(),
            event_type: event.event_type().to_owned(),
            occurred_at: event.occurred_at().as_second(),
            attributes: attributes.clone(),
            ordering_key: event.ordering_key().map(str::to_owned),
            alias: event.alias().map(str::to_owned),
            channels: event.channels().to_vec(),
            data_content_type: event.data_content_type().map(str::to_owned),
            data: data.to_owned(),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct LoggedEvent {
    /// Rises by one with each event of the app, and leaps after a restart or a failover of Redis.
    sequence: u64,
    logged_at: i64,
    #[serde(flatten)]
    event: EventView,
    /// Only if its payload has been erased. Its `data` is then `null`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    payload_erased: bool,
}

/// Takes out of a logged event what may not be shown, which the log can still hold.
pub fn conceal(event: &mut Event, catalogue: &Catalogue, erasures: &Erasures) {
    if erasures.covers(event.key()) {
        *event = event.without_payload();
    }
    catalogue.redact(event);
}

impl LoggedEvent {
    /// The entry has been through [`conceal`].
    pub fn new(entry: &Logged, erasures: &Erasures) -> Self {
        Self {
            sequence: entry.sequence,
            logged_at: time::seconds(entry.logged_at),
            event: (&entry.event).into(),
            payload_erased: erasures.covers(entry.event.key()),
        }
    }
}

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
    /// When the oldest event that the log still holds was logged. Nothing earlier can be found.
    log_begins_at: Option<i64>,
    /// Without `after`: when the last event that this request looked at was logged.
    searched_back_to: Option<i64>,
}

/// List, search or poll an app's events
///
/// Needs the `read` or the `stream` scope, or the app's client credentials. A search looks at up to 16,000 events or
/// 16 MiB, and then answers with what it has found and a cursor.
#[utoipa::path(
    get, path = "/apps/{app}/events", tag = "Events", params(SearchParams, Poll, Page, QueryCredentials),
    responses((status = 200, body = EventPage))
)]
pub async fn list_events(
    api: State,
    Poller(app_id): Poller,
    Extension(visit): Extension<Visit>,
    Params(search): Params<SearchParams>,
    Params(poll): Params<Poll>,
    Params(page): Params<Page>,
) -> Result<Json<EventPage>> {
    let (node, criteria, cursor) = (&api.node, Criteria::new(&search)?, page.position()?);
    let (view, catalogue) = tokio::try_join!(node.registry.current(&app_id), node.registry.catalogue())?;
    let view = view.ok_or_else(|| Problem::not_found("app"))?;
    let (before, size) = (cursor.unwrap_or(u64::MAX), PageSize::of_entries(page.limit()));
    let pick = |entry: &mut Logged| {
        conceal(&mut entry.event, &catalogue, &view.erasures);
        Ok(criteria.are_met_by(entry))
    };
    let (mut findings, mut gap) = (Findings::new(size), false);
    if let Some(after) = poll.after {
        let (found, has_gap) = node.store.log().resume(&app_id, cursor.unwrap_or(after), size).await?;
        gap = has_gap;
        findings.look_through(found, Direction::After(after), pick)?;
    } else if criteria.are_none() {
        let direction = Direction::Before(before);
        findings.look_through(node.store.log().read(&app_id, direction, size).await?, direction, pick)?;
    } else {
        findings = search_back(&api, &visit, &app_id, before, criteria.since, size, pick).await?;
    }
    Ok(Json(EventPage {
        events: findings.entries.iter().map(|entry| LoggedEvent::new(entry, &view.erasures)).collect(),
        next_cursor: findings.go_on_from.map(paging::cursor),
        last_sequence: findings.newest_sequence,
        gap,
        log_begins_at: findings.log_begins_at.map(time::seconds),
        searched_back_to: findings.last_looked_at.filter(|_| poll.after.is_none()).map(time::seconds),
    }))
}
