//! Sending many deliveries again, as a job for the retrier.

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::future::try_join_all;
use hookladder_model::Invalid;
use hookladder_model::app::App;
use hookladder_model::audit::{Action, Actor};
use hookladder_model::delivery::Status;
use hookladder_model::job::Job;
use hookladder_model::message::Reason;
use hookladder_model::token::Right;
use hookladder_shared::time;
use hookladder_shared::time::Moment;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::publish::TimeSchema;
use crate::auth::{Access, Caller, Retrying};
use crate::idempotency::NewId;
use crate::input::{Body, refuse_input};
use crate::operations::dead_letters::Filter;
use crate::operations::replays::{self, Narrowing, ReplayCount};
use crate::paging::Page;
use crate::params::{Id, Params, given};
use crate::problem::{Problem, Result};
use crate::state::{Api, State};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReplayStatus {
    Queued,
    Running,
    /// Everything has been queued for delivery, which may itself take longer.
    Completed,
    /// What it had queued by then is still delivered.
    Cancelled,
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
    /// Those left alone because they name no app, their webhook is gone or inactive, or their payloads are erased or no longer kept.
    skipped: u64,
    /// The part of the range that the event log no longer held.
    missing: Option<TimeRange>,
    /// Says in words what `missing` means; `null` if the whole range was covered.
    warning: Option<String>,
    created_at: i64,
    finished_at: Option<i64>,
}

impl From<Job> for ReplayView {
    fn from(job: Job) -> Self {
        let since = job.selector.since.map(time::seconds);
        Self {
            status: match (job.cancelled_at, job.finished_at, job.archive) {
                (Some(_), ..) => ReplayStatus::Cancelled,
                (None, Some(_), _) => ReplayStatus::Completed,
                (None, None, Some(_)) => ReplayStatus::Running,
                (None, None, None) => ReplayStatus::Queued,
            },
            progress: job.progress(),
            id: job.id,
            app_id: job.selector.app,
            webhook_id: job.selector.webhook,
            replayed: job.replayed + job.under_way,
            skipped: job.skipped,
            missing: job.missing_until.map(|until| TimeRange { since, until: time::seconds(until) }),
            warning: job.missing_until.map(|until| {
                let until = time::timestamp(time::seconds(until) * 1000);
                format!("events from before {until} are no longer in the event log, so any that the webhook missed then were not sent")
            }),
            created_at: time::seconds(job.created_at),
            finished_at: job.finished_at.or(job.cancelled_at).map(time::seconds),
        }
    }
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
    /// Also sends the deliveries with these statuses that the webhook's history holds. `pending` means those that wait for a retry.
    also: Option<Vec<ReplayAlso>>,
    /// An event's type, or a pattern such as `order.*`.
    #[serde(rename = "type")]
    event_type: Option<String>,
    /// Only counts what would be sent.
    dry_run: Option<bool>,
}

#[derive(Deserialize, PartialEq, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReplayAlso {
    Pending,
    Succeeded,
}

async fn start_or_count(api: &Api, actor: &Actor, job: Job, dry_run: Option<bool>) -> Result<Response> {
    Ok(match dry_run {
        Some(true) => Json(replays::count(api, job).await?).into_response(),
        _ => (StatusCode::ACCEPTED, Json(ReplayView::from(replays::start(api, actor, job).await?)))
            .into_response(),
    })
}

/// Replay what a webhook failed to get
#[utoipa::path(
    post, path = "/apps/{app}/webhooks/{id}/replay", tag = "Replays", request_body = Option<WebhookReplay>,
    responses((status = 202, body = ReplayView), (status = 200, description = "For a dry run", body = ReplayCount))
)]
pub async fn replay_webhook(
    api: State,
    access: Access<Retrying>,
    Id(id): Id,
    new_id: NewId,
    Body(replay): Body<WebhookReplay>,
) -> Result<Response> {
    let WebhookReplay { since, until, only_failed, also, event_type, dry_run } = replay;
    let job =
        replays::plan_for_webhook(&api, &access, &id, new_id, Narrowing { since, until, event_type }).await?;
    let statuses = [(ReplayAlso::Pending, Status::Pending), (ReplayAlso::Succeeded, Status::Succeeded)];
    let wanted = statuses.into_iter().filter(|(name, _)| also.iter().flatten().any(|asked| asked == name));
    let job = Job {
        missed_too: only_failed == Some(false),
        also: wanted.map(|(_, status)| status).collect(),
        ..job
    };
    start_or_count(&api, &access.actor, job, dry_run).await
}

#[derive(Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct BulkReplay {
    /// An app token always has its own.
    app: Option<String>,
    webhook: Option<String>,
    #[param(inline)]
    reason: Option<Reason>,
    #[schema(value_type = Option<TimeSchema>)]
    #[param(value_type = Option<TimeSchema>)]
    since: Option<Moment>,
    #[schema(value_type = Option<TimeSchema>)]
    #[param(value_type = Option<TimeSchema>)]
    until: Option<Moment>,
    /// An event's type, or a pattern such as `order.*`.
    #[serde(rename = "type")]
    event_type: Option<String>,
    /// Only counts what would be sent.
    dry_run: Option<bool>,
}

