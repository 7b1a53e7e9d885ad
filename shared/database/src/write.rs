//! Writes a batch of records in one transaction, together with the usage that they add.

use std::collections::{BTreeSet, HashMap};

use hookladder_model::event_type::Catalogue;
use hookladder_shared::time::{self, CLOCK_SKEW, Millis};

use crate::connection::{Transaction, params};
use crate::keys::{App, Key};
use crate::record::Record;
use crate::usage::Tally;
use crate::{Database, DatabaseError, day_of, position_of};

pub(crate) struct Batch<'a> {
    pub transaction: Transaction<'a>,
    pub shared_key: Key,
    pub usage: Tally,
    /// When each of the batch's events that has been erased was, by its hash under its app's key.
    erased_at: HashMap<i64, Millis>,
}

impl Batch<'_> {
    /// It takes nine tenths of `idempotency_window`, because Redis measures that by its own clock.
    pub fn is_within_window(&self, first: Millis, second: Millis) -> bool {
        (first - second).abs() < time::millis(self.transaction.database.options.idempotency_window) / 10 * 9
    }

    /// The earliest position that is within the window of `at`.
    pub fn start_of_window(&self, at: Millis) -> i64 {
        position_of(at - time::millis(self.transaction.database.options.idempotency_window) - CLOCK_SKEW)
    }

    /// Whether the event that was accepted `at` that time has been erased since.
    pub fn was_erased(&self, app: &App, event_id: &str, at: Millis) -> bool {
        !self.erased_at.is_empty()
            && self
                .erased_at
                .get(&app.key.hash(event_id))
                .is_some_and(|erased_at| at <= erased_at + CLOCK_SKEW)
    }
}

impl Database {
    /// With these records, the database has all that was queued up to `complete_until`, if that is given.
    pub async fn write(
        &self,
        records: Vec<Record>,
        complete_until: Option<Millis>,
        catalogue: &Catalogue,
    ) -> Result<(), DatabaseError> {
        let (mut events, mut steps, mut entries, mut deleted_apps, mut gaps) =
            (vec![], vec![], vec![], vec![], vec![]);
        for record in records {
            match record {
                Record::Event(event) => events.push(event),
                Record::Step(step) => steps.push(step),
                Record::Audit(entry) => entries.push(entry),
                Record::AppDeleted(app) => deleted_apps.push(app),
                Record::Gap(gap) => gaps.push(gap),
            }
        }
        let positions =
            events.iter().map(|event| event.position).chain(steps.iter().map(|step| step.position));
        let times = positions.map(|position| position / 1000).chain(entries.iter().map(|entry| entry.at));
        self.make_partitions(times.map(day_of).collect()).await?;

        let transaction = self.begin_writing().await?;
        let names = BTreeSet::from_iter(
            events.iter().map(|event| &event.app).chain(steps.iter().map(|step| &step.app)),
        );
        let apps = transaction.apps_to_write(names).await?;
        let events =
            Vec::from_iter(events.into_iter().filter_map(|event| Some((&**apps.get(&event.app)?, event))));
        let steps =
            Vec::from_iter(steps.into_iter().filter_map(|step| Some((&**apps.get(&step.app)?, step))));
        let of_events = events.iter().map(|(app, event)| app.key.hash(event.content.event.key()));
        let hashes =
            of_events.chain(steps.iter().map(|(app, step)| app.key.hash(&step.progress.event_id))).collect();
        let (shared_key, erased_at) =
            (transaction.shared_key().await?, transaction.erasure_times(hashes).await?);

        let mut batch = Batch { transaction, shared_key, usage: Tally::default(), erased_at };
        batch.write_events(events, catalogue).await?;
        batch.write_steps(steps).await?;
        batch.write_audit(&entries).await?;
        batch.write_usage().await?;
        let transaction = batch.transaction;
        for app in deleted_apps {
            transaction.query(sql!("delete_app_key"), params![app.id, app.epoch]).await?;
        }
        for gap in gaps {
            transaction.query(sql!("insert_gap"), params![gap.since, gap.until, gap.records]).await?;
        }
        transaction
            .query(
                "UPDATE hookladder_state SET written_until = greatest(written_until, $1)",
                params![complete_until],
            )
            .await?;
        transaction.commit(()).await
    }
}
