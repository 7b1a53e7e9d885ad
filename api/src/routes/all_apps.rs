//! Events and deliveries across all apps.

use std::collections::BTreeSet;

use axum::Json;
use hookladder_history::{HistoryPage, PageSize};
use hookladder_model::delivery::Status;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::search_params::{SearchParams, app_id};
use crate::auth::{Observing, Operator};
use crate::paging::{self, Page};
use crate::params::{Params, given};
use crate::problem::{Problem, Result};
use crate::state::State;
use crate::views::delivery::DeliveryView;
use crate::views::event::LoggedEvent;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OneApp {
    /// Only those of this app.
    app: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct EventOfApp {
    app_id: String,
    #[serde(flatten)]
    event: LoggedEvent,
}

#[derive(Serialize, ToSchema)]
pub struct EventsOfApps {
    events: Vec<EventOfApp>,
    next_cursor: Option<String>,
    /// If there is a next page: when the last event that this request looked at was logged.
    searched_back_to: Option<i64>,
}

/// Find events in all apps
///
/// Needs a database. Only a search with `q` can answer with a short page and a cursor, after 16,000 events or 16 MiB.
#[utoipa::path(get, path = "/events", tag = "Events", params(OneApp, SearchParams, Page), responses((status = 200, body = EventsOfApps)))]
pub async fn find_events(
    api: State,
    Operator { actor, sight, .. }: Operator<Observing>,
    Params(OneApp { app }): Params<OneApp>,
    Params(search): Params<SearchParams>,
    Params(page): Params<Page>,
) -> Result<Json<EventsOfApps>> {
    sight.permit_search(given(&search.q))?;
    let mut history = api.node.history.of_all_apps().ok_or_else(Problem::no_database)?;
    let found = history
        .events(app_id(&app)?, &search.criteria()?, page.position()?, PageSize::of_entries(page.limit()))
        .await?;
    if sight.sees_payloads() {
        for app_id in BTreeSet::from_iter(found.rows.iter().map(|it| &it.app.id)) {
            api.node.audit.record_viewing(&actor, app_id, None).await?;
        }
    }
    Ok(Json(EventsOfApps {
        events: found
            .rows
            .into_iter()
            .map(|it| EventOfApp { event: LoggedEvent::new(&it.logged, sight), app_id: it.app.id })
            .collect(),
        next_cursor: found.go_on_from.map(paging::cursor),
        searched_back_to: found.go_on_from.map(|position| time::seconds(position / 1000)),
    }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct DeliveryFilter {
    app: Option<String>,
    webhook: Option<String>,
    /// An event's type, or a pattern such as `order.*`.
    #[serde(rename = "type")]
    event_type: Option<String>,
    #[param(inline)]
    status: Option<Status>,
    /// Only those that were first recorded then or later: Unix seconds or RFC 3339.
    since: Option<String>,
    /// Only those that were first recorded then or earlier.
    until: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct DeliveryOfApp {
    app_id: String,
    #[serde(flatten)]
    delivery: DeliveryView,
}

#[derive(Serialize, ToSchema)]
pub struct DeliveriesOfApps {
    deliveries: Vec<DeliveryOfApp>,
    next_cursor: Option<String>,
}

/// List the deliveries of all apps
///
/// Needs a database.
#[utoipa::path(get, path = "/deliveries", tag = "Deliveries", params(DeliveryFilter, Page), responses((status = 200, body = DeliveriesOfApps)))]
pub async fn find_deliveries(
    api: State,
    Operator { sight, .. }: Operator<Observing>,
    Params(filter): Params<DeliveryFilter>,
    Params(page): Params<Page>,
) -> Result<Json<DeliveriesOfApps>> {
    let mut history = api.node.history.of_all_apps().ok_or_else(Problem::no_database)?;
    let DeliveryFilter { app, webhook, event_type, status, since, until } = filter;
    let criteria = SearchParams { event_type, since, until, ..SearchParams::default() }.criteria()?;
    let statuses = status.as_ref().map_or(Status::ALL, std::slice::from_ref);
    let page = HistoryPage { after: page.position()?, ..HistoryPage::newest(statuses, page.limit()) };
    let found = history.deliveries(app_id(&app)?, given(&webhook), &criteria, page).await?;
    let deliveries = found.rows.iter().map(|(view, record)| {
        let is_paused =
            view.target(&record.progress.webhook_id).is_some_and(|target| target.webhook.is_held());
        DeliveryOfApp { app_id: view.app.id.clone(), delivery: DeliveryView::new(record, is_paused, sight) }
    });
    Ok(Json(DeliveriesOfApps {
        deliveries: deliveries.collect(),
        next_cursor: found.go_on_from.map(paging::cursor),
    }))
}
