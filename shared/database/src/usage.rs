//! What each app has used, for each type and day. It is added up as rows are written, so it counts nothing twice.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use hookladder_shared::time::Millis;

use crate::connection::{column, params};
use crate::keys::App;
use crate::record::Gap;
use crate::write::Batch;
use crate::{Database, DatabaseError, day_of};

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub events: i64,
    /// Deliveries, each on the day on which it first succeeded.
    pub succeeded: i64,
    /// Deliveries, each on the day on which it first failed for good.
    pub failed: i64,
    pub attempts: i64,
    /// Of the events' `data`.
    pub bytes: i64,
}

/// What a batch adds, by app, day and type.
#[derive(Default)]
pub(crate) struct Tally(BTreeMap<(String, i32, String), Counts>);

impl Tally {
    pub fn of(&mut self, app: &App, at: Millis, event_type: &str) -> &mut Counts {
        self.0.entry((app.name.id.clone(), day_of(at), event_type.to_owned())).or_default()
    }
}

impl Batch<'_> {
    pub(crate) async fn write_usage(&self) -> Result<(), DatabaseError> {
        let (keys, counts): (Vec<_>, Vec<&Counts>) = self.usage.0.iter().unzip();
        if keys.is_empty() {
            return Ok(());
        }
        let (apps, days, types) = (
            column(&keys, |key| key.0.as_str()),
            column(&keys, |key| key.1),
            column(&keys, |key| key.2.as_str()),
        );
        let (events, bytes) = (column(&counts, |it| it.events), column(&counts, |it| it.bytes));
        let (succeeded, failed, attempts) = (
            column(&counts, |it| it.succeeded),
            column(&counts, |it| it.failed),
            column(&counts, |it| it.attempts),
        );
        self.transaction
            .query(sql!("add_usage"), params![apps, days, types, events, succeeded, failed, attempts, bytes])
            .await
            .map(drop)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Grouping {
    pub by_app: bool,
    pub by_type: bool,
    pub by_day: bool,
}

/// It has the fields that it is grouped by.
pub struct Usage {
    pub app_id: Option<String>,
    pub event_type: Option<String>,
    pub day: Option<i32>,
    pub counts: Counts,
}

impl Database {
    pub async fn usage(
        &self,
        app_id: Option<&str>,
        days: RangeInclusive<i32>,
        grouping: Grouping,
        limit: usize,
    ) -> Result<Vec<Usage>, DatabaseError> {
        let transaction = self.begin_for_all_apps().await?;
        let (Grouping { by_app, by_type, by_day }, (first, last), limit) =
            (grouping, days.into_inner(), limit as i64);
        let mut usage = Vec::new();
        for row in transaction
            .query(sql!("usage"), params![app_id, first, last, by_app, by_type, by_day, limit])
            .await?
        {
            let [events, succeeded, failed, attempts, bytes] =
                [3, 4, 5, 6, 7].map(|index| row.try_get(index));
            let counts = Counts {
                events: events?,
                succeeded: succeeded?,
                failed: failed?,
                attempts: attempts?,
                bytes: bytes?,
            };
            usage.push(Usage {
                app_id: row.try_get(0)?,
                event_type: row.try_get(1)?,
                day: row.try_get(2)?,
                counts,
            });
        }
        if usage.is_empty() && !(by_app || by_type || by_day) {
            usage.push(Usage { app_id: None, event_type: None, day: None, counts: Counts::default() });
        }
        transaction.commit(usage).await
    }

    /// The newest hundred that reach into this time.
    pub async fn gaps(&self, time: RangeInclusive<Millis>) -> Result<Vec<Gap>, DatabaseError> {
        let (transaction, (since, until)) = (self.begin_for_all_apps().await?, time.into_inner());
        let statement = "SELECT since, until, records FROM hookladder_gaps WHERE until >= $1 AND since <= $2 ORDER BY since DESC LIMIT 100";
        let mut gaps = Vec::new();
        for row in transaction.query(statement, params![since, until]).await? {
            gaps.push(Gap { since: row.try_get(0)?, until: row.try_get(1)?, records: row.try_get(2)? });
        }
        transaction.commit(gaps).await
    }
}
