//! Sending again: one delivery, or many as a job for the retrier.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use hookladder_shared::archive::Selector;
use hookladder_shared::ids;
use hookladder_shared::message::{Delivery, Reason};
use hookladder_shared::model::Invalid;
use hookladder_shared::model::job::Job;
use hookladder_shared::model::token::Scope;
use hookladder_shared::store::jobs::MAX_ACTIVE;
use hookladder_shared::time::{self, Moment};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::dead_letters::{self, Filter};
use super::deliveries::DeliveryView;
use super::publish::TimeSchema;
use super::webhooks;
use crate::auth::{Access, Caller, Writing};
use crate::input::{Body, Id, Params};
use crate::problem::{Code, Problem, Result};
use crate::{Api, State};

/// Anything sent to an inactive webhook would only become a dead letter.
async fn require_active(api: &Api, app_id: &str, webhook_id: &str) -> Result<()> {
    match webhooks::find(api, app_id, webhook_id).await?.value.is_active {
        true => Ok(()),
        false => Err(Code::NotReplayable.because("the webhook is not active; set `is_active` first")),
    }
}

/// Send a delivery again
///
/// The ids stay the same and the schedule starts afresh. It resolves the delivery's dead letter, if
/// there is one; otherwise the event must still be in the app's log.
#[utoipa::path(post, path = "/apps/{app}/deliveries/{id}/retry", tag = "Deliveries", responses((status = 202, body = DeliveryView)))]
pub async fn retry_delivery(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
) -> Result<(StatusCode, Json<DeliveryView>)> {
    let node = &api.node;
    let record = node.store.delivery(&app.id, &id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
    let (standing, accepted) = (&record.standing, (StatusCode::ACCEPTED, Json((&record).into())));
    require_active(&api, &app.id, &standing.webhook_id).await?;
    if let Some((_, letter_id)) = &standing.dead_letter
        && let Some((offset, letter)) = api.archive.find(letter_id).await?
    {
        dead_letters::replay(&api, offset, &letter).await?;
        return Ok(accepted);
    }
    let event = node.store.logged_event(&app.id, standing.sequence, &standing.event_id).await?;
    let event = event.ok_or_else(|| Code::NotReplayable.because("the event has left the app's log"))?;
    let delivery = Delivery {
        generation: ids::generate("r"),
        sequence: standing.sequence,
        ..Delivery::new(&app.id, app.created_at, &standing.webhook_id, Arc::new(event))
    };
    api.archive.publisher.publish([delivery.route(&node.topology, delivery.due_at)]).await?;
    Ok(accepted)
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReplayStatus {
    Queued,
    Running,
    /// Everything has been queued for delivery, which may itself take longer.
    Completed,
}

#[derive(Serialize, ToSchema)]
pub struct TimeRange {
    since: Option<i64>,
    until: i64,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Replay)]
pub struct ReplayView {
    id: String,
    status: ReplayStatus,
    app_id: Option<String>,
    webhook_id: Option<String>,
    /// From 0 to 1.
    progress: f64,
    /// Deliveries and events queued so far.
    replayed: u64,
    /// Dead letters left alone because they name no app.
    skipped: u64,
    /// The part of the range that the event log no longer held.
    missing: Option<TimeRange>,
    created_at: i64,
    finished_at: Option<i64>,
}

impl From<Job> for ReplayView {
    fn from(job: Job) -> Self {
        let since = job.selector.since.map(time::seconds);
        Self {
            status: match (job.finished_at, job.archive) {
                (Some(_), _) => ReplayStatus::Completed,
                (None, Some(_)) => ReplayStatus::Running,
                (None, None) => ReplayStatus::Queued,
            },
            progress: job.progress(),
            id: job.id,
            app_id: job.selector.app,
            webhook_id: job.selector.webhook,
            replayed: job.replayed,
            skipped: job.skipped,
            missing: job.missing_until.map(|until| TimeRange { since, until: time::seconds(until) }),
            created_at: time::seconds(job.created_at),
            finished_at: job.finished_at.map(time::seconds),
        }
    }
}

async fn start(
    api: &Api,
    selector: Selector,
    range: [Option<Moment>; 2],
    missed_too: bool,
) -> Result<(StatusCode, Json<ReplayView>)> {
    let [since, until] = range.map(|moment| moment.map(|Moment(at)| at.as_millisecond()));
    Invalid::unless(
        since.zip(until).is_none_or(|(since, until)| since <= until),
        "until",
        "must not be before `since`",
    )?;
    let job = Job::new(Selector { since, until, ..selector }, missed_too, time::now());
    if !api.node.store.add_job(&job).await? {
        return Err(Code::TooManyRequests
            .because(format!("{MAX_ACTIVE} replays are unfinished; is a retrier running?")));
    }
    Ok((StatusCode::ACCEPTED, Json(job.into())))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookReplay {
    #[schema(value_type = Option<TimeSchema>)]
    since: Option<Moment>,
    #[schema(value_type = Option<TimeSchema>)]
    until: Option<Moment>,
    /// True by default. False also sends the logged events from while the webhook was inactive or
    /// did not exist yet.
    only_failed: Option<bool>,
}

/// Replay what a webhook failed to get
#[utoipa::path(
    post, path = "/apps/{app}/webhooks/{id}/replay", tag = "Replays", request_body = Option<WebhookReplay>,
    responses((status = 202, body = ReplayView))
)]
pub async fn replay_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
    Body(replay): Body<WebhookReplay>,
) -> Result<(StatusCode, Json<ReplayView>)> {
    require_active(&api, &app.id, &id).await?;
    let selector = Selector { app: Some(app.id), webhook: Some(id), ..Selector::default() };
    start(&api, selector, [replay.since, replay.until], replay.only_failed == Some(false)).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BulkReplay {
    app: Option<String>,
    webhook: Option<String>,
    reason: Option<Reason>,
    #[schema(value_type = Option<TimeSchema>)]
    since: Option<Moment>,
    #[schema(value_type = Option<TimeSchema>)]
    until: Option<Moment>,
}

/// Replay dead letters in bulk
///
/// The filters may be in the body or in the query. With none, it replays all that the token can see.
#[utoipa::path(
    post, path = "/dead-letters/replay", tag = "Replays", params(Filter), request_body = Option<BulkReplay>,
    responses((status = 202, body = ReplayView))
)]
pub async fn replay_dead_letters(
    api: State,
    caller: Caller,
    Params(query): Params<Filter>,
    request: Request,
) -> Result<(StatusCode, Json<ReplayView>)> {
    let own_app = caller.confined_to(Scope::Write)?;
    let Body(body) = Body::<BulkReplay>::from_request(request, &api.0).await?;
    let filter = Filter {
        app: body.app.or(query.app),
        webhook: body.webhook.or(query.webhook),
        reason: body.reason.or(query.reason),
    };
    start(&api, filter.selector(own_app)?, [body.since, body.until], false).await
}

/// Get a replay's progress
#[utoipa::path(get, path = "/replays/{id}", tag = "Replays", responses((status = 200, body = ReplayView)))]
pub async fn get_replay(api: State, caller: Caller, Id(id): Id) -> Result<Json<ReplayView>> {
    let own_app = caller.confined_to(Scope::Read)?;
    let job = api
        .node
        .store
        .job(&id)
        .await?
        .filter(|job| own_app.is_none() || own_app == job.selector.app.as_deref());
    Ok(Json(job.ok_or_else(|| Problem::not_found("replay"))?.into()))
}
