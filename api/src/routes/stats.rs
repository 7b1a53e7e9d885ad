//! Volume, success and latency of the whole installation, over time.

use axum::Json;
use hookladder_model::stats::{self, Counts};
use hookladder_shared::time;
use hookladder_store::stats::{HOURS, MINUTES};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Observing, Operator};
use crate::params::Params;
use crate::problem::Result;
use crate::state::State;

#[derive(Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StatsPeriod {
    Hour,
    #[default]
    Day,
    Week,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StatsParams {
    /// An hour comes in steps of a minute; a day, which is the default, and a week in steps of an hour.
    #[param(inline)]
    period: Option<StatsPeriod>,
}

#[derive(Serialize, ToSchema)]
pub struct StatsStep {
    start: i64,
    /// New events that dispatchers took, without those of the system app.
    events: u64,
    /// Attempts that a receiver accepted.
    succeeded: u64,
    /// All other attempts.
    failed: u64,
    /// The seconds from publishing an event to a receiver accepting it, retries included. This is the median, estimated
    /// from a histogram. `null` if nothing was delivered.
    latency_p50: Option<f64>,
    latency_p95: Option<f64>,
}

impl StatsStep {
    fn new(start: i64, counts: &Counts) -> Self {
        Self {
            start,
            events: counts.get(stats::EVENTS),
            succeeded: counts.get(stats::SUCCEEDED),
            failed: counts.get(stats::FAILED),
            latency_p50: counts.latency(0.5),
            latency_p95: counts.latency(0.95),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Stats {
    /// The whole period.
    total: StatsStep,
    /// Oldest first. The last has not ended yet.
    steps: Vec<StatsStep>,
}

/// Get the volume, success and latency of all apps together
#[utoipa::path(get, path = "/stats", tag = "Operations", params(StatsParams), responses((status = 200, body = Stats)))]
pub async fn get_stats(
    api: State,
    _: Operator<Observing>,
    Params(params): Params<StatsParams>,
) -> Result<Json<Stats>> {
    let (resolution, count) = match params.period.unwrap_or_default() {
        StatsPeriod::Hour => (MINUTES, 60),
        StatsPeriod::Day => (HOURS, 24),
        StatsPeriod::Week => (HOURS, 7 * 24),
    };
    let steps = api.node.store.stats().counts(resolution, count, time::seconds(time::now())).await?;
    let mut total = Counts::default();
    steps.iter().for_each(|(_, counts)| total.add(counts));
    Ok(Json(Stats {
        total: StatsStep::new(steps.first().map_or(0, |(start, _)| *start), &total),
        steps: steps.iter().map(|(start, counts)| StatsStep::new(*start, counts)).collect(),
    }))
}
