//! Trying filters out.

use axum::{Extension, Json};
use hookladder_history::search::Search;
use hookladder_history::{Criteria, Logged, PageSize};
use hookladder_model::{Subscription, nullable_filters};
use hookladder_runtime::shares;
use hookladder_shared::event::filter::Filters;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::event::pattern;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::auth::{Access, Writing};
use crate::input::Body;
use crate::problem::Result;
use crate::shares::Visit;
use crate::state::State;

const EVENTS_TRIED: usize = 20;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FilterTrial {
    /// Only events of these types or patterns are tried. By default, all are.
    events: Option<Vec<String>>,
    /// As a webhook would have them.
    #[serde(default, deserialize_with = "nullable_filters")]
    #[schema(value_type = Option<BTreeMap<String, BTreeMap<String, Vec<serde_json::Value>>>>)]
    filters: Option<Option<Filters>>,
}

#[derive(Serialize, ToSchema)]
pub struct TriedEvent {
    id: String,
    #[serde(rename = "type")]
    event_type: String,
    logged_at: i64,
    passes: bool,
}

#[derive(Serialize, ToSchema)]
pub struct TriedEvents {
    events: Vec<TriedEvent>,
}

/// See which of the app's 20 latest events would pass some filters
///
/// Nothing is saved or sent.
#[utoipa::path(post, path = "/apps/{app}/filters/preview", tag = "Webhooks", request_body = FilterTrial, responses((status = 200, body = TriedEvents)))]
pub async fn preview_filters(
    api: State,
    access: Access<Writing>,
    Extension(visit): Extension<Visit>,
    Body(trial): Body<FilterTrial>,
) -> Result<Json<TriedEvents>> {
    let mut subscription = Subscription::default();
    subscription.change(Some(trial.events), trial.filters)?;
    subscription.check_change(&Subscription::default())?;
    let search =
        Search { before: None, criteria: &Criteria::default(), most: PageSize::of_entries(EVENTS_TRIED) };
    let is_tried = |entry: &Logged| {
        !entry.is_erased && pattern::any_matches(&subscription.events, entry.event.event_type())
    };
    // With enough trials, a payload can be worked out.
    api.node.audit.record_viewing(&access.actor, &access.app.id, None).await?;
    let history = api.history(&access.app.id).await?;
    let found = history.search(search, is_tried, visit.page_counter(&api.shares)).await?;
    let try_out = |Logged { event, logged_at, .. }: &Logged| TriedEvent {
        id: event.key().to_owned(),
        event_type: event.event_type().to_owned(),
        logged_at: time::seconds(*logged_at),
        passes: shares::compute(event.size(), || subscription.hears(&IndexedEvent::new(event))),
    };
    Ok(Json(TriedEvents { events: found.entries.iter().map(try_out).collect() }))
}
