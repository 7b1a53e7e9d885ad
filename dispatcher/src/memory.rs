//! How a dispatcher divides `dispatcher_budget`, the bytes of events that it holds in memory.
//!
//! | Part | Holds | When it is full |
//! |---|---|---|
//! | 1/4 | Unacknowledged messages from all intake queues | The rest stay in their queue |
//! | 1/16 | The same from the queue of retries | The same |
//! | 1/16 | Unacknowledged messages from backlogs | The readers take turns |
//! | 1/2 | Events whose deliveries are under way, and their requests | Deliveries are postponed |
//! | 1/8 | Messages on their way to the broker | The next ones wait before they are written out |
//!
//! An app gets only a share of the last three.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, Weak};

use hookladder_model::message::Delivery;
use hookladder_runtime::lock;
use hookladder_runtime::shares::{FairSemaphore, Permits, Quota, Reservation};
use hookladder_shared::Event;

use crate::backlog::room::Rooms;

/// Large messages of one app then go to the broker one at a time, and others' confirms do not wait
/// behind them. It is still room for hundreds of usual ones.
const PUBLISHING_BYTES_PER_APP: usize = 1 << 20;

type Payloads = Mutex<HashMap<u64, Weak<Payload>>>;

pub struct Memory {
    pub intake_bytes: usize,
    pub retries_bytes: usize,
    pub backlogs: Rooms,
    under_way: Quota,
    publishing: FairSemaphore,
    /// By a hash of the app and the event's id.
    payloads: Arc<Payloads>,
    hasher: RandomState,
}

/// An event that has room in memory, for as long as any delivery holds this.
pub struct Payload {
    pub event: Arc<Event>,
    key: u64,
    payloads: Arc<Payloads>,
    _room: Reservation,
}

impl Memory {
    pub fn new(budget: usize) -> Self {
        Self {
            intake_bytes: budget / 4,
            retries_bytes: budget / 16,
            backlogs: Rooms::new(budget / 16),
            under_way: Quota::new(budget / 2, budget / 2),
            publishing: FairSemaphore::new(budget / 8, PUBLISHING_BYTES_PER_APP.min(budget / 16)),
            payloads: Arc::default(),
            hasher: RandomState::new(),
        }
    }

    /// Makes room for `event`, unless its app has used its share. Each retry brings a copy of its
    /// event, so where an equal one is in memory already, that one is returned instead.
    pub fn keep(&self, app_id: &str, event: &Arc<Event>) -> Option<Arc<Payload>> {
        let key = self.hasher.hash_one((app_id, event.key()));
        let known = lock(&self.payloads).get(&key).and_then(Weak::upgrade);
        if let Some(known) = known.filter(|known| known.event.to_json() == event.to_json()) {
            return Some(known);
        }
        let _room = self.under_way.try_reserve(app_id, event.size())?;
        let payload = Arc::new(Payload { event: event.clone(), key, payloads: self.payloads.clone(), _room });
        lock(&self.payloads).insert(key, Arc::downgrade(&payload));
        Some(payload)
    }

    /// Makes room for the `bytes` that a request has apart from its event.
    pub fn room_for_request(&self, app_id: &str, bytes: usize) -> Option<Reservation> {
        self.under_way.try_reserve(app_id, bytes)
    }

    /// Waits until a message with `delivery`'s event may be written out and published.
    pub async fn room_to_publish(&self, delivery: &Delivery) -> Permits {
        self.publishing.acquire(&delivery.app_id, delivery.event.size()).await
    }
}

impl Drop for Payload {
    fn drop(&mut self) {
        let mut payloads = lock(&self.payloads);
        // Another event with the same id may have taken the entry.
        if payloads.get(&self.key).is_some_and(|entry| entry.strong_count() == 0) {
            payloads.remove(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event(id: &str, letter: &str) -> Arc<Event> {
        Arc::new(Event::new("a", &letter.repeat(100_000)).unwrap().with_id(id))
    }

    #[test]
    fn equal_events_share_their_room_and_others_do_not() {
        // One app gets three quarters of half of this, which is room for three of these events.
        let memory = Memory::new(1_000_000);
        let copies = Vec::from_iter((0..10).map(|_| memory.keep("acme", &event("one", "x")).unwrap()));
        assert!(copies.iter().all(|copy| Arc::ptr_eq(copy, &copies[0])));

        let others = [event("one", "y"), event("two", "x")].map(|event| memory.keep("acme", &event).unwrap());
        assert!(others[0].event.data().contains('y'));
        assert!(memory.keep("acme", &event("three", "x")).is_none());
        assert!(memory.keep("other", &event("three", "x")).is_some());
        drop((copies, others));
        assert!(lock(&memory.payloads).is_empty() && memory.under_way.reserved() == 0);
    }
}
