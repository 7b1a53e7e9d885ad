//! How many requests one dispatcher may have open to one webhook.
//!
//! The window works like TCP's. It doubles each round trip while there is demand, halves when the
//! receiver says that it is overloaded, and then grows by one each round trip. A receiver that
//! only times out gets probes.

use std::time::{Duration, Instant};

const INITIAL: f64 = 8.0;

/// A receiver that fails without being overloaded gets up to this many. Its deliveries then move on
/// to their retries, instead of circling as a backlog.
const WHILE_FAILING: f64 = 64.0;

/// A silent receiver has this many requests open at any time, and a few more spread over its
/// timeout, so that its recovery shows within a quarter of that.
const PROBES: usize = 2;
const SPREAD_PROBES: u32 = 4;

const SHORTEST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// A silent receiver may have recovered while it had no probe open. Its next probe gets this long to
/// show that, and what comes meanwhile is parked no longer: a backlog tends to return all at once.
const RECHECK: Duration = Duration::from_secs(5);

/// Rechecks are this far apart at least, or a backlog would spin behind a short timeout.
const BETWEEN_RECHECKS: Duration = Duration::from_secs(60);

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
    timeout: Duration,
    open: usize,
    probing: bool,
    latency: Duration,
    /// The last answer, or when requests began after a pause.
    progress_at: Instant,
    opened_at: Instant,
    shrunk_at: Option<Instant>,
    answered_at: Option<Instant>,
    rechecked_at: Option<Instant>,
    /// About how many deliveries this dispatcher has parked and not seen again.
    backlog: usize,
    /// When the present run of parkings began, and its latest.
    crowded: Option<(Instant, Instant)>,
}

impl Window {
    pub fn new(ceiling: usize, timeout: Duration, now: Instant) -> Self {
        Self {
            size: INITIAL,
            threshold: f64::MAX,
            ceiling,
            timeout,
            open: 0,
            probing: false,
            latency: Duration::ZERO,
            progress_at: now,
            opened_at: now,
            shrunk_at: None,
            answered_at: None,
            rechecked_at: None,
            backlog: 0,
            crowded: None,
        }
    }

    /// Forgets the receiver's past troubles, since the webhook has changed.
    pub fn revise(&mut self, ceiling: usize, timeout: Duration, now: Instant) {
        let (size, open, backlog, latency) = (self.size.max(INITIAL), self.open, self.backlog, self.latency);
        *self = Self { size, open, backlog, latency, ..Self::new(ceiling, timeout, now) };
    }

    fn limit(&self) -> usize {
        (self.size as usize).clamp(1, self.ceiling.max(1))
    }

    pub fn is_at_ceiling(&self) -> bool {
        self.open >= self.ceiling
    }

    /// Whether this webhook deserves one of the last sockets: it has none, or it is answering.
    pub fn may_have_scarce_socket(&self, now: Instant) -> bool {
        self.open <= 1 || (!self.probing && self.answered_at.is_some() && self.stall(now) < SHORTEST_WAIT)
    }

    pub fn try_open(&mut self, now: Instant) -> bool {
        let spread = self.open < PROBES + SPREAD_PROBES as usize
            && now - self.opened_at >= self.timeout / SPREAD_PROBES;
        let room = if self.probing {
            !self.is_at_ceiling() && (self.open < PROBES || spread)
        } else {
            self.open < self.limit()
        };
        if room {
            if self.open == 0 {
                self.progress_at = now;
                if self.probing && self.rechecked_at.is_none_or(|at| now - at >= BETWEEN_RECHECKS) {
                    self.rechecked_at = Some(now);
                }
            }
            (self.open, self.opened_at) = (self.open + 1, now);
        }
        room
    }

    pub fn close(&mut self) {
        self.open = self.open.saturating_sub(1);
    }

