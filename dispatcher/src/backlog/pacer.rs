//! Spaces the deliveries of a backlog by their webhook's rate limit.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::window::MAX_WAIT_IN_MEMORY;

/// Redis is asked for this much time's worth of turns at once, so that a second of deliveries needs one call.
const RESERVED_AHEAD: Duration = Duration::from_secs(1);

/// Timers are late by a millisecond or more. Turns that were missed by no more than this are made up for.
const MAX_CATCH_UP: Duration = Duration::from_millis(10);

pub struct Pacer {
    /// The earliest time for the next request.
    next_turn: Instant,
    /// How many turns, from that one on, are reserved in Redis, and when the last of them ends.
    reserved: usize,
    reserved_until: Instant,
}

impl Pacer {
    pub fn new() -> Self {
        Self { next_turn: Instant::now(), reserved: 0, reserved_until: Instant::now() }
    }

    /// How long until the next turn is near enough to wait for it in memory.
    pub fn time_until_near(&self) -> Duration {
        self.next_turn.saturating_duration_since(Instant::now() + MAX_WAIT_IN_MEMORY)
    }

    /// Waits for the next turn, or returns false if it is not near. `wanted` is how many deliveries are ready
    /// to follow. `reserve` asks Redis for a number of turns, as `admit::reserve_turns` does.
    pub async fn wait_for_turn<F>(
        &mut self,
        interval: Duration,
        wanted: usize,
        reserve: impl FnOnce(usize) -> F,
    ) -> bool
    where
        F: Future<Output = Result<Duration, Duration>>,
    {
        // Turns that have passed unused are gone, or they would be used together with those of others.
        if self.reserved == 0 || self.reserved_until.elapsed() > MAX_CATCH_UP {
            let count = (RESERVED_AHEAD.div_duration_f64(interval) as usize).min(wanted).max(1);
            let answer = reserve(count).await;
            let (Ok(wait) | Err(wait)) = answer;
            self.next_turn = self.next_turn.max(Instant::now() + wait);
            self.reserved = if answer.is_ok() { count } else { 0 };
            self.reserved_until = self.next_turn + interval * self.reserved as u32;
            if answer.is_err() {
                return false;
            }
        }
        if self.next_turn > Instant::now() {
            sleep_until(self.next_turn).await;
        }
        self.next_turn = self.next_turn.max(Instant::now() - MAX_CATCH_UP) + interval;
        self.reserved -= 1;
        true
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;

    const INTERVAL: Duration = Duration::from_millis(200);

    #[tokio::test(start_paused = true)]
    async fn turns_are_evenly_spaced_and_reserved_several_at_once() {
        let (mut pacer, start, mut reservations) = (Pacer::new(), Instant::now(), Vec::new());
        for turn in 0..7 {
            let reserve = |count| {
                reservations.push(count);
                ready(Ok(Duration::ZERO))
            };
            assert!(pacer.wait_for_turn(INTERVAL, 7 - turn, reserve).await);
            assert_eq!(start.elapsed(), INTERVAL * turn as u32);
        }
        assert_eq!(reservations, [5, 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_distant_turn_is_not_waited_for() {
        let (mut pacer, wait) = (Pacer::new(), Duration::from_secs(60));
        assert!(!pacer.wait_for_turn(wait, 1, |_| ready(Err(wait))).await);
        assert_eq!(pacer.time_until_near(), wait - MAX_WAIT_IN_MEMORY);
    }
}
