//! Small tools that every part of the server needs: retrying, knowing whether a connection is up, and
//! sharing a resource among apps. Internal to Hookladder.
#![doc(hidden)]

pub mod failures;
pub mod link;
pub mod progress;
pub mod retry;
pub mod shares;
pub mod throttle;
pub mod worker;

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Locks data that stays valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Picks AWS-LC for TLS, unless the program has chosen already.
pub fn install_tls_provider() {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
}

/// The time until the next multiple of `period`, counted from one moment for the whole process. Most of an idle node's
/// cost is in waking up, and in waking the services. Loops that pause for this long do that together.
pub fn until_tick(period: Duration) -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    period - Duration::from_nanos((START.elapsed().as_nanos() % period.as_nanos()) as u64)
}

/// How long to pause after a round of all apps that `took` so long. With very many apps, such rounds still take
/// only a twentieth of the time, and there is one at least every five minutes.
pub fn pause_after_round(took: Duration, shortest: Duration) -> Duration {
    (took * 20).max(shortest).min(Duration::from_secs(300))
}
