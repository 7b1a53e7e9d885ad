//! A webhook's window, and the short line of deliveries that wait for it in memory.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_shared::outage::lock;
use hookladder_shared::shares::{Quota, Reservation};
use hookladder_shared::time::{MINUTE, Millis};
use tokio::sync::oneshot;

use crate::window::{Signal, Window};

/// How often a line is checked for deliveries that had better be parked. It bounds how long a
/// receiver that begins to hang can fill the prefetch window.
const REVIEW: Duration = Duration::from_millis(25);

pub struct Lanes {
    lanes: moka::sync::Cache<u64, Arc<Lane>>,
    hasher: RandomState,
    sockets: Quota,
    most_open: usize,
}

pub struct Lane {
    state: Mutex<State>,
}

struct State {
    window: Window,
    revision: Millis,
    line: VecDeque<(Duration, oneshot::Sender<()>)>,
    reviewed_at: Instant,
}

/// A place in a window.
pub struct Slot(Arc<Lane>);

impl Lanes {
    pub fn new(most_open: usize) -> Self {
        let lanes = moka::sync::Cache::builder().time_to_idle(10 * MINUTE).build();
        Self { lanes, hasher: RandomState::new(), sockets: Quota::new(most_open, most_open), most_open }
    }

    /// The lane of a webhook as it is at `revision`.
    pub fn get(
        &self,
        app_id: &str,
        webhook_id: &str,
        revision: Millis,
        ceiling: usize,
        timeout: Duration,
    ) -> Arc<Lane> {
        let now = Instant::now();
        let lane = self.lanes.get_with(self.hasher.hash_one((app_id, webhook_id)), || {
            let state = State {
                window: Window::new(ceiling, timeout, now),
                revision,
                line: VecDeque::new(),
                reviewed_at: now,
            };
            Arc::new(Lane { state: Mutex::new(state) })
        });
        let mut state = lock(&lane.state);
        // An import into an empty Redis brings back an older one.
        if state.revision != revision {
            state.revision = revision;
            state.window.revise(ceiling, timeout, now);
        }
        drop(state);
        lane
    }

    /// One of the dispatcher's sockets for `slot`, within the app's share. The second half of them is
    /// kept from webhooks that have requests open and are not answering them.
    pub fn socket_for(&self, app_id: &str, slot: &Slot) -> Option<Reservation> {
        let socket = self.sockets.try_reserve(app_id, 1)?;
        let are_plentiful = self.sockets.reserved() <= self.most_open / 2;
        (are_plentiful || slot.0.with(|window, now| window.is_proven(now))).then_some(socket)
    }
}

impl Lane {
    pub fn with<T>(&self, act: impl FnOnce(&mut Window, Instant) -> T) -> T {
        act(&mut lock(&self.state).window, Instant::now())
    }

    /// Takes a place, waiting in line for as long as a turn within `patience` looks likely.
    pub async fn enter(self: &Arc<Self>, patience: Duration) -> Option<Slot> {
        let mut turn = {
            let (mut state, now) = (lock(&self.state), Instant::now());
            if state.line.is_empty() && state.window.try_open(now) {
                return Some(Slot(self.clone()));
            }
            if !state.window.is_worth_waiting(state.line.len() + 1, patience, now) {
                return None;
            }
            let (call, turn) = oneshot::channel();
            state.line.push_back((patience, call));
            turn
        };
        loop {
            match tokio::time::timeout(REVIEW, &mut turn).await {
                Ok(called) => return called.ok().map(|()| Slot(self.clone())),
                Err(_) => lock(&self.state).review(Instant::now()),
            }
        }
    }
}

impl State {
    fn call_next(&mut self, now: Instant) {
        while !self.line.is_empty() && self.window.try_open(now) {
            if self.line.pop_front().is_none_or(|(_, call)| call.send(()).is_err()) {
                self.window.close();
            }
        }
    }

    fn review(&mut self, now: Instant) {
        if now - self.reviewed_at < REVIEW / 2 {
            return;
        }
        self.reviewed_at = now;
        self.call_next(now);
        let mut ahead = 0;
        self.line.retain(|(patience, _)| {
            let stays = self.window.is_worth_waiting(ahead + 1, *patience, now);
            ahead += usize::from(stays);
            stays
        });
    }
}

impl Slot {
    pub fn lane(&self) -> &Lane {
        &self.0
    }

    pub fn report(&self, signal: Signal, started: Instant) {
        let mut state = lock(&self.0.state);
        let queued = !state.line.is_empty();
        state.window.report(signal, started, queued, Instant::now());
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.window.close();
        state.call_next(Instant::now());
    }
}
