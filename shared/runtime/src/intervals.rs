//! The few paces at which a node looks for changes and tries again. Use one of these before you name another.
//!
//! A time that follows from something else, such as a timeout or how long a record is kept, stands beside its use.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// For waiting on something that takes only a moment, such as a free slot or an index that is catching up.
pub const QUICK_POLL: Duration = Duration::from_millis(25);

/// For changes that a user is waiting to see, such as a resumed webhook. It is also the pause before reconnecting.
pub const POLL: Duration = Duration::from_millis(250);

/// For cheap checks that all is well, and for trying again after an error.
pub const CHECK: Duration = Duration::from_secs(1);

/// For work that visits every queue or every app.
pub const SURVEY: Duration = Duration::from_secs(5);

/// How long a node that has died keeps a delivery or a replay job.
pub const LEASE: Duration = Duration::from_secs(5);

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
