//! A webhook's `rate_limit` and `max_in_flight`, across all dispatchers.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:pace:<webhook>` | Hash: the `interval` between requests, and the earliest time for the `next` |
//! | `APP:pace:*` | The same for the app's `limits.rate_limit` |
//! | `APP:slots:<webhook>` | Sorted set of the open requests' owners, by expiry |

use std::time::Duration;

use hookladder_shared::time;

use crate::Store;
use crate::batch::Batched;
use crate::scripts::{Call, script};

pub struct Limit {
    pub app_id: String,
    pub webhook_id: String,
    pub request: Request,
}

pub enum Request {
    /// Reserves `count` requests, `interval` apart, if the first can begin within `max_wait`.
    Pace {
        interval: Duration,
        /// The time that each also takes from the rate of the whole app. It is no longer than `interval`.
        app_interval: Option<Duration>,
        count: usize,
        max_wait: Duration,
    },
    /// Takes one of `most` slots for `owner`. It is free again after `hold`, in case its dispatcher dies.
    Occupy {
        owner: u64,
        most: u32,
        hold: Duration,
    },
    Vacate {
        owner: u64,
    },
}

impl Batched for Limit {
    /// Whether it was granted, and the microseconds until the rate limit allows a request.
    type Reply = (bool, u64);

    fn app_id(&self) -> &str {
        &self.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        store.call(script!("deliveries/limit"), app_id)
    }

    fn add_to(&self, call: &mut Call) {
        let webhook_id = &self.webhook_id;
        let kind = if let Request::Pace { .. } = self.request { "pace" } else { "slots" };
        call.declare(format_args!("{kind}:{webhook_id}"));
        match self.request {
            Request::Pace { interval, app_interval, count, max_wait } => {
                call.declare("pace:*");
                call.arg("pace").arg(webhook_id).arg(interval.as_micros() as u64).arg(count);
                call.arg(max_wait.as_micros() as u64).arg(app_interval.unwrap_or_default().as_micros() as u64)
            }
            Request::Occupy { owner, most, hold } => {
                call.arg("occupy").arg(webhook_id).arg(owner).arg(most).arg(time::millis(hold))
            }
            Request::Vacate { owner } => call.arg("vacate").arg(webhook_id).arg(owner),
        };
    }
}
