//! How many requests one dispatcher may have open to one webhook.
//!
//! The window works like TCP's. It doubles each round trip while there is demand, halves when the
//! receiver says that it is overloaded, and then grows by one each round trip. A receiver that only
//! times out is *silent*, and gets one request at a time until it answers.

use std::time::{Duration, Instant};

const INITIAL: f64 = 8.0;

/// A receiver that fails without being overloaded gets up to this many. Its deliveries then move on
/// to their retries, instead of piling up in its backlog.
const WHILE_FAILING: f64 = 64.0;

/// The longest that a delivery waits in memory for the window or for a limit. After that it waits in a backlog.
pub const MAX_WAIT_IN_MEMORY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Healthy,
    /// A failure that says nothing about load, such as a 404 or a refused connection.
    Neutral,
    /// 429, 502, 503 or 504.
    Overloaded,
    TimedOut,
}

#[derive(Debug)]
pub struct Window {
    size: f64,
    /// Doubling stops here: the size at which the receiver last coped.
    threshold: f64,
    ceiling: usize,
    open: usize,
    is_silent: bool,
    latency: Duration,
    /// The last answer, or when requests began after a time with none open.
    progress_at: Instant,
    shrunk_at: Option<Instant>,
    answered_at: Option<Instant>,
}

impl Window {
    pub fn new(ceiling: usize, now: Instant) -> Self {
        Self {
            size: INITIAL,
            threshold: f64::MAX,
            ceiling,
            open: 0,
            is_silent: false,
            latency: Duration::ZERO,
            progress_at: now,
            shrunk_at: None,
            answered_at: None,
        }
    }

    /// Forgets the receiver's past troubles, since the webhook has changed. Unless requests are flowing it starts
    /// small again, so that a receiver that is just back from a pause is not flooded.
    pub fn revise(&mut self, ceiling: usize, now: Instant) {
        let size = if self.open == 0 { INITIAL } else { self.size.max(INITIAL) };
        let (open, latency) = (self.open, self.latency);
        *self = Self { size, open, latency, ..Self::new(ceiling, now) };
    }

    fn limit(&self) -> usize {
        if self.is_silent { 1 } else { (self.size as usize).clamp(1, self.ceiling.max(1)) }
    }

    pub fn has_room(&self) -> bool {
        self.open < self.limit()
    }

    pub fn is_at_ceiling(&self) -> bool {
        self.open >= self.ceiling
    }

    /// Whether this webhook deserves one of the last sockets: it has none, or it is answering.
    pub fn may_have_scarce_socket(&self, now: Instant) -> bool {
        self.open == 0 || (self.answered_at.is_some() && self.stall(now) <= MAX_WAIT_IN_MEMORY)
    }

    pub fn open(&mut self, now: Instant) {
        if self.open == 0 {
            self.progress_at = now;
        }
        self.open += 1;
    }

    pub fn close(&mut self) {
        self.open = self.open.saturating_sub(1);
    }

    /// Learns from a request, before it is closed. `has_demand` says whether others wait for its place.
    pub fn report(&mut self, signal: Signal, started: Instant, has_demand: bool, now: Instant) {
        if signal == Signal::TimedOut {
            self.is_silent |= self.answered_at.is_none_or(|at| at <= started);
        } else {
            let took = now - started;
            self.latency = if self.answered_at.is_none() { took } else { (self.latency * 7 + took) / 8 };
            (self.progress_at, self.answered_at) = (now, Some(now));
            if std::mem::take(&mut self.is_silent) {
                (self.size, self.threshold) = (INITIAL, f64::MAX);
            }
        }
        match signal {
            Signal::Healthy if has_demand => {
                let growth = if self.size < self.threshold { 1.0 } else { 1.0 / self.size };
                self.size = (self.size + growth).min(self.ceiling as f64).max(1.0);
                // Once the receiver has taken more than it last could, it has recovered.
                if self.size >= self.threshold * 2.0 + 2.0 {
                    self.threshold = f64::MAX;
                }
            }
            Signal::Neutral if has_demand && self.threshold == f64::MAX && self.size < WHILE_FAILING => {
                self.size += 1.0
            }
            // Requests that were open at the last shrink tell of the same overload.
            Signal::Overloaded | Signal::TimedOut if self.shrunk_at.is_none_or(|at| at <= started) => {
                self.size = (self.limit() as f64 / 2.0).max(1.0);
                (self.threshold, self.shrunk_at) = (self.size, Some(now));
            }
            _ => {}
        }
    }

