//! The pool of lanes, and the intake queues that have been declared on demand.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_lanes}:loans` | Hash by app: `<lane> <the time until which the app keeps it>` |
//! | `{_lanes}:queues` | Set of the names of the lanes and ordered queues that exist, without the namespace |

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use hookladder_shared::time;
use redis::cmd;

use crate::Store;
use crate::error::StoreError;
use crate::scripts::{Call, script};

const POOL: &str = "_lanes";

/// How long an app keeps its lane after it was last found to need it.
const LOAN_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneLoan {
    pub lane: usize,
    /// The app has caught up. The lane is still its own until a dispatcher has unbound it and said so.
    pub has_expired: bool,
}

/// The pool of lanes.
#[derive(Clone, Copy)]
pub struct Lanes<'a> {
    store: &'a Store,
}

impl Store {
    pub fn lanes(&self) -> Lanes<'_> {
        Lanes { store: self }
    }
}

impl Lanes<'_> {
    /// Gives each of the `busy` apps a lane or extends its loan, and frees the lanes of the `unbound` ones if
    /// their loans are still expired. Returns all loans, by app.
    pub async fn sync(
        self,
        busy: &[String],
        unbound: &[String],
    ) -> Result<HashMap<String, LaneLoan>, StoreError> {
        let mut call = Call::new(script!("other/sync_lanes"), self.store.key(POOL, ""), "loans");
        call.arg(self.store.options.max_lanes)
            .arg(time::millis(LOAN_TIME))
            .arg(unbound.len())
            .arg(unbound)
            .arg(busy);
        let loans: Vec<(String, usize, bool)> = self.store.run(&call).await?;
        Ok(loans
            .into_iter()
            .map(|(app_id, lane, has_expired)| (app_id, LaneLoan { lane, has_expired }))
            .collect())
    }

    /// The names of the queues that any node has known of, given that this one knows of `known`.
    pub async fn share_queue_names(self, known: BTreeSet<String>) -> Result<BTreeSet<String>, StoreError> {
        let key = self.store.key(POOL, "queues");
        let stored: BTreeSet<String> = self.store.query(cmd("SMEMBERS").arg(&key)).await?;
        if !known.is_subset(&stored) {
            self.store.query::<()>(cmd("SADD").arg(&key).arg(&known)).await?;
        }
        Ok(stored)
    }
}
