//! Logs the errors of work that is tried again, and remembers the latest to explain a stall with.

use std::fmt::Display;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use moka::sync::Cache;

use crate::lock;
use crate::throttle::Throttle;

/// An outage fails every loop with the same few errors. Each is logged once in this time.
const REPEAT_AFTER: Duration = Duration::from_secs(30);

static LATEST: Mutex<Option<(Instant, String)>> = Mutex::new(None);

/// For an error that goes no further, because `task` will be tried again.
pub fn log_failure(task: impl Display, error: &dyn Display) {
    static LOGGED: LazyLock<Cache<String, ()>> =
        LazyLock::new(|| Cache::builder().max_capacity(100).time_to_live(REPEAT_AFTER).build());
    static LOG_LIMIT: Throttle = Throttle::per(20, REPEAT_AFTER);
    let error = error.to_string();
    if LOGGED.entry_by_ref(&error).or_default().is_fresh() && LOG_LIMIT.allows() {
        tracing::warn!(%task, error, "a task failed, and will be tried again");
    }
    *lock(&LATEST) = Some((Instant::now(), error));
}

/// The last error given to [`log_failure`], if that was recently.
pub fn latest_failure() -> Option<String> {
    lock(&LATEST).clone().filter(|(at, _)| at.elapsed() < REPEAT_AFTER).map(|(_, error)| error)
}