    /// For how long requests have been open without any answer.
    fn stall(&self, now: Instant) -> Duration {
        if self.open == 0 { Duration::ZERO } else { now - self.progress_at }
    }

    /// How many round trips it takes until `count` more requests have begun. A window that is still doubling
    /// reaches its ceiling in a few, so a burst to a fast receiver need not go through a backlog.
    fn round_trips_for(&self, count: usize) -> f64 {
        let (count, limit, ceiling) = (count as f64, self.limit() as f64, self.ceiling.max(1) as f64);
        let is_doubling = self.threshold == f64::MAX;
        let with_doubling = if is_doubling { (ceiling / limit).log2() + count / ceiling } else { f64::MAX };
        (count / limit).min(with_doubling)
    }

    /// Whether a delivery at `position` in line (from 1) can expect room within [`MAX_WAIT_IN_MEMORY`]. With no
    /// request open it cannot, as only the end of one makes room.
    pub fn is_worth_waiting(&self, position: usize, now: Instant) -> bool {
        let stall = self.stall(now);
        let expected_wait = self.latency.max(stall).mul_f64(self.round_trips_for(position));
        self.open > 0 && !self.is_silent && stall.max(expected_wait) <= MAX_WAIT_IN_MEMORY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Opens all that the window allows and answers each with `signal` a second later.
    fn round(window: &mut Window, clock: &mut Instant, signal: Signal) -> usize {
        let started = *clock;
        let opened = std::iter::from_fn(|| window.has_room().then(|| window.open(started))).count();
        *clock += SECOND;
        for _ in 0..opened {
            window.report(signal, started, true, *clock);
            window.close();
        }
        opened
    }

    fn rounds(signals: &[Signal]) -> Vec<usize> {
        let mut clock = Instant::now();
        let mut window = Window::new(100, clock);
        signals.iter().map(|signal| round(&mut window, &mut clock, *signal)).collect()
    }

    #[test]
    fn a_slow_but_healthy_receiver_reaches_the_ceiling() {
        assert_eq!(rounds(&[Signal::Healthy; 6]), [8, 16, 32, 64, 100, 100]);
    }

    #[test]
    fn a_failing_receiver_gets_less_than_a_healthy_one() {
        assert_eq!(rounds(&[Signal::Neutral; 6]), [8, 16, 32, 64, 64, 64]);
    }

    #[test]
    fn overload_halves_the_window_once_a_round_and_growth_is_then_gentle() {
        use Signal::{Healthy, Neutral, Overloaded};
        let signals = [Healthy, Healthy, Overloaded, Overloaded, Neutral, Healthy, Healthy, Healthy];
        assert_eq!(rounds(&signals), [8, 16, 32, 16, 8, 8, 8, 9]);
    }

    #[test]
    fn a_silent_receiver_gets_one_request_at_a_time_until_it_answers() {
        use Signal::{Healthy, TimedOut};
        assert_eq!(rounds(&[Healthy, TimedOut, TimedOut, TimedOut, Healthy, Healthy]), [8, 16, 1, 1, 1, 9]);
    }

    #[test]
    fn nobody_waits_in_memory_for_a_stalled_receiver() {
        let start = Instant::now();
        let mut window = Window::new(100, start);
        (0..8).for_each(|_| window.open(start));
        assert!(window.is_worth_waiting(1, start + SECOND / 4));
        assert!(!window.is_worth_waiting(100, start + SECOND / 4));
        assert!(!window.is_worth_waiting(1, start + SECOND));
    }

    #[test]
    fn a_burst_waits_in_memory_for_a_fast_receiver_unless_it_is_overloaded() {
        for (signal, expected) in [(Signal::Healthy, true), (Signal::Overloaded, false)] {
            let (start, latency) = (Instant::now(), SECOND / 100);
            let mut window = Window::new(256, start);
            window.open(start);
            window.report(signal, start, true, start + latency);
            assert_eq!(window.is_worth_waiting(1500, start + latency), expected);
        }
    }
}
