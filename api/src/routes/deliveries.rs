//! The history of deliveries.

use axum::{Extension, Json};
use hookladder_history::HistoryPage;
use hookladder_model::app::App;
use hookladder_model::delivery::{DeliveryRecord, Status};
use hookladder_model::webhook::Webhook;
use hookladder_shared::profile::render::Context;
use hookladder_shared::{Event, time};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Access, Observing};
use crate::operations::{dead_letters, webhooks};
use crate::paging;
use crate::paging::Page;
use crate::params::{Id, Params, Prism};
use crate::problem::{Problem, Result};
use crate::state::{Api, State};
use crate::views::attempt;
use crate::views::delivery::DeliveryView;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    #[param(inline)]
    status: Option<Status>,
}

#[derive(Serialize, ToSchema)]
pub struct DeliveryPage {
    deliveries: Vec<DeliveryView>,
    next_cursor: Option<String>,
}

/// List a webhook's deliveries
#[utoipa::path(
    get, path = "/apps/{app}/webhooks/{id}/deliveries", tag = "Deliveries", params(Filter, Page),
    responses((status = 200, body = DeliveryPage))
)]
pub async fn list_deliveries(
    api: State,
    Access { app, sight, .. }: Access<Observing>,
    Id(id): Id,
    Params(filter): Params<Filter>,
    Params(page): Params<Page>,
    prism: Option<Extension<Prism>>,
) -> Result<Json<DeliveryPage>> {
    let webhook = webhooks::find(&api, &app.id, &id).await?.value;
    let statuses = filter.status.as_ref().map_or(Status::ALL, std::slice::from_ref);
    let page = HistoryPage { after: page.position()?, ..HistoryPage::newest(statuses, page.limit()) };
    let (records, more) = api.history(&app.id).await?.deliveries_of_webhook(&id, page).await?;
    let next_cursor = records.last().filter(|_| more).map(|record| paging::cursor(record.position));
    let mut deliveries: Vec<DeliveryView> =
        records.iter().map(|record| DeliveryView::new(record, webhook.is_held(), sight)).collect();
    for delivery in deliveries.iter_mut().filter(|_| prism.is_some()) {
        delivery.delivered_at = delivery.last_attempt_at.take();
    }
    Ok(Json(DeliveryPage { deliveries, next_cursor }))
}

/// Get a delivery, with its attempts
#[utoipa::path(get, path = "/apps/{app}/deliveries/{id}", tag = "Deliveries", responses((status = 200, body = DeliveryView)))]
pub async fn get_delivery(api: State, access: Access<Observing>, Id(id): Id) -> Result<Json<DeliveryView>> {
    let (app, history) = (&access.app, api.history(&access.app.id).await?);
    let record = history.delivery(&id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
    let webhook = history.view.target(&record.progress.webhook_id).map(|target| &target.webhook);
    let mut event = None;
    if access.sight.sees_payloads() {
        api.node.audit.record_viewing(&access.actor, &app.id, Some(&record.progress.event_id)).await?;
        event = history.event_of(&record).await?;
        if event.is_none() && !record.is_erased {
            // The history stays readable while the broker is away.
            let letter = dead_letters::of_delivery(&api, &access, &record).await.ok().flatten();
            event = letter.and_then(|open| open.letter.content.event);
        }
    }
    let is_fixed = webhook.is_none_or(|webhook| webhook.fixed);
    let attempts = attempt::views(&api, &access, &record.attempts, event.as_deref(), is_fixed);
    let payload = match attempts.last().and_then(|attempt| attempt.request.as_ref()) {
        Some(request) => request.body.clone(),
        None => webhook.zip(event).and_then(|(webhook, event)| render(&api, app, webhook, &event, &record)),
    };
    let mut view = DeliveryView::new(&record, webhook.is_some_and(Webhook::is_held), access.sight);
    (view.attempts, view.payload, view.payload_erased) = (Some(attempts), payload, record.is_erased);
    Ok(Json(view))
}

/// The body of a delivery that has no recorded request: either it has had no attempt, or version 0.1.0 made that.
/// Such an attempt's body can be rendered again only if the webhook has not been changed since.
fn render(api: &Api, app: &App, webhook: &Webhook, event: &Event, record: &DeliveryRecord) -> Option<String> {
    let now = match record.attempts.last() {
        Some(attempt) => Some(attempt.at).filter(|at| *at >= webhook.updated_at)?,
        None => time::now(),
    };
    let context = Context { event, app_id: &app.id, client_id: &app.client_id, delivery_id: &record.id, now };
    let profile = api.node.settings.profiles.get(&webhook.profile).filter(|_| webhook.template.is_none())?;
    event.text().filter(|_| profile.has_bare_body()).or_else(|| Some(profile.render_body(&context)))
}