    /// Learns from a request, before it is closed. `queued` says whether others wait for its place.
    pub fn report(&mut self, signal: Signal, started: Instant, queued: bool, now: Instant) {
        if signal == Signal::TimedOut {
            self.probing |= self.answered_at.is_none_or(|at| at <= started);
        } else {
            let took = now - started;
            self.latency = if self.answered_at.is_none() { took } else { (self.latency * 7 + took) / 8 };
            (self.progress_at, self.answered_at) = (now, Some(now));
            if std::mem::take(&mut self.probing) {
                (self.size, self.threshold) = (INITIAL, f64::MAX);
            }
        }
        match signal {
            Signal::Healthy if queued || self.backlog > 0 => {
                let growth = if self.size < self.threshold { 1.0 } else { 1.0 / self.size };
                self.size = (self.size + growth).min(self.ceiling as f64).max(1.0);
                // Once the receiver has taken more than it last could, it has recovered.
                if self.size >= self.threshold * 2.0 + 2.0 {
                    self.threshold = f64::MAX;
                }
            }
            Signal::Neutral if queued && self.threshold == f64::MAX && self.size < WHILE_FAILING => {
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

    fn stall(&self, now: Instant) -> Duration {
        if self.open == 0 { Duration::ZERO } else { now - self.progress_at }
    }

    /// How long until `count` more requests have begun.
    fn time_for(&self, count: usize, now: Instant) -> Duration {
        self.latency.max(self.stall(now)).mul_f64(count as f64 / self.limit() as f64)
    }

    /// Whether a delivery at `position` in line (from 1) can expect its turn within `max_wait`.
    pub fn is_worth_waiting(&self, position: usize, max_wait: Duration, now: Instant) -> bool {
        !self.probing && self.stall(now) <= max_wait && self.time_for(position, now) <= max_wait
    }

    pub fn returned(&mut self) {
        self.backlog = self.backlog.saturating_sub(1);
    }

    /// How long to park a delivery that has `waited` so far. `chance` is a random fraction.
    pub fn park(&mut self, waited: Duration, chance: f64, now: Instant) -> Park {
        self.backlog += 1;
        let round = self.latency.max(SHORTEST_WAIT);
        let since = self.crowded.filter(|(_, latest)| now - *latest <= round * 4).map_or(now, |run| run.0);
        self.crowded = Some((since, now));
        // Time spent in an outage or a long queue must not make a hiccup look like lasting trouble.
        let is_silent = self.probing || self.stall(now) > round * 8;
        let waited = if is_silent { waited } else { waited.min(self.stall(now).max(now - since)) };
        if self.probing || self.stall(now) > round * 2 {
            let rechecking = self.rechecked_at.is_some_and(|at| now - at < RECHECK);
            let longest = if rechecking { RECHECK } else { LONGEST_WAIT };
            return Park::AtMost((waited * 8).clamp(SHORTEST_WAIT * 2, longest));
        }
        // The backlog comes back twice as fast as it can be served, which lets the window grow.
        // One hiccup can make that estimate minutes too long, so it is trusted only as far as the
        // delivery's own wait bears it out.
        let borne_out = (waited * 3).clamp(SHORTEST_WAIT * 4, LONGEST_WAIT);
        let spread = (self.time_for(self.backlog, now) / 2).min(borne_out);
        Park::For(spread.mul_f64(chance).max(SHORTEST_WAIT))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Park {
    For(Duration),
    /// The receiver is silent and the exact time does not matter: one rung will do.
    AtMost(Duration),
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Opens all that the window allows and answers each with `signal` a second later.
    fn round(window: &mut Window, clock: &mut Instant, signal: Signal) -> usize {
        let started = *clock;
        let opened = std::iter::from_fn(|| window.try_open(started).then_some(())).count();
        *clock += SECOND;
        for _ in 0..opened {
            window.report(signal, started, true, *clock);
            window.close();
        }
        opened
    }

    fn rounds(signals: &[Signal]) -> Vec<usize> {
        let mut clock = Instant::now();
        let mut window = Window::new(100, SECOND * 30, clock);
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
    fn a_silent_receiver_gets_probes_until_one_is_answered() {
        use Signal::{Healthy, TimedOut};
        assert_eq!(rounds(&[Healthy, TimedOut, TimedOut, TimedOut, Healthy, Healthy]), [8, 16, 2, 2, 2, 10]);
    }

    #[test]
    fn a_backlog_waits_for_the_first_probe_after_a_pause_but_does_not_spin() {
        let mut clock = Instant::now();
        let mut window = Window::new(100, SECOND, clock);
        round(&mut window, &mut clock, Signal::TimedOut);
        let parks = [300, 4, 4, 300].map(|pause| {
            clock += SECOND * pause;
            round(&mut window, &mut clock, Signal::TimedOut);
            window.park(SECOND * 600, 0.0, clock)
        });
        assert_eq!(parks, [RECHECK, LONGEST_WAIT, LONGEST_WAIT, RECHECK].map(Park::AtMost));
    }

    #[test]
    fn one_slow_answer_does_not_send_a_burst_away_for_minutes() {
        let mut clock = Instant::now();
        let mut window = Window::new(100, SECOND * 30, clock);
        round(&mut window, &mut clock, Signal::Neutral);
        for _ in 0..10_000 {
            assert!(matches!(window.park(Duration::ZERO, 1.0, clock), Park::For(wait) if wait <= SECOND * 4));
        }
        let crowded = (1..=100).map(|seconds| window.park(SECOND * seconds, 1.0, clock + SECOND * seconds));
        assert_eq!(crowded.last(), Some(Park::For(LONGEST_WAIT)));
    }

    #[test]
    fn a_hiccup_is_not_blamed_for_what_a_backlog_waited_before_it() {
        let mut clock = Instant::now();
        let mut window = Window::new(100, SECOND * 30, clock);
        for _ in 0..2 {
            round(&mut window, &mut clock, Signal::Neutral);
            let parks = (0..10_000).map(|_| window.park(SECOND * 600, 1.0, clock));
            assert_eq!(parks.last(), Some(Park::For(SECOND * 4)));
            clock += SECOND * 600;
        }
        assert!(window.try_open(clock));
        assert_eq!(window.park(SECOND * 600, 1.0, clock + SECOND * 3), Park::AtMost(SECOND * 24));
    }

    #[test]
    fn nobody_waits_in_memory_or_spins_for_a_stalled_receiver() {
        let start = Instant::now();
        let mut window = Window::new(100, SECOND * 30, start);
        while window.try_open(start) {}
        assert!(window.is_worth_waiting(1, SECOND, start + SECOND / 2));
        assert!(!window.is_worth_waiting(100, SECOND, start + SECOND / 2));
        assert!(!window.is_worth_waiting(1, SECOND, start + SECOND * 2));
        assert_eq!(window.park(SECOND * 60, 0.0, start + SECOND * 20), Park::AtMost(LONGEST_WAIT));
    }
}
