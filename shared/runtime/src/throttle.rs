//! Keeps a flood of similar log lines down to a few.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;

/// Lets something that may happen thousands of times a second be acted on a few times in a period.
#[derive(Debug)]
pub struct Throttle {
    most: u32,
    length: Duration,
    period: Mutex<Option<(Instant, u32)>>,
}

impl Throttle {
    /// For the log: `most` times in 30 s.
    pub const fn new(most: u32) -> Self {
        Self::per(most, Duration::from_secs(30))
    }

    pub const fn per(most: u32, length: Duration) -> Self {
        Self { most, length, period: Mutex::new(None) }
    }

    pub fn allows(&self) -> bool {
        let mut period = lock(&self.period);
        period.take_if(|(began, _)| began.elapsed() >= self.length);
        let (_, count) = period.get_or_insert_with(|| (Instant::now(), 0));
        *count = count.saturating_add(1);
        *count <= self.most
    }
}