/// The value that the body or the query gives. Where both give one, they must agree.
fn either<T: PartialEq>(field: &'static str, body: Option<T>, query: Option<T>) -> Result<Option<T>> {
    let agree = body.is_none() || query.is_none() || body == query;
    Invalid::unless(agree, field, "is not the same in the body and in the query")?;
    Ok(body.or(query))
}

/// Replay dead letters in bulk
///
/// The filters may be in the body or in the query. With none, it replays all that the token can see.
#[utoipa::path(
    post, path = "/dead-letters/replay", tag = "Replays", params(BulkReplay), request_body = Option<BulkReplay>,
    responses((status = 202, body = ReplayView), (status = 200, description = "For a dry run", body = ReplayCount))
)]
pub async fn replay_dead_letters(
    api: State,
    caller: Caller,
    query: Result<Params<BulkReplay>>,
    new_id: NewId,
    request: Request,
) -> Result<Response> {
    let own_app = caller.own_app(&api, Right::Retry).await?;
    let Params(query) = query?;
    let Body(body) = Body::<BulkReplay>::from_request(request, &api.0).await?;
    let filter = Filter {
        app: either("app", body.app, query.app)?,
        webhook: either("webhook", body.webhook, query.webhook)?,
        reason: either("reason", body.reason, query.reason)?,
    };
    let narrowing = Narrowing {
        since: either("since", body.since, query.since)?,
        until: either("until", body.until, query.until)?,
        event_type: either("type", body.event_type, query.event_type)?,
    };
    let job = replays::plan(new_id, filter.selector(own_app.as_ref())?, narrowing)?;
    start_or_count(&api, &caller.actor(), job, either("dry_run", body.dry_run, query.dry_run)?).await
}

/// An app's token finds only the jobs for that app, and none from before the app had its id.
fn is_visible(job: &Job, own_app: Option<&App>) -> bool {
    own_app.is_none_or(|app| job.selector.app.as_ref() == Some(&app.id) && job.created_at >= app.created_at)
}

async fn find(api: &Api, caller: &Caller, right: Right, id: &str) -> Result<Job> {
    let own_app = caller.own_app(api, right).await?;
    let job = api.node.store.jobs().get(id).await?;
    job.filter(|job| is_visible(job, own_app.as_ref())).ok_or_else(|| Problem::not_found("replay"))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OfApp {
    /// An app token always has its own.
    app: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct ReplayPage {
    replays: Vec<ReplayView>,
    next_cursor: Option<String>,
}

/// List replays
///
/// It has the newest 1,000, each until a week after its end.
#[utoipa::path(get, path = "/replays", tag = "Replays", params(OfApp, Page), responses((status = 200, body = ReplayPage)))]
pub async fn list_replays(
    api: State,
    caller: Caller,
    Params(OfApp { app }): Params<OfApp>,
    Params(page): Params<Page>,
) -> Result<Json<ReplayPage>> {
    let (own_app, jobs) = (caller.own_app(&api, Right::Observe).await?, api.node.store.jobs());
    let filter = Filter { app: given(&app).map(str::to_owned), ..Filter::default() };
    let mut recent = jobs.recent(filter.selector(own_app.as_ref())?.app.as_deref()).await?;
    let next_cursor = page.select(&mut recent, |(id, started_at)| (*started_at, id))?;
    let found = try_join_all(recent.iter().map(|(id, _)| jobs.get(id))).await?.into_iter().flatten();
    let replays = Vec::from_iter(found.filter(|job| is_visible(job, own_app.as_ref())).map(ReplayView::from));
    Ok(Json(ReplayPage { replays, next_cursor }))
}

/// Get a replay's progress
#[utoipa::path(get, path = "/replays/{id}", tag = "Replays", responses((status = 200, body = ReplayView)))]
pub async fn get_replay(api: State, caller: Caller, Id(id): Id) -> Result<Json<ReplayView>> {
    Ok(Json(find(&api, &caller, Right::Observe, &id).await?.into()))
}

/// Cancel a replay
///
/// It stops after the batch that is under way, and the dead letters that it has not reached stay open.
/// A replay that has ended stays as it is.
#[utoipa::path(delete, path = "/replays/{id}", tag = "Replays", responses((status = 204, description = "It has ended")))]
pub async fn cancel_replay(api: State, caller: Caller, Id(id): Id, request: Request) -> Result<StatusCode> {
    let job = find(&api, &caller, Right::Retry, &id).await?;
    refuse_input(&api, request).await?;
    api.node.store.jobs().cancel(&id).await?;
    if job.finished_at.or(job.cancelled_at).is_none() {
        api.node
            .audit
            .record(Action::new(&caller.actor(), "replay.cancelled", job.selector.app.as_deref(), &id))
            .await;
    }
    Ok(StatusCode::NO_CONTENT)
}
