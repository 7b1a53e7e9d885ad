//! Frees deliveries that wait in an ordered backlog for something that will never happen.
//!
//! That comes about if Redis goes back to an earlier state, or if someone purges a queue. It takes two forms:
//!
//! - **A lost head** is first in its line, and has no message any more. Nothing can prove that a message does not
//!   exist. So a head counts as lost once it has been due and idle for `order_reset_after`, counting only the
//!   time during which its message would have come through. Its line is then let go.
//! - **A stray** is a message that is in no line. Redis would never send the reader looking for it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Outgoing;
use hookladder_node::ServiceError;
use hookladder_queues::rungs::LAP;
use hookladder_store::backlogs::{Borrower, Part};
use hookladder_store::lines::IdleHead;
use hookladder_telemetry::metrics::METRICS;

use crate::context::Dispatcher;

const LOOK_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct LostHeads {
    /// How many earlier looks have found each of them idle.
    suspects: HashMap<IdleHead, u32>,
    strays: StrayCounts,
    looked_at: Option<Instant>,
}

/// What the last look found.
#[derive(Clone, Copy, Default)]
struct StrayCounts {
    /// The deliveries that wait in the webhook's lines.
    in_lines: u64,
    /// How many more messages than that its ordered backlogs hold.
    surplus: u64,
    /// The part of the surplus that the look before had found too.
    lasting_surplus: u64,
}

impl LostHeads {
    /// Call it only if the reader of `borrower` has started every head that it could find in its queue.
    pub async fn look(&mut self, dispatcher: &Dispatcher, borrower: &Borrower) -> Result<(), ServiceError> {
        if self.looked_at.is_some_and(|at| at.elapsed() < LOOK_INTERVAL) {
            return Ok(());
        }
        self.looked_at = Some(Instant::now());
        self.look_for_lost_heads(dispatcher, borrower).await?;
        self.look_for_strays(dispatcher, borrower).await
    }

    async fn look_for_lost_heads(
        &mut self,
        dispatcher: &Dispatcher,
        borrower: &Borrower,
    ) -> Result<(), ServiceError> {
        let (node, Borrower { app_id, webhook_id, .. }) = (&dispatcher.node, borrower);
        // A part that has a queue has a reader, which knows better.
        let is_mine_to_judge = |part: &Part| {
            *part == borrower.part
                || !dispatcher.pool.has_queue(&Borrower { part: *part, ..borrower.clone() })
        };
        let parts = Vec::from_iter(Part::all().filter(|part| part.is_ordered()).filter(is_mine_to_judge));
        let idle = node.store.idle_heads(app_id, webhook_id, &parts).await?;
        if !idle.is_empty() && !would_have_come_through(dispatcher, app_id).await? {
            return Ok(());
        }
        let time_until_lost = node.settings.order_reset_after + node.topology.rungs.next(LAP);
        let before = std::mem::take(&mut self.suspects);
        for head in idle {
            let looks = before.get(&head).map_or(0, |looks| looks + 1);
            // Between two looks that find a pass marker, the reader has been through its whole queue.
            let is_lost =
                if head.is_pass_marker() { looks > 0 } else { LOOK_INTERVAL * looks >= time_until_lost };
            if !is_lost {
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

    /// Asks for a pass when messages outnumber deliveries on two looks in a row. Copies of a waiting message also
    /// make a surplus, and survive a pass. So it asks again only if the surplus grows.
    async fn look_for_strays(
        &mut self,
        dispatcher: &Dispatcher,
        borrower: &Borrower,
    ) -> Result<(), ServiceError> {
        let (store, Borrower { app_id, webhook_id, part }) = (&dispatcher.node.store, borrower);
        let loans = store.backlog(app_id, webhook_id).await?;
        let messages: u64 = loans
            .iter()
            .filter(|loan| loan.borrower.part.is_ordered())
            .map(|loan| u64::from(loan.status.waiting))
            .sum();
        let in_lines = store.waiting_in_lines(app_id, webhook_id).await?;
        // The messages were counted at some time since the last look.
        let before = self.strays;
        let surplus = messages.saturating_sub(in_lines.max(before.in_lines));
        self.strays = StrayCounts { in_lines, surplus, lasting_surplus: surplus.min(before.surplus) };
        if self.strays.lasting_surplus > before.lasting_surplus {
            store.request_pass(app_id, webhook_id, *part).await?;
        }
        Ok(())
    }
}

/// Whether the broker takes messages, and no queue through which the app's deliveries pass has any waiting.
async fn would_have_come_through(dispatcher: &Dispatcher, app_id: &str) -> Result<bool, ServiceError> {
    let names = &dispatcher.node.topology.namespace;
    for queue in [names.due(), names.retries(), names.intake(IntakeQueue::ordered_for(app_id))] {
        if dispatcher.node.routes.depth(queue).await? > Some(0) {
            return Ok(false);
        }
    }
    // During an alarm, a retrier holds messages that it cannot pass on. No queue has this empty name.
    let probe = Outgoing { optional: true, ..Outgoing::to_queue(Default::default(), Vec::new()) };
    Ok(dispatcher.publisher.publish([probe]).await.is_ok())
}
