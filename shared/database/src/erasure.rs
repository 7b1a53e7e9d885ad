//! Erases payloads from their rows, and keeps the jobs that erase many.

use std::collections::HashMap;
use std::time::Duration;

use hookladder_model::delivery::Attempt;
use hookladder_shared::ids;
use hookladder_shared::time::{self, Millis};
use serde::{Deserialize, Serialize};

use crate::connection::{Transaction, column, params};
use crate::deliveries::Change;
use crate::record::AppIdentity;
use crate::{Database, DatabaseError};

/// How long a retrier that has died keeps a job. Saving its progress renews that.
const JOB_LEASE: Duration = Duration::from_secs(30);

/// What the events of a job have in common. The text is folded.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wanted {
    Reference(String),
    Text(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ErasureJob {
    pub id: String,
    /// `None` for all apps.
    pub app_id: Option<String>,
    /// It names the person, so it is dropped when the job ends.
    pub wanted: Option<Wanted>,
    pub has_begun: bool,
    /// The events from this position on have been dealt with.
    pub position: Option<i64>,
    pub erased: u64,
    /// Why it could not finish.
    pub error: Option<String>,
    pub created_at: Millis,
    pub finished_at: Option<Millis>,
}

impl ErasureJob {
    pub fn new(id: String, app_id: Option<&str>, wanted: Wanted) -> Self {
        let (app_id, wanted) = (app_id.map(str::to_owned), Some(wanted));
        Self {
            id,
            app_id,
            wanted,
            has_begun: false,
            position: None,
            erased: 0,
            error: None,
            created_at: time::now(),
            finished_at: None,
        }
    }
}

impl Transaction<'_> {
    pub(crate) async fn erasure_times(
        &self,
        hashes: Vec<i64>,
    ) -> Result<HashMap<i64, Millis>, DatabaseError> {
        let rows = self
            .query("SELECT hash, erased_at FROM hookladder_erased WHERE hash = ANY ($1)", params![hashes])
            .await?;
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
    }
}

impl Database {
    /// Erases these events of one app, with their references, requests and responses. That also applies to their records
    /// that are still in the queue.
    pub async fn erase(&self, name: &AppIdentity, event_ids: &[String]) -> Result<(), DatabaseError> {
        let transaction = self.begin_writing().await?;
        let apps = transaction.apps_to_write([name].into()).await?;
        let Some(app) = apps.get(name) else { return transaction.commit(()).await };
        let (hashes, now) = (column(event_ids, |id| app.key.hash(id)), time::now());
        transaction.query(sql!("note_erased"), params![hashes, now]).await?;

        let wanted = column(event_ids, |id| (&**app, id.as_str()));
        for (_, mut row) in transaction.events_by_id(&wanted, 0).await? {
            if event_ids.iter().any(|id| id == row.content.event.key()) {
                row.content.event = row.content.event.without_payload();
                let sealed = app.key.seal(&row.content);
                transaction
                    .query(
                        sql!("erase_event"),
                        params![app.number, row.position, row.sequences[0], row.refs, sealed],
                    )
                    .await?;
            }
        }
        let rows = transaction
            .query("SELECT webhook_id FROM hookladder_webhooks WHERE app = $1", params![app.number])
            .await?;
        for row in rows {
            let webhook_id: &str = row.try_get(0)?;
            let delivery_ids = column(event_ids, |id| ids::delivery(&name.id, id, webhook_id));
            let found =
                transaction.deliveries_by_id(&column(&delivery_ids, |id| (&**app, id.as_str())), 0).await?;
            let erased = found.into_iter().map(|(app, mut row)| {
                row.erase();
                Change { app, id: row.id(&name.id), row, is_new: false }
            });
            transaction.store_deliveries(erased.collect()).await?;
        }
        transaction.commit(()).await
    }

    /// Removes the response from the delivery's attempt that was made `at` that time.
    pub async fn erase_response(
        &self,
        name: &AppIdentity,
        delivery_id: &str,
        at: Millis,
    ) -> Result<(), DatabaseError> {
        let transaction = self.begin_writing().await?;
        let Some(app) = transaction.app(name).await? else { return transaction.commit(()).await };
        let found = transaction.deliveries_by_id(&[(&app, delivery_id)], 0).await?;
        let erased = found.into_iter().map(|(app, mut row)| {
            let attempts = row.content.attempts.iter_mut().map(|(attempt, _)| attempt);
            attempts.filter(|attempt| attempt.at == at).for_each(Attempt::forget_response);
            Change { app, id: delivery_id.to_owned(), row, is_new: false }
        });
        transaction.store_deliveries(erased.collect()).await?;
        transaction.commit(()).await
    }

    /// Does nothing if there is a job with its id.
    pub async fn add_erasure_job(&self, job: &ErasureJob) -> Result<(), DatabaseError> {
        let transaction = self.begin_for_all_apps().await?;
        let sealed = transaction.shared_key().await?.seal(job);
        let insert = "INSERT INTO hookladder_erasure_jobs VALUES ($1, $2, 0, $3) ON CONFLICT DO NOTHING";
        transaction.query(insert, params![job.id, job.created_at, sealed]).await?;
        transaction.commit(()).await
    }

    pub async fn erasure_job(&self, id: &str) -> Result<Option<ErasureJob>, DatabaseError> {
        self.find_job("SELECT sealed FROM hookladder_erasure_jobs WHERE id = $1", params![id]).await
    }

    /// Leases the oldest job that nobody is running.
    pub async fn take_erasure_job(&self) -> Result<Option<ErasureJob>, DatabaseError> {
        let now = time::now();
        self.find_job(sql!("take_erasure_job"), params![now, now + time::millis(JOB_LEASE)]).await
    }

    async fn find_job(
        &self,
        statement: &str,
        params: &[crate::connection::Typed<'_>],
    ) -> Result<Option<ErasureJob>, DatabaseError> {
        let transaction = self.begin_for_all_apps().await?;
        let job = match transaction.query(statement, params).await?.first() {
            Some(row) => Some(transaction.shared_key().await?.open(row.try_get(0)?)?),
            None => None,
        };
        transaction.commit(job).await
    }

    /// A job that has ended stays as it is.
    pub async fn save_erasure_job(&self, job: &ErasureJob) -> Result<(), DatabaseError> {
        let transaction = self.begin_for_all_apps().await?;
        let sealed = transaction.shared_key().await?.seal(job);
        let leased_until = job.finished_at.is_none().then(|| time::now() + time::millis(JOB_LEASE));
        let update = "UPDATE hookladder_erasure_jobs SET leased_until = $2, sealed = $3 WHERE id = $1 AND leased_until IS NOT NULL";
        transaction.query(update, params![job.id, leased_until, sealed]).await?;
        transaction.commit(()).await
    }
}
