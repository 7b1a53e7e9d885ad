//! Waits out a service's outage by trying again, at most two seconds apart.
//!
//! An error that lasts is logged with the place that it came from; see [`log_failure`].

use std::fmt::Display;
use std::panic::Location;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

use crate::failures::log_failure;
use crate::intervals::CHECK;

/// These take about a second. A node that starts fails that often while it declares its queues, so they are no warning.
const QUIET_FAILURES: u32 = 4;

/// An error that knows whether trying again can help.
pub trait Retryable {
    /// True if the same call would fail in the same way, as with a record that cannot be read. False if
    /// the error can pass, as a timeout or a lost connection can.
    fn is_permanent(&self) -> bool;
}

/// Repeats `operation` until it succeeds or fails with a permanent error.
#[track_caller]
pub fn retry<T, E: Retryable + Display, F>(
    mut operation: impl FnMut() -> F,
) -> impl Future<Output = Result<T, E>>
where
    F: Future<Output = Result<T, E>>,
{
    let caller = Location::caller();
    async move {
        let mut backoff = Backoff::default();
        loop {
            match operation().await {
                Err(error) if !error.is_permanent() => backoff.note(caller, &error),
                result => return result,
            }
            backoff.pause().await;
        }
    }
}

/// Repeats `operation` until it succeeds, whatever its errors are. It is for a step that can be neither
/// skipped nor failed without losing an event, so that waiting for a repair is all that is left.
#[track_caller]
pub fn retry_forever<T, E: Display, F>(mut operation: impl FnMut() -> F) -> impl Future<Output = T>
where
    F: Future<Output = Result<T, E>>,
{
    let caller = Location::caller();
    async move {
        let mut backoff = Backoff::default();
        loop {
            match operation().await {
                Ok(value) => return value,
                Err(error) => backoff.note(caller, &error),
            }
            backoff.pause().await;
        }
    }
}

/// Growing pauses. They are set up at the first failure, which most calls never have.
#[derive(Default)]
pub(crate) struct Backoff {
    pauses: Option<ExponentialBackoff>,
    failures: u32,
}

impl Backoff {
    pub(crate) fn note(&mut self, task: impl Display, error: &dyn Display) {
        self.failures = self.failures.saturating_add(1);
        match self.failures > QUIET_FAILURES {
            true => log_failure(task, error),
            false => tracing::debug!(%task, %error, "a task failed, and will be tried again"),
        }
    }

    pub(crate) async fn pause(&mut self) {
        let pauses = self.pauses.get_or_insert_with(|| {
            ExponentialBuilder::new()
                .with_min_delay(Duration::from_millis(50))
                .with_max_delay(CHECK)
                .with_jitter()
                .without_max_times()
                .build()
        });
        tokio::time::sleep(pauses.next().unwrap_or(CHECK)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;

    #[derive(Debug, PartialEq)]
    enum Fault {
        Passing,
        Permanent,
    }

    impl Display for Fault {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            write!(f, "{self:?}")
        }
    }

    impl Retryable for Fault {
        fn is_permanent(&self) -> bool {
            *self == Self::Permanent
        }
    }

    const ANSWERS: [Result<u8, Fault>; 4] =
        [Err(Fault::Passing), Err(Fault::Passing), Err(Fault::Permanent), Ok(7)];

    #[tokio::test(start_paused = true)]
    async fn retry_waits_out_passing_errors_and_returns_a_permanent_one() {
        let mut answers = ANSWERS.into_iter();
        assert_eq!(retry(|| ready(answers.next().unwrap())).await, Err(Fault::Permanent));
    }

    #[tokio::test(start_paused = true)]
    async fn retry_forever_goes_on_after_a_permanent_error() {
        let mut answers = ANSWERS.into_iter();
        assert_eq!(retry_forever(|| ready(answers.next().unwrap())).await, 7);
    }
}
