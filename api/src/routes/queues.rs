//! How much waits in RabbitMQ.

use std::sync::atomic::Ordering::Relaxed;

use axum::Json;
use hookladder_runtime::intervals::SURVEY;
use hookladder_shared::time;
use hookladder_telemetry::metrics::METRICS;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Observing, Operator};
use crate::problem::Result;
use crate::state::State;

#[derive(Serialize, ToSchema)]
pub struct Queue {
    /// Without the namespace.
    name: String,
    messages: i64,
}

#[derive(Serialize, ToSchema)]
pub struct BacklogTotals {
    /// How many queues webhooks have borrowed.
    queues: usize,
    deliveries: u64,
}

#[derive(Serialize, ToSchema)]
pub struct QueueList {
    queues: Vec<Queue>,
    backlogs: BacklogTotals,
    /// When this node last counted them all.
    counted_at: Option<i64>,
    /// Whether it has failed to count them since.
    stale: bool,
}

/// List the queues and rungs, with their depths
#[utoipa::path(get, path = "/queues", tag = "Operations", responses((status = 200, body = QueueList)))]
pub async fn list_queues(api: State, _: Operator<Observing>) -> Result<Json<QueueList>> {
    let (topology, counted_at) = (&api.node.topology, api.node.queues_counted_at.load(Relaxed));
    let queues = topology.queues().into_iter().map(|queue| {
        let name = topology.short_name(queue.as_str()).to_owned();
        Queue { messages: METRICS.queue_depth.with_label_values(&[&name]).get(), name }
    });
    let loans = api.node.store.backlogs().loans().await?;
    let deliveries = loans.iter().map(|loan| u64::from(loan.status.waiting)).sum();
    Ok(Json(QueueList {
        queues: queues.collect(),
        backlogs: BacklogTotals { queues: loans.len(), deliveries },
        counted_at: (counted_at > 0).then(|| time::seconds(counted_at)),
        stale: time::between(counted_at, time::now()) > 2 * SURVEY,
    }))
}
