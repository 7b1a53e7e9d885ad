//! Makes any delay out of a few fixed ones.
//!
//! Messages expire only at the head of a queue, so each delay queue (a rung) has one TTL. A
//! delivery climbs down to its due time: 2h is 1h + 1h, and 47s is 15s + 15s + 15s + 2s.

use std::time::Duration;

/// A delivery that has to be looked at again, with no time of its own for that, takes one lap: it waits in the
/// longest rung that is no longer than this. If a lap were shorter, each hanging request would send its guard
/// copy through the queues more often. If it were longer, so would be the delay after a crash.
pub const LAP: Duration = Duration::from_secs(15);

#[derive(Clone, Debug)]
pub struct Rungs(Vec<Duration>);

impl Rungs {
    pub fn new(ttls: impl IntoIterator<Item = Duration>) -> Self {
        let whole_millis = |ttl: Duration| Duration::from_millis(ttl.as_millis().max(1) as u64);
        let mut ttls: Vec<Duration> = ttls.into_iter().map(whole_millis).collect();
        ttls.sort();
        ttls.dedup();
        Self(ttls)
    }

    pub fn all(&self) -> &[Duration] {
        &self.0
    }

    /// The rung for a delivery that is due in `remaining`. The last one overshoots by less than
    /// the shortest rung.
    pub fn next(&self, remaining: Duration) -> Duration {
        let shortest = self.0.first().copied().unwrap_or(Duration::from_secs(1));
        // With 59.99 s to go, the 1m rung is right, though it is a little too long.
        let reach = remaining + shortest / 2;
        self.0.iter().copied().rfind(|ttl| *ttl <= reach).unwrap_or(shortest)
    }
}

/// Lengthens `wait` by up to 5%, so that deliveries that failed together do not return together.
/// `fraction` is from 0 to 1. A retry may be 10% or 2 s late, whichever is more; the last rung can
/// use 1 s of that, so waits under 20 s get no jitter.
pub fn jitter(wait: Duration, fraction: f64) -> Duration {
    if wait < Duration::from_secs(20) {
        return wait;
    }
    wait + (wait / 20 - Duration::from_millis(500)).mul_f64(fraction.clamp(0.0, 1.0))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn rungs() -> Rungs {
        // Those of the default settings.
        Rungs::new([1, 2, 5, 15, 60, 300, 1800, 3600, 21_600, 43_200, 86_400].map(Duration::from_secs))
    }

    #[test]
    fn a_step_of_the_ladder_takes_one_rung() {
        let minute = Duration::from_secs(60);
        assert_eq!(rungs().next(minute - Duration::from_millis(3)), minute);
    }

    proptest! {
        #[test]
        fn any_wait_ends_on_time_in_few_hops(
            millis in prop_oneof![1..120_000_u64, 1..7 * 86_400_000_u64],
            fraction in 0.0..1.0,
            hop_cost in 0..100_u64,
        ) {
            let (rungs, wait) = (rungs(), Duration::from_millis(millis));
            let due = jitter(wait, fraction);
            let (mut elapsed, mut hops) = (Duration::ZERO, 0);
            while elapsed < due {
                elapsed += rungs.next(due - elapsed) + Duration::from_millis(hop_cost);
                hops += 1;
            }
            prop_assert!(elapsed >= wait);
            prop_assert!(elapsed - wait <= (wait / 10).max(Duration::from_secs(2)));
            prop_assert!(hops <= 32);
        }
    }
}
