//! A gate lets a webhook's deliveries through as fast as its window allows. A few may wait in line at it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_runtime::lock;
use hookladder_runtime::shares::{Quota, Reservation};
use hookladder_shared::time::{MINUTE, Millis};
use tokio::sync::oneshot;

use crate::window::{Signal, Window};

/// How often a line is checked for deliveries that had better be parked. It bounds how long a
/// receiver that begins to hang can fill the prefetch window.
const LINE_CHECK_INTERVAL: Duration = Duration::from_millis(25);

pub struct Gates {
    gates: moka::sync::Cache<u64, Arc<Gate>>,
    hasher: RandomState,
    sockets: Quota,
    max_open: usize,
}

pub struct Gate {
    state: Mutex<State>,
}

struct State {
    window: Window,
    /// The `updated_at` of the webhook that the window was made for.
    revision: Millis,
    /// Each waiting delivery's longest wait, and how to call it. Dropping the sender turns it away.
    line: VecDeque<(Duration, oneshot::Sender<()>)>,
    checked_at: Instant,
}

/// A place in a window.
pub struct Slot(Arc<Gate>);

/// Tokio's clock, which tests can pause.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

impl Gates {
    pub fn new(max_open: usize) -> Self {
        let gates = moka::sync::Cache::builder().time_to_idle(10 * MINUTE).build();
        Self { gates, hasher: RandomState::new(), sockets: Quota::new(max_open, max_open), max_open }
    }

    /// The gate of a webhook as it is at `revision`.
    pub fn get(
        &self,
        app_id: &str,
        webhook_id: &str,
        revision: Millis,
        ceiling: usize,
        timeout: Duration,
    ) -> Arc<Gate> {
        let now = now();
        let gate = self.gates.get_with(self.hasher.hash_one((app_id, webhook_id)), || {
            let state = State {
                window: Window::new(ceiling, timeout, now),
                revision,
                line: VecDeque::new(),
                checked_at: now,
            };
            Arc::new(Gate { state: Mutex::new(state) })
        });
        let mut state = lock(&gate.state);
        // Any difference counts, as an import into an empty Redis brings back an older revision.
        if state.revision != revision {
            state.revision = revision;
            state.window.revise(ceiling, timeout, now);
        }
        drop(state);
        gate
    }

    /// One of the dispatcher's sockets for `slot`, within the app's share. The second half of them is
    /// kept from webhooks that have requests open and are not answering them.
    pub fn socket_for(&self, app_id: &str, slot: &Slot) -> Option<Reservation> {
        let socket = self.sockets.try_reserve(app_id, 1)?;
        let are_plentiful = self.sockets.reserved() <= self.max_open / 2;
        (are_plentiful || slot.0.with(|window, now| window.may_have_scarce_socket(now))).then_some(socket)
    }
}

impl Gate {
    pub fn with<T>(&self, act: impl FnOnce(&mut Window, Instant) -> T) -> T {
        act(&mut lock(&self.state).window, now())
    }

    /// Takes a place, waiting in line for as long as a turn within `max_wait` looks likely.
    pub async fn enter(self: &Arc<Self>, max_wait: Duration) -> Option<Slot> {
        let mut turn = {
            let (mut state, now) = (lock(&self.state), now());
            if state.line.is_empty() && state.window.try_open(now) {
                return Some(Slot(self.clone()));
            }
            if !state.window.is_worth_waiting(state.line.len() + 1, max_wait, now) {
                return None;
            }
            let (call, turn) = oneshot::channel();
            state.line.push_back((max_wait, call));
            turn
        };
        loop {
            match tokio::time::timeout(LINE_CHECK_INTERVAL, &mut turn).await {
                Ok(called) => return called.ok().map(|()| Slot(self.clone())),
                Err(_) => lock(&self.state).check_line(now()),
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

    fn check_line(&mut self, now: Instant) {
        if now - self.checked_at < LINE_CHECK_INTERVAL / 2 {
            return;
        }
        self.checked_at = now;
        self.call_next(now);
        let mut ahead = 0;
        self.line.retain(|(max_wait, _)| {
            let stays = self.window.is_worth_waiting(ahead + 1, *max_wait, now);
            ahead += usize::from(stays);
            stays
        });
    }
}

impl Slot {
    pub fn gate(&self) -> &Gate {
        &self.0
    }

    pub fn report(&self, signal: Signal, started: Instant) {
        let mut state = lock(&self.0.state);
        let queued = !state.line.is_empty();
        state.window.report(signal, started, queued, now());
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.window.close();
        state.call_next(now());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const MAX_WAIT: Duration = Duration::from_millis(500);

    fn gate_of(gates: &Gates, webhook_id: &str, ceiling: usize) -> Arc<Gate> {
        gates.get("acme", webhook_id, 0, ceiling, Duration::from_secs(30))
    }

    /// Makes a request that is answered after `latency`. Returns when it began, if it was let in.
    async fn request(gate: &Arc<Gate>, latency: Duration) -> Option<Instant> {
        let (slot, started) = (gate.enter(MAX_WAIT).await?, now());
        sleep(latency).await;
        slot.report(Signal::Healthy, started);
        Some(started)
    }

    #[tokio::test(start_paused = true)]
    async fn deliveries_pass_in_the_order_of_their_arrival() {
        let (gate, start) = (gate_of(&Gates::new(100), "one", 1), now());
        let began = join_all((0..4).map(|_| request(&gate, Duration::from_millis(10)))).await;
        let millis = Vec::from_iter(began.iter().map(|at| (at.unwrap() - start).as_millis()));
        assert_eq!(millis, [0, 10, 20, 30]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_line_that_would_take_too_long_turns_newcomers_away() {
        let (gate, latency) = (gate_of(&Gates::new(100), "one", 1), Duration::from_millis(200));
        request(&gate, latency).await;
        let began = join_all((0..5).map(|_| request(&gate, latency))).await;
        assert_eq!(Vec::from_iter(began.iter().map(Option::is_some)), [true, true, true, false, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn nobody_waits_for_long_behind_a_request_that_hangs() {
        let (gate, start) = (gate_of(&Gates::new(100), "one", 1), now());
        let _hanging = gate.enter(MAX_WAIT).await.unwrap();
        assert!(gate.enter(MAX_WAIT).await.is_none());
        assert!(now() - start <= MAX_WAIT + LINE_CHECK_INTERVAL);
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_sockets_go_to_webhooks_that_answer() {
        let gates = Gates::new(8);
        let (silent, healthy) = (gate_of(&gates, "silent", 100), gate_of(&gates, "healthy", 100));
        request(&healthy, Duration::from_millis(1)).await;
        let mut open = Vec::new();
        for (gate, expected) in [(silent, 4), (healthy, 2)] {
            let before = open.len();
            while let Some(slot) = gate.enter(MAX_WAIT).await
                && let Some(socket) = gates.socket_for("acme", &slot)
            {
                open.push((slot, socket));
            }
            assert_eq!(open.len() - before, expected);
        }
    }
}
