//! A webhook's `rate_limit` and `max_in_flight`, across all dispatchers.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:pace:<webhook>` | The time of the next request, and the last turn given out |
//! | `APP:slots:<webhook>` | Sorted set of the open requests' owners, by expiry |

use std::sync::Arc;
use std::time::Duration;

use hookladder_shared::time;

use crate::Store;
use crate::batch::Batched;
use crate::claims::Lease;
use crate::scripts::{Call, script};

pub struct Limit {
    pub lease: Arc<Lease>,
    pub request: Request,
}

pub enum Request {
    /// Asks for a turn within `patience`. If there is none, a later one is reserved, unless it is
    /// beyond `horizon`.
    Pace {
        per_second: f64,
        returning: bool,
        patience: Duration,
        horizon: Duration,
    },
    Occupy {
        most: u32,
        hold: Duration,
    },
    Vacate,
}

impl Batched for Limit {
    /// Whether it was granted, and the microseconds until the turn.
    type Reply = (bool, u64);

    fn app_id(&self) -> &str {
        &self.lease.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        store.call(script!("limit"), app_id)
    }

    fn add_to(&self, call: &mut Call) {
        let Lease { webhook_id, owner, .. } = self.lease.as_ref();
        let kind = if let Request::Pace { .. } = self.request { "pace" } else { "slots" };
        call.declare(format_args!("{kind}:{webhook_id}"));
        match self.request {
            Request::Pace { per_second, returning, patience, horizon } => {
                let interval = (1e6 / per_second).ceil() as u64;
                call.arg("pace").arg(webhook_id).arg(interval).arg(returning);
                call.arg(time::millis(patience) * 1000).arg(time::millis(horizon) * 1000)
            }
            Request::Occupy { most, hold } => {
                call.arg("occupy").arg(webhook_id).arg(owner).arg(most).arg(time::millis(hold))
            }
            Request::Vacate => call.arg("vacate").arg(webhook_id).arg(owner),
        };
    }
}
