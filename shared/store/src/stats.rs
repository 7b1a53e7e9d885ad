//! What all dispatchers together have done, over time.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_stats}:<seconds>:<start>` | Hash of the [`Counts`] of the minute or the hour that begins at `start` |

use futures_util::future::try_join_all;
use hookladder_model::stats::Counts;
use redis::cmd;

use crate::Store;
use crate::error::StoreError;
use crate::scripts::{Call, script};

/// How finely time is divided, and how many such steps are kept.
#[derive(Clone, Copy)]
pub struct Resolution {
    pub seconds: i64,
    kept: i64,
}

pub const MINUTES: Resolution = Resolution { seconds: 60, kept: 60 };
pub const HOURS: Resolution = Resolution { seconds: 3600, kept: 7 * 24 };

impl Resolution {
    /// The start of the step that `at` is in. Both are Unix seconds.
    fn start_of(self, at: i64) -> i64 {
        at - at.rem_euclid(self.seconds)
    }

    fn key_name(self, start: i64) -> String {
        format!("{}:{start}", self.seconds)
    }
}

/// The counts of all dispatchers together.
#[derive(Clone, Copy)]
pub struct Stats<'a> {
    store: &'a Store,
}

impl Store {
    pub fn stats(&self) -> Stats<'_> {
        Stats { store: self }
    }
}

impl Stats<'_> {
    /// Adds `counts` to the minute and the hour of `at`, in Unix seconds.
    pub async fn add(self, at: i64, counts: &Counts) -> Result<(), StoreError> {
        for resolution in [MINUTES, HOURS] {
            let key_name = resolution.key_name(resolution.start_of(at));
            let mut call = Call::new(script!("other/add_counts"), self.store.key("_stats", ""), &key_name);
            self.store.run::<()>(call.arg(resolution.seconds * resolution.kept).arg(&counts.0)).await?;
        }
        Ok(())
    }

    /// The start and the counts of each of the `steps` up to `now`, oldest first.
    pub async fn counts(
        self,
        resolution: Resolution,
        steps: i64,
        now: i64,
    ) -> Result<Vec<(i64, Counts)>, StoreError> {
        let read = async |steps_back: i64| {
            let start = resolution.start_of(now) - steps_back * resolution.seconds;
            let counts = self
                .store
                .query(cmd("HGETALL").arg(self.store.key("_stats", resolution.key_name(start))))
                .await?;
            Ok((start, Counts(counts)))
        };
        try_join_all((0..steps).rev().map(read)).await
    }
}
