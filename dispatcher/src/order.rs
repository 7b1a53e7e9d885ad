//! Lets an ordered delivery go only when it is first in its line.
//!
//! Redis alone decides that (see the store's `lines.rs`). The [`Ticket`]s here only tell a delivery when it is worth
//! asking: once the one before it, if that is in this dispatcher's memory too, has been attempted.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex};

use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_runtime::lock;
use hookladder_store::lines::{FindPosition, Standing};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use crate::context::Dispatcher;
use crate::window::MAX_WAIT_IN_MEMORY;

/// The newest ticket of each line, by a hash of its app, webhook and ordering key.
#[derive(Clone, Default)]
pub struct Tickets {
    newest: Arc<Mutex<HashMap<u64, Newest>>>,
    hasher: RandomState,
}

struct Newest {
    sequence: u64,
    ticket_id: u64,
    is_done: oneshot::Receiver<()>,
}

/// Held by an ordered delivery while it is in memory. Dropping it tells the next delivery in its line.
pub struct Ticket {
    tickets: Tickets,
    line: u64,
    id: u64,
    previous_is_done: Option<oneshot::Receiver<()>>,
    wake_next: Option<oneshot::Sender<()>>,
    /// Whether it has stopped waiting for order. If it is dropped without that, all behind it have to wait too.
    may_wake_next: bool,
}

impl Tickets {
    /// Call it for a line's deliveries in their order. `is_first` says that Redis has just found it first in line.
    pub fn issue(&self, delivery: &Delivery, is_first: bool) -> Ticket {
        let key = delivery.event.ordering_key().unwrap_or_default();
        let line = self.hasher.hash_one((&delivery.app_id, &delivery.webhook_id, key));
        let ((wake_next, is_done), id, sequence) = (oneshot::channel(), rand::random(), delivery.sequence);
        let before = lock(&self.newest).insert(line, Newest { sequence, ticket_id: id, is_done });
        let previous_is_done =
            before.filter(|before| before.sequence <= sequence).map(|before| before.is_done);
        Ticket {
            tickets: self.clone(),
            line,
            id,
            previous_is_done,
            wake_next: Some(wake_next),
            may_wake_next: is_first,
        }
    }
}

impl Ticket {
    /// Waits for the delivery before this one until `deadline` at most. If that has been attempted, or is not in
    /// memory, the answer is that of `ask_redis`.
    async fn standing(&mut self, deadline: Instant, ask_redis: impl Future<Output = Standing>) -> Standing {
        if self.may_wake_next {
            return Standing::First;
        }
        if let Some(predecessor) = self.previous_is_done.take()
            && !matches!(timeout_at(deadline, predecessor).await, Ok(Ok(())))
        {
            return Standing::Behind;
        }
        let standing = ask_redis.await;
        self.may_wake_next = standing != Standing::Behind;
        standing
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let Some(wake_next) = self.wake_next.take().filter(|_| self.may_wake_next) {
            let _ = wake_next.send(());
        }
        let mut newest = lock(&self.tickets.newest);
        if newest.get(&self.line).is_some_and(|newest| newest.ticket_id == self.id) {
            newest.remove(&self.line);
        }
    }
}

/// For an ordered delivery that has not come from a backlog. The error says why it has to be postponed.
pub async fn wait_until_head(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    ticket: &mut Option<Ticket>,
) -> Result<(), WaitReason> {
    let ask_redis = async { Standing::of(dispatcher.positions.submit(FindPosition::of(delivery)).await) };
    let standing = match ticket {
        Some(ticket) => ticket.standing(Instant::now() + MAX_WAIT_IN_MEMORY, ask_redis).await,
        None => ask_redis.await,
    };
    match standing {
        Standing::First => Ok(()),
        Standing::Behind => {
            // Those behind it need not wait while it is published.
            *ticket = None;
            Err(WaitReason::Order)
        }
        // Redis has forgotten it, or another dispatcher has ended it while this one was frozen. It goes through the
        // plain backlog without its number, where a new claim tells which.
        Standing::InNoLine => Err(WaitReason::Concurrency),
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::time::Duration;

    use futures_util::FutureExt;
    use hookladder_shared::Event;

    use super::*;

    fn ticket(tickets: &Tickets, key: &str, sequence: u64) -> Ticket {
        let event = Event::new("a", &1).unwrap().with_ordering_key(key);
        tickets.issue(&Delivery { sequence, ..Delivery::new("acme", 0, "wh", Arc::new(event)) }, false)
    }

    fn soon() -> Instant {
        Instant::now() + Duration::from_secs(1)
    }

    #[tokio::test(start_paused = true)]
    async fn a_delivery_asks_redis_once_its_predecessor_has_been_attempted() {
        let tickets = Tickets::default();
        let [mut first, mut second, mut other] =
            [("a", 1), ("a", 2), ("b", 3)].map(|(key, sequence)| ticket(&tickets, key, sequence));
        for free in [&mut first, &mut other] {
            assert_eq!(free.standing(soon(), ready(Standing::First)).now_or_never(), Some(Standing::First));
        }
        let mut waiting = Box::pin(second.standing(soon(), ready(Standing::First)));
        assert_eq!((&mut waiting).now_or_never(), None);
        drop(first);
        assert_eq!(waiting.await, Standing::First);
        drop((second, other));
        assert!(lock(&tickets.newest).is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn when_one_gives_up_all_behind_it_do_without_asking() {
        let tickets = Tickets::default();
        let [_slow, mut second, mut third] = [1, 2, 3].map(|sequence| ticket(&tickets, "a", sequence));
        assert_eq!(second.standing(soon(), pending()).await, Standing::Behind);
        drop(second);
        assert_eq!(third.standing(soon(), pending()).now_or_never(), Some(Standing::Behind));
    }
}
