//! When a watched webhook counts as failing, and when as recovered.
//!
//! | Phase | Ends when | Next |
//! |---|---|---|
//! | None | It has only failed for `failing_after` | Failing |
//! | None | It is not failing, and has not failed for `failing_after` | The watch ends |
//! | Failing | An attempt has succeeded | Recovered |
//! | Recovered | Six times `failing_after` has passed | None |
//!
//! So a receiver that flaps causes one pair of notices an hour at most, by default.

use std::time::Duration;

use hookladder_shared::time::{self, MINUTE, Millis};
use hookladder_store::notices::{Phase, SuccessMark};

#[derive(Clone, Copy)]
pub struct Timing {
    pub failing_after: Duration,
}

/// How an active webhook is doing.
#[derive(Clone, Copy, Default)]
pub struct Health {
    /// When its present run of failures began. A success ends that, and so does a new URL.
    pub failing_since: Option<Millis>,
    pub last_failure_at: Millis,
    pub successes: SuccessMark,
    /// A paused webhook gets no attempts, so it has no chance to succeed.
    pub is_held: bool,
}

impl Timing {
    pub fn between_looks(self) -> Duration {
        (self.failing_after / 10).min(MINUTE)
    }

    /// The watch's next phase, and when to look again. Without that, the watch ends.
    pub fn advance(
        self,
        phase: Option<Phase>,
        health: Health,
        now: Millis,
    ) -> (Option<Phase>, Option<Millis>) {
        let (failing_after, soon) =
            (time::millis(self.failing_after), now + time::millis(self.between_looks()));
        match phase {
            Some(Phase::Failing { since, successes, is_published: true }) if health.successes > successes => {
                (Some(Phase::Recovered { failing_since: since, at: now, is_published: false }), Some(soon))
            }
            // A webhook that gets no more events stays failing, and is looked at ever less often.
            Some(Phase::Failing { is_published: true, .. }) => {
                (phase, Some(soon.max(now + ((now - health.last_failure_at) / 10).min(6 * failing_after))))
            }
            Some(Phase::Failing { .. } | Phase::Recovered { is_published: false, .. }) => (phase, Some(soon)),
            Some(Phase::Recovered { at, .. }) if now < at + 6 * failing_after => {
                (phase, Some(at + 6 * failing_after))
            }
            Some(Phase::Recovered { .. }) | None => match health.failing_since.filter(|_| !health.is_held) {
                Some(since) if now >= since + failing_after => (
                    Some(Phase::Failing { since, successes: health.successes, is_published: false }),
                    Some(soon),
                ),
                Some(since) => (None, Some(since + failing_after)),
                None => (None, Some(health.last_failure_at + failing_after).filter(|due| *due > now)),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMING: Timing = Timing { failing_after: Duration::from_secs(600) };

    /// Makes an attempt each minute, and returns the minute and the kind of each notice.
    fn notices(minutes: i64, is_down: impl Fn(i64) -> bool) -> Vec<(i64, &'static str)> {
        let (mut phase, mut due, mut health, mut notices) = (None, None, Health::default(), Vec::new());
        for (minute, now) in (0..minutes).map(|minute| (minute, minute * 60_000)) {
            if is_down(minute) {
                (health.failing_since, health.last_failure_at) = (health.failing_since.or(Some(now)), now);
                due = due.or(Some(now + 600_000));
            } else {
                (health.failing_since, health.successes) = (None, Some((minute / 60, minute as u64 % 60)));
            }
            if due.is_some_and(|due| due <= now) {
                (phase, due) = TIMING.advance(phase, health, now);
            }
            let (kind, is_published) = match &mut phase {
                Some(Phase::Failing { is_published, .. }) => ("failing", is_published),
                Some(Phase::Recovered { is_published, .. }) => ("recovered", is_published),
                None => continue,
            };
            if !std::mem::replace(is_published, true) {
                notices.push((minute, kind));
            }
        }
        notices
    }

    #[test]
    fn an_outage_gives_one_pair_and_a_hiccup_none() {
        assert_eq!(notices(500, |minute| (5..200).contains(&minute)), [(15, "failing"), (200, "recovered")]);
        assert_eq!(notices(500, |minute| minute % 9 != 0), []);
    }

    #[test]
    fn a_receiver_that_flaps_gives_one_pair_an_hour_and_the_last_notice_is_true() {
        let flapping = notices(600, |minute| minute % 12 != 0);
        assert!((10..=20).contains(&flapping.len()), "{flapping:?}");
        assert_eq!(
            notices(200, |minute| minute != 20),
            [(10, "failing"), (20, "recovered"), (80, "failing")]
        );
    }

    #[test]
    fn neither_a_pause_nor_a_new_url_is_taken_for_news() {
        let paused = Health { failing_since: Some(0), is_held: true, ..Health::default() };
        assert_eq!(TIMING.advance(None, paused, 700_000), (None, None));
        let failing = Some(Phase::Failing { since: 0, successes: None, is_published: true });
        assert_eq!(TIMING.advance(failing, Health::default(), 700_000).0, failing);
    }
}
