//! Handles a batch from a plain backlog: first in, first out.

use hookladder_queues::backlog::Batch;

use super::batch::{Remainder, Starter, next_batch_size};
use super::turns::{Decision, Turns};

/// Starts the deliveries one after another, until one has to wait.
pub async fn start_deliveries(turns: &mut Turns, starter: Starter, batch: Batch) -> Remainder {
    let (count, started_at) = (batch.count(), starter.started_at);
    let (mut messages, mut put_back, mut front) = (batch.messages.into_iter(), batch.overflow, None);
    while starter.may_start_more()
        && let Some((body, receipt)) = messages.next()
    {
        let Some((delivery, receipt)) = starter.decode(body, receipt) else { continue };
        // The message that is first in the queue after this batch is this one or a later one. So it is not worth
        // taking until this one could go.
        let waiter = *front.insert(turns.waiter_of(&delivery));
        match turns.take(waiter, messages.len() + 1).await {
            Decision::Granted(slot) if starter.may_start_more() => starter.start(delivery, slot, receipt, ()),
            Decision::Elsewhere => starter.reroute(delivery, receipt),
            Decision::Granted(_) | Decision::NotYet => {
                put_back.push(receipt);
                break;
            }
        }
    }
    put_back.extend(messages.map(|(_, receipt)| receipt));
    put_back.extend(starter.finish().await);
    let consumed = count - put_back.len();
    Remainder {
        next_batch_size: next_batch_size(consumed, put_back.is_empty(), started_at.elapsed()),
        is_stuck: consumed == 0 && front.is_some_and(|front| turns.wait_of(front).is_zero()),
        put_back,
        front,
    }
}
