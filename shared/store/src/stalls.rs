//! What each node reports about the queues that it reads, so that any node can tell which have stopped.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_stalls}:reports` | Hash of each node's last [`Report`] as JSON, by a random id of the node |

use std::collections::{BTreeMap, HashMap};

use hookladder_model::stall::Stall;
use hookladder_shared::time::{self, Millis};
use redis::cmd;
use serde::{Deserialize, Serialize};

use crate::backlogs::POOL;
use crate::error::StoreError;
use crate::{Store, decode, encode};

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub valid_until: Millis,
    /// The queues from which the node has lately dealt with a message.
    pub moving: Vec<String>,
    pub stalls: Vec<Stall>,
    /// The last error of each chore that keeps failing, by its name.
    #[serde(default)]
    pub failing_chores: BTreeMap<String, String>,
}

/// The nodes' reports on their queues and chores.
#[derive(Clone, Copy)]
pub struct Stalls<'a> {
    store: &'a Store,
}

impl Store {
    pub fn stalls(&self) -> Stalls<'_> {
        Stalls { store: self }
    }
}

impl Stalls<'_> {
    fn reports_key(self) -> String {
        self.store.key("_stalls", "reports")
    }

    pub async fn write(self, node: &str, report: &Report) -> Result<(), StoreError> {
        self.store.query(cmd("HSET").arg(self.reports_key()).arg(node).arg(encode(report))).await
    }

    /// Whether queues are lent, and no dispatcher is alive to read them.
    pub async fn are_backlogs_unread(self) -> Result<bool, StoreError> {
        if self.store.query::<usize>(cmd("HLEN").arg(self.store.key(POOL, "loans"))).await? == 0 {
            return Ok(false);
        }
        let readers: usize = self
            .store
            .query(cmd("ZCOUNT").arg(self.store.key(POOL, "readers")).arg(time::now()).arg("+inf"))
            .await?;
        Ok(readers == 0)
    }

    /// The reports that are still valid. It removes the others.
    pub async fn reports(self) -> Result<Vec<Report>, StoreError> {
        let stored: HashMap<String, Vec<u8>> =
            self.store.query(cmd("HGETALL").arg(self.reports_key())).await?;
        let mut reports = Vec::new();
        for (node, report) in stored {
            match decode::<Report>(&report)? {
                report if report.valid_until > time::now() => reports.push(report),
                _ => self.store.query(cmd("HDEL").arg(self.reports_key()).arg(node)).await?,
            }
        }
        Ok(reports)
    }
}
