//! Frees a line whose head has no message any more.
//!
//! That happens if Redis goes back to an earlier state and so forgets that the head has ended, or if someone purges
//! a queue. Nothing can prove that a message does not exist. So a head counts as lost once it has been due for four
//! laps, during which nobody attempted it, the services were up, and no queue that could hold it had anything waiting.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hookladder_amqp::names::IntakeQueue;
use hookladder_node::ServiceError;
use hookladder_queues::rungs::LAP;
use hookladder_store::backlogs::{Borrower, Part};
use hookladder_store::lines::IdleHead;
use hookladder_telemetry::metrics::METRICS;

use crate::context::Dispatcher;

const LOOK_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct LostHeads {
    /// How many looks in a row have found each of them idle.
    suspects: HashMap<IdleHead, u32>,
    looked_at: Option<Instant>,
}

impl LostHeads {
    /// Call it when something else could explain why a head is idle.
    pub fn forget_suspects(&mut self) {
        self.suspects.clear();
    }

    /// Call it only if the reader of `borrower` has started every head that is in its queue.
    pub async fn look(&mut self, dispatcher: &Dispatcher, borrower: &Borrower) -> Result<(), ServiceError> {
        if self.looked_at.is_some_and(|at| at.elapsed() < LOOK_INTERVAL) {
            return Ok(());
        }
        self.looked_at = Some(Instant::now());
        let (node, Borrower { app_id, webhook_id, .. }) = (&dispatcher.node, borrower);
        // A part that has a queue has a reader, which knows better.
        let is_mine_to_judge = |part: &Part| {
            *part == borrower.part
                || !dispatcher.pool.has_queue(&Borrower { part: *part, ..borrower.clone() })
        };
        let parts = Vec::from_iter(Part::all().filter(|part| part.is_ordered()).filter(is_mine_to_judge));
        let idle = node.store.idle_heads(app_id, webhook_id, &parts).await?;

        let before = std::mem::take(&mut self.suspects);
        if idle.is_empty() || may_be_queued(dispatcher, app_id).await? {
            return Ok(());
        }
        let time_until_lost = node.topology.rungs.next(LAP).max(LAP) * 4;
        for head in idle {
            let looks = before.get(&head).map_or(0, |looks| looks + 1);
            if LOOK_INTERVAL * looks < time_until_lost {
                self.suspects.insert(head, looks);
            } else if node.store.dissolve_line(app_id, webhook_id, &head).await? {
                METRICS.order_resets.inc();
                tracing::warn!(
                    app_id,
                    webhook_id,
                    "an ordering key's first delivery no longer exists; the others are sent in any order"
                );
            }
        }
        Ok(())
    }
}

/// Whether a queue through which the app's deliveries pass has messages that nobody has taken.
async fn may_be_queued(dispatcher: &Dispatcher, app_id: &str) -> Result<bool, ServiceError> {
    let names = &dispatcher.node.topology.namespace;
    for queue in [names.due(), names.retries(), names.intake(IntakeQueue::ordered_for(app_id))] {
        if dispatcher.node.routes.depth(queue).await? > Some(0) {
            return Ok(true);
        }
    }
    Ok(false)
}
