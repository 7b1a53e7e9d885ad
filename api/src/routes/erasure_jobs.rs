//! Erasing every payload that names someone.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hookladder_database::erasure::{ErasureJob, Wanted};
use hookladder_history::erasure_jobs;
use hookladder_model::Invalid;
use hookladder_model::audit::Action;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::search_params::{SearchParams, app_id};
use crate::auth::{Managing, Observing, Operator};
use crate::idempotency::NewId;
use crate::input::Body;
use crate::operations::replays::COUNTING_TIME;
use crate::params::{Id, given};
use crate::problem::{Code, Problem, Result};
use crate::state::State;

/// A shorter text is in nearly every payload.
const SHORTEST_TEXT: usize = 3;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewErasure {
    /// All apps, if absent.
    app: Option<String>,
    /// A whole value that the events can be found by, whatever its case. Give this or `q`.
    #[serde(rename = "ref")]
    reference: Option<String>,
    /// Text that is anywhere in them. The job then reads every event.
    q: Option<String>,
    /// Only counts what would be erased.
    dry_run: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ErasureStatus {
    Queued,
    Running,
    Completed,
    /// It has left some of the payloads, and `error` says why.
    Failed,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Erasure)]
pub struct ErasureView {
    id: String,
    app_id: Option<String>,
    status: ErasureStatus,
    /// How many payloads it has erased so far.
    erased: u64,
    error: Option<String>,
    created_at: i64,
    finished_at: Option<i64>,
}

impl From<ErasureJob> for ErasureView {
    fn from(job: ErasureJob) -> Self {
        Self {
            status: match (job.finished_at, &job.error) {
                (Some(_), Some(_)) => ErasureStatus::Failed,
                (Some(_), None) => ErasureStatus::Completed,
                _ if job.has_begun => ErasureStatus::Running,
                _ => ErasureStatus::Queued,
            },
            id: job.id,
            app_id: job.app_id,
            erased: job.erased,
            error: job.error,
            created_at: time::seconds(job.created_at),
            finished_at: job.finished_at.map(time::seconds),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct ErasureCount {
    /// How many payloads the job would erase now.
    count: usize,
    /// False if three seconds were not enough to look at everything, so that there may be more.
    complete: bool,
}

fn wanted(reference: Option<String>, q: Option<String>) -> Result<Wanted> {
    let criteria = SearchParams { reference, q, ..SearchParams::default() }.criteria()?;
    match (criteria.reference, criteria.text) {
        (Some(reference), None) => Ok(Wanted::Reference(reference)),
        (None, Some(text)) if text.len() >= SHORTEST_TEXT => Ok(Wanted::Text(text)),
        (None, Some(_)) => {
            Err(Invalid::new("q", format!("must have at least {SHORTEST_TEXT} characters")).into())
        }
        _ => Err(Code::InvalidRequest.because("give either `ref` or `q`")),
    }
}

/// Erase every payload that matches
///
/// Needs a database. A retrier runs the job, which cannot be undone.
#[utoipa::path(
    post, path = "/erasures", tag = "Events", request_body = NewErasure,
    responses((status = 202, body = ErasureView), (status = 200, description = "For a dry run", body = ErasureCount))
)]
pub async fn start_erasure(
    api: State,
    operator: Operator<Managing>,
    new_id: NewId,
    Body(new): Body<NewErasure>,
) -> Result<Response> {
    let long = api.long_history()?;
    // A blank one must not widen the job to all apps.
    Invalid::unless(new.app.is_some() == given(&new.app).is_some(), "app", "is not an id")?;
    let job = ErasureJob::new(new_id.with_prefix("ers"), app_id(&new.app)?, wanted(new.reference, new.q)?);
    if new.dry_run == Some(true) {
        let (count, complete) = erasure_jobs::count(&api.archive, long, &job, COUNTING_TIME).await?;
        return Ok(Json(ErasureCount { count, complete }).into_response());
    }
    long.database.add_erasure_job(&job).await?;
    // The value names the person, so the trail does not get it.
    api.node
        .audit
        .record(Action::new(&operator.actor, "erasure.started", job.app_id.as_deref(), &job.id))
        .await;
    Ok((StatusCode::ACCEPTED, Json(ErasureView::from(job))).into_response())
}

/// Get an erasure job
#[utoipa::path(get, path = "/erasures/{id}", tag = "Events", responses((status = 200, body = ErasureView)))]
pub async fn get_erasure(api: State, _: Operator<Observing>, Id(id): Id) -> Result<Json<ErasureView>> {
    let job = api.long_history()?.database.erasure_job(&id).await?;
    Ok(Json(job.ok_or_else(|| Problem::not_found("erasure"))?.into()))
}
