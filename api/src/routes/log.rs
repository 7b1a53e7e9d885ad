//! An app's event log, to page through or to poll.

use std::collections::BTreeMap;

use axum::Json;
use hookladder_shared::{Event, time};
use hookladder_store::log::{Direction, Logged, PageSize};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use crate::paging;
use crate::paging::Page;
use crate::params::Params;
use crate::problem::Result;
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
}

/// List or poll an app's events
///
/// Needs the `read` or the `stream` scope, or the app's client credentials.
#[utoipa::path(get, path = "/apps/{app}/events", tag = "Events", params(Poll, Page, QueryCredentials), responses((status = 200, body = EventPage)))]
pub async fn list_events(
    api: State,
    Poller(app_id): Poller,
    Params(poll): Params<Poll>,
    Params(page): Params<Page>,
) -> Result<Json<EventPage>> {
    let (store, cursor) = (&api.node.store, page.position()?);
    let size = PageSize::of_entries(page.limit());
    let (found, gap) = match poll.after {
        Some(after) => store.resume_log(&app_id, cursor.unwrap_or(after), size).await?,
        None => (store.read_log(&app_id, Direction::Before(cursor.unwrap_or(u64::MAX)), size).await?, false),
    };
    let final_sequence = if poll.after.is_some() { found.newest } else { found.oldest };
    let next =
        found.entries.last().map(|entry| entry.sequence).filter(|sequence| *sequence != final_sequence);
    let catalogue = api.node.registry.catalogue().await?;
    let show = |Logged { sequence, logged_at, mut event, .. }| {
        catalogue.redact(&mut event)?;
        Ok(LoggedEvent { sequence, logged_at: time::seconds(logged_at), event: (&event).into() })
    };
    let events = found.entries.into_iter().map(show).collect::<Result<_>>()?;
    Ok(Json(EventPage { events, next_cursor: next.map(paging::cursor), last_sequence: found.newest, gap }))
}
