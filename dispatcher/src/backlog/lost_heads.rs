//! Frees deliveries that wait in an ordered backlog for something that will never happen.
//!
//! That comes about if Redis goes back to an earlier state, or if someone purges a queue. It takes two forms:
//!
//! - **A lost head** is first in its line, and has no message any more. Nothing can prove that a message does not
//!   exist. So a head counts as lost once it has been due and idle for `order_reset_after`, counting only the
//!   time during which its message would have come through. Its line is then let go.
//! - **A stray** is a message that is in no line. Redis would never send the reader looking for it.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::ServiceError;
use hookladder_queues::rungs::LAP;
use hookladder_runtime::intervals::SURVEY;
use hookladder_store::backlogs::{Borrower, Loan, Part};
use hookladder_store::lines::{IdleHead, Place};
use hookladder_telemetry::metrics::METRICS;

use super::hand::Hand;
use crate::context::Dispatcher;

/// A search that has missed a head is repeated after one look, and one more for each this many waiting messages.
const MESSAGES_PER_SKIPPED_LOOK: u32 = 10_000;

#[derive(Default)]
pub struct LostHeads {
    /// How many earlier looks have found each of them idle.
    suspects: HashMap<IdleHead, u32>,
    strays: StrayCounts,
    looked_at: Option<Instant>,
    looks_since_search: u32,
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
    pub async fn look<M>(
        &mut self,
        dispatcher: &Dispatcher,
        loan: &Loan,
        hand: &mut Hand<M>,
    ) -> Result<(), ServiceError> {
        if self.looked_at.is_some_and(|at| at.elapsed() < SURVEY) {
            return Ok(());
        }
        self.looked_at = Some(Instant::now());
        self.looks_since_search = if hand.is_searching() { 0 } else { self.looks_since_search + 1 };
        let has_rested = self.looks_since_search > loan.status.waiting / MESSAGES_PER_SKIPPED_LOOK;
        let has_let_go = self.let_go_of_lost_heads(dispatcher, &loan.borrower, hand.missed()).await?;
        let has_new_strays = self.has_new_strays(dispatcher, &loan.borrower).await?;
        // A head can be in this queue unknown to Redis, if a reader took it before its publisher had said so, and then died.
        let has_new_suspect = self.suspects.iter().any(|(head, looks)| head.part.is_none() && *looks == 1);
        if has_let_go || has_new_strays || has_new_suspect || (has_rested && !hand.missed().is_empty()) {
            hand.look_through_queue();
        }
        Ok(())
    }

    /// Of the heads in the reader's own queue, only those that it has `missed` can be lost. Returns whether any was.
    async fn let_go_of_lost_heads(
        &mut self,
        dispatcher: &Dispatcher,
        borrower: &Borrower,
        missed: &BTreeSet<Place>,
    ) -> Result<bool, ServiceError> {
        let (node, Borrower { app_id, webhook_id, .. }) = (&dispatcher.node, borrower);
        // A part that has a queue has a reader, which knows better.
        let is_mine_to_judge = |part: &Part| {
            *part == borrower.part
                || !dispatcher.pool.has_queue(&Borrower { part: *part, ..borrower.clone() })
        };
        let parts = Vec::from_iter(Part::all().filter(|part| part.is_ordered()).filter(is_mine_to_judge));
        let mut idle = node.store.lines().idle_heads(app_id, webhook_id, &parts).await?;
        idle.retain(|head| head.part != Some(borrower.part) || missed.contains(&head.place));
        if !idle.is_empty() && !would_have_come_through(dispatcher, app_id).await? {
            return Ok(false);
        }
        let time_until_lost = node.settings.order_reset_after + node.topology.rungs.next(LAP);
        let (before, mut has_let_go) = (std::mem::take(&mut self.suspects), false);
        for head in idle {
            let looks = before.get(&head).map_or(0, |looks| looks + 1);
            if SURVEY * looks < time_until_lost {
                self.suspects.insert(head, looks);
            } else if node.store.lines().dissolve(app_id, webhook_id, &head).await? {
                has_let_go = true;
                METRICS.order_resets.inc();
                tracing::warn!(
                    app_id,
                    webhook_id,
                    "an ordering key's first delivery no longer exists; the others are sent in any order"
                );
            }
        }
        Ok(has_let_go)
    }

    /// Whether messages have outnumbered deliveries on two looks in a row. Copies of a waiting message also
    /// make a surplus, and survive a search. So this is true again only if the surplus grows.
    async fn has_new_strays(
        &mut self,
        dispatcher: &Dispatcher,
        borrower: &Borrower,
    ) -> Result<bool, ServiceError> {
        let (store, Borrower { app_id, webhook_id, .. }) = (&dispatcher.node.store, borrower);
        let loans = store.backlogs().of_webhook(app_id, webhook_id).await?;
        let messages: u64 = loans
            .iter()
            .filter(|loan| loan.borrower.part.is_ordered())
            .map(|loan| u64::from(loan.status.waiting))
            .sum();
        let in_lines = store.lines().count_waiting(app_id, webhook_id).await?;
        // The messages were counted at some time since the last look.
        let before = self.strays;
        let surplus = messages.saturating_sub(in_lines.max(before.in_lines));
        self.strays = StrayCounts { in_lines, surplus, lasting_surplus: surplus.min(before.surplus) };
        Ok(self.strays.lasting_surplus > before.lasting_surplus)
    }
}

/// Whether the broker takes messages, and no queue through which the app's deliveries pass has any waiting.
async fn would_have_come_through(dispatcher: &Dispatcher, app_id: &str) -> Result<bool, ServiceError> {
    let names = &dispatcher.node.topology.namespace;
    let loans = dispatcher.node.store.lanes().sync(&[], &[]).await?;
    let lane = loans.get(app_id).map(|loan| names.intake(IntakeQueue::Lane(loan.lane)));
    // An event on its way to a lane ends up in a shared queue if the lane has just been unbound.
    let mut intake = dispatcher.node.topology.intake_queues().borrow().clone();
    intake.retain(|queue| queue.is_shared() || *queue == IntakeQueue::Parked);
    intake.insert(IntakeQueue::ordered_for(app_id));
    let intake = Vec::from_iter(intake.into_iter().map(|queue| names.intake(queue)).chain(lane));
    for queue in [names.due(), names.retries()].into_iter().chain(intake) {
        if dispatcher.node.routes.depth(queue).await? > Some(0) {
            return Ok(false);
        }
    }
    // A publish to nowhere shows that the broker confirms. In an alarm it does not, and a retrier may hold the head.
    let probe = Outgoing { optional: true, ..Outgoing::to_queue(Default::default(), Vec::new()) };
    dispatcher.publisher.publish([probe]).await?;
    Ok(true)
}
