//! Sending many deliveries again, as a job for the retrier.

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use hookladder_model::Invalid;
use hookladder_model::audit::Action;
use hookladder_model::job::Job;
use hookladder_model::message::Reason;
use hookladder_model::token::Scope;
use hookladder_shared::time;
use hookladder_shared::time::Moment;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::publish::TimeSchema;
use crate::auth::{Access, Caller, Writing};
use crate::idempotency::NewId;
use crate::input::{Body, refuse_input};
use crate::operations::dead_letters::Filter;
use crate::operations::replays;
use crate::params::{Id, Params};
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
    /// Dead letters left alone because they name no app, their webhook is gone, or their payloads were erased.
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
            replayed: job.replayed,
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
}

/// Replay what a webhook failed to get
#[utoipa::path(
    post, path = "/apps/{app}/webhooks/{id}/replay", tag = "Replays", request_body = Option<WebhookReplay>,
    responses((status = 202, body = ReplayView))
)]
pub async fn replay_webhook(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    new_id: NewId,
    Body(replay): Body<WebhookReplay>,
) -> Result<(StatusCode, Json<ReplayView>)> {
    let (range, missed_too) = ([replay.since, replay.until], replay.only_failed == Some(false));
    let job = replays::start_for_webhook(&api, &access, &id, new_id, range, missed_too).await?;
    Ok((StatusCode::ACCEPTED, Json(job.into())))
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
    responses((status = 202, body = ReplayView))
)]
pub async fn replay_dead_letters(
    api: State,
    caller: Caller,
    query: Result<Params<BulkReplay>>,
    new_id: NewId,
    request: Request,
) -> Result<(StatusCode, Json<ReplayView>)> {
    let own_app = caller.own_app(&api, Scope::Write).await?;
    let Params(query) = query?;
    let Body(body) = Body::<BulkReplay>::from_request(request, &api.0).await?;
    let filter = Filter {
        app: either("app", body.app, query.app)?,
        webhook: either("webhook", body.webhook, query.webhook)?,
        reason: either("reason", body.reason, query.reason)?,
    };
    let range = [either("since", body.since, query.since)?, either("until", body.until, query.until)?];
    let job = replays::start(&api, &caller.actor(), new_id, filter.selector(own_app.as_ref())?, range, false)
        .await?;
    Ok((StatusCode::ACCEPTED, Json(job.into())))
}

/// An app's token finds only the jobs for that app, and none from before the app had its id.
async fn find(api: &Api, caller: &Caller, scope: Scope, id: &str) -> Result<Job> {
    let own_app = caller.own_app(api, scope).await?;
    let is_visible = |job: &Job| {
        own_app
            .as_ref()
            .is_none_or(|app| job.selector.app.as_ref() == Some(&app.id) && job.created_at >= app.created_at)
    };
    api.node.store.jobs().get(id).await?.filter(is_visible).ok_or_else(|| Problem::not_found("replay"))
}

/// Get a replay's progress
#[utoipa::path(get, path = "/replays/{id}", tag = "Replays", responses((status = 200, body = ReplayView)))]
pub async fn get_replay(api: State, caller: Caller, Id(id): Id) -> Result<Json<ReplayView>> {
    Ok(Json(find(&api, &caller, Scope::Read, &id).await?.into()))
}

/// Cancel a replay
///
/// It stops after the batch that is under way, and the dead letters that it has not reached stay open.
/// A replay that has ended stays as it is.
#[utoipa::path(delete, path = "/replays/{id}", tag = "Replays", responses((status = 204, description = "It has ended")))]
pub async fn cancel_replay(api: State, caller: Caller, Id(id): Id, request: Request) -> Result<StatusCode> {
    let job = find(&api, &caller, Scope::Write, &id).await?;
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
