//! What a response means, and when to try again.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Deserialize;

use crate::time::{DAY, MINUTE, Period};

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
pub const MAX_TIMEOUT: Duration = MINUTE.saturating_mul(2);
pub const MAX_WAIT: Duration = DAY.saturating_mul(7);
const MAX_WAITS: usize = 30;

#[derive(Debug)]
pub struct Policy {
    pub timeout: Duration,
    pub schedule: Schedule,
    pub success: Statuses,
    pub reject_on: Statuses,
    pub disable_on: Statuses,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivered,
    Retry,
    Rejected,
    /// Rejected, and the receiver wants no more.
    Gone,
}

impl Policy {
    pub fn classify(&self, status: u16) -> Verdict {
        if self.success.contain(status) {
            Verdict::Delivered
        } else if self.disable_on.contain(status) {
            Verdict::Gone
        } else if self.reject_on.contain(status) {
            Verdict::Rejected
        } else {
            Verdict::Retry
        }
    }
}

/// The waits between attempts.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "snake_case", expecting = "expected \"ladder\" or a list of durations")]
pub enum Schedule {
    /// Whatever the `ladder` setting says.
    #[default]
    Ladder,
    #[serde(untagged)]
    Waits(Vec<Period>),
}

impl Schedule {
    pub fn waits<'a>(&'a self, ladder: &'a [Period]) -> &'a [Period] {
        match self {
            Self::Ladder => ladder,
            Self::Waits(waits) => waits,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidPolicy {
    #[error("must be between 1 millisecond and 2 minutes")]
    Timeout,
    #[error("may list up to 30 waits, each of at most 7 days")]
    Schedule,
    #[error("{0} is not a status such as \"404\" or \"4xx\"")]
    Status(toml::Value),
}

pub fn check_timeout(timeout: Duration) -> Result<(), InvalidPolicy> {
    let valid = (Duration::from_millis(1)..=MAX_TIMEOUT).contains(&timeout);
    if valid { Ok(()) } else { Err(InvalidPolicy::Timeout) }
}

pub fn check_schedule(waits: &[Period]) -> Result<(), InvalidPolicy> {
    let valid = waits.len() <= MAX_WAITS && waits.iter().all(|wait| wait.0 <= MAX_WAIT);
    if valid { Ok(()) } else { Err(InvalidPolicy::Schedule) }
}

/// HTTP statuses, written as `"404"` or `"4xx"`.
#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Vec<toml::Value>")]
pub struct Statuses(Vec<RangeInclusive<u16>>);

impl Statuses {
    pub(super) fn any_2xx() -> Self {
        Self(vec![200..=299])
    }

    pub(super) fn are_all_2xx(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|range| range.start() / 100 == 2)
    }

    fn contain(&self, status: u16) -> bool {
        self.0.iter().any(|range| range.contains(&status))
    }
}

impl TryFrom<Vec<toml::Value>> for Statuses {
    type Error = InvalidPolicy;

    fn try_from(items: Vec<toml::Value>) -> Result<Self, InvalidPolicy> {
        let range = |item: &toml::Value| {
            let text = item.as_str().map_or_else(|| item.to_string(), str::to_owned);
            let bound = |digits| text.replace("xx", digits).parse().ok();
            let range = bound("00").zip(bound("99")).map(|(first, last)| first..=last);
            range
                .filter(|range| *range.start() >= 200 && *range.end() <= 599)
                .ok_or_else(|| InvalidPolicy::Status(item.clone()))
        };
        items.iter().map(range).collect::<Result<_, _>>().map(Self)
    }
}
