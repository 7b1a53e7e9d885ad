//! A gate lets a webhook's deliveries through as fast as its window allows. A few may wait in line at it.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_runtime::lock;
use hookladder_runtime::shares::{Quota, Reservation};
use hookladder_shared::time::{MINUTE, Millis};
use tokio::sync::{Notify, oneshot};

use crate::window::{Signal, Window};

pub struct Gates {
    gates: moka::sync::Cache<u64, Arc<Gate>>,
    hasher: RandomState,
    sockets: Quota,
    max_open: usize,
}

pub struct Gate {
    app_id: String,
    /// The sockets of the whole dispatcher, and how many they are.
    sockets: Quota,
    max_open: usize,
    state: Mutex<State>,
    request_ended: Notify,
}

struct State {
    window: Window,
    /// The `updated_at` of the webhook that the window was made for.
    revision: Millis,
    /// How to give each waiting delivery its socket. Dropping the sender turns the delivery away.
    line: VecDeque<oneshot::Sender<Reservation>>,
    checked_at: Instant,
}

/// A place in a window, with a socket. Both are free again when this is dropped.
pub struct Slot {
    gate: Arc<Gate>,
    socket: Reservation,
}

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
    pub fn get(&self, app_id: &str, webhook_id: &str, revision: Millis, ceiling: usize) -> Arc<Gate> {
        let now = now();
        let gate = self.gates.get_with(self.hasher.hash_one((app_id, webhook_id)), || {
            let state =
                State { window: Window::new(ceiling, now), revision, line: VecDeque::new(), checked_at: now };
            Arc::new(Gate {
                app_id: app_id.to_owned(),
                sockets: self.sockets.clone(),
                max_open: self.max_open,
                state: Mutex::new(state),
                request_ended: Notify::new(),
            })
        });
        let mut state = lock(&gate.state);
        // Any difference counts, as an import into an empty Redis brings back an older revision.
        if state.revision != revision {
            state.revision = revision;
            state.window.revise(ceiling, now);
        }
        drop(state);
        gate
    }
}

impl Gate {
    /// Whether a request could begin now.
    pub fn has_room(&self) -> bool {
        self.socket_if_room(&lock(&self.state).window, now()).is_some()
    }

    /// Whether [`Gate::enter`] is likely to succeed.
    pub fn has_room_soon(&self) -> bool {
        self.has_room() || lock(&self.state).window.is_worth_waiting(1, now())
    }

    pub fn is_at_ceiling(&self) -> bool {
        lock(&self.state).window.is_at_ceiling()
    }

    /// Waits until a request has ended since this was last awaited. It is for the backlog's reader alone.
    pub async fn request_ended(&self) {
        self.request_ended.notified().await;
    }

    /// Takes a place, waiting in line for as long as one looks likely to come soon.
    pub async fn enter(self: &Arc<Self>) -> Option<Slot> {
        let mut called = {
            let (mut state, now) = (lock(&self.state), now());
            if state.line.is_empty()
                && let Some(socket) = self.socket_if_room(&state.window, now)
            {
                state.window.open(now);
                return Some(Slot { gate: self.clone(), socket });
            }
            if !state.window.is_worth_waiting(state.line.len() + 1, now) {
                return None;
            }
            let (call, called) = oneshot::channel();
            state.line.push_back(call);
            called
        };
        loop {
            match tokio::time::timeout(QUICK_POLL, &mut called).await {
                Ok(socket) => return socket.ok().map(|socket| Slot { gate: self.clone(), socket }),
                Err(_) => self.check_line(),
            }
        }
    }

    /// A socket within the app's share, if the window has room. The second half of the sockets is kept from
    /// webhooks that have requests open and are not answering them.
    fn socket_if_room(&self, window: &Window, now: Instant) -> Option<Reservation> {
        let socket = window.has_room().then(|| self.sockets.try_reserve(&self.app_id, 1))??;
        let are_plentiful = self.sockets.reserved() <= self.max_open / 2;
        (are_plentiful || window.may_have_scarce_socket(now)).then_some(socket)
    }

    fn call_next(&self, state: &mut State, now: Instant) {
        while !state.line.is_empty()
            && let Some(socket) = self.socket_if_room(&state.window, now)
        {
            if state.line.pop_front().is_some_and(|call| call.send(socket).is_ok()) {
                state.window.open(now);
            }
        }
    }

    /// Sends those to a backlog that would wait too long. Without this, a receiver that begins to hang could fill the
    /// consumer's prefetch.
    fn check_line(&self) {
        let (state, now) = (&mut *lock(&self.state), now());
        if now - state.checked_at < QUICK_POLL / 2 {
            return;
        }
        state.checked_at = now;
        self.call_next(state, now);
        while !state.line.is_empty() && !state.window.is_worth_waiting(state.line.len(), now) {
            state.line.pop_back();
        }
    }
}

impl Slot {
    /// `has_backlog` says whether deliveries wait for this webhook elsewhere than in the line.
    pub fn report(&self, signal: Signal, started: Instant, has_backlog: bool) {
        let mut state = lock(&self.gate.state);
        let has_demand = has_backlog || !state.line.is_empty();
        state.window.report(signal, started, has_demand, now());
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.socket.shrink_to(0);
        let mut state = lock(&self.gate.state);
        state.window.close();
        self.gate.call_next(&mut state, now());
        self.gate.request_ended.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;
    use crate::window::MAX_WAIT_IN_MEMORY;

    fn gate_of(gates: &Gates, webhook_id: &str, ceiling: usize) -> Arc<Gate> {
        gates.get("acme", webhook_id, 0, ceiling)
    }

    /// Makes a request that is answered after `latency`. Returns when it began, if it was let in.
    async fn request(gate: &Arc<Gate>, latency: Duration) -> Option<Instant> {
        let (slot, started) = (gate.enter().await?, now());
        sleep(latency).await;
        slot.report(Signal::Healthy, started, false);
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
        let _hanging = gate.enter().await.unwrap();
        assert!(gate.enter().await.is_none());
        assert!(now() - start <= MAX_WAIT_IN_MEMORY + QUICK_POLL);
    }

    #[tokio::test(start_paused = true)]
    async fn while_sockets_are_scarce_a_new_webhooks_deliveries_wait_for_its_first_answer() {
        let gates = Gates::new(16);
        let hanging = gates.get("other", "hanging", 0, 100);
        let _open = join_all((0..8).map(|_| hanging.enter())).await;
        let healthy = gate_of(&gates, "healthy", 100);
        let began = join_all((0..3).map(|_| request(&healthy, Duration::from_millis(5)))).await;
        assert!(began.iter().all(Option::is_some) && began[0] < began[1]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_sockets_go_to_webhooks_that_answer() {
        let gates = Gates::new(8);
        let (silent, healthy) = (gate_of(&gates, "silent", 100), gate_of(&gates, "healthy", 100));
        request(&healthy, Duration::from_millis(1)).await;
        let mut open = Vec::new();
        for (gate, expected) in [(silent, 4), (healthy, 2)] {
            let before = open.len();
            while let Some(slot) = gate.enter().await {
                open.push(slot);
            }
            assert_eq!(open.len() - before, expected);
        }
    }
}
