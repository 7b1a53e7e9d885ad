//! The audit trail. Its entries outlive their app, so they are sealed under the shared key.

use hookladder_model::audit::{Changes, Entry, SEALED_FOR};
use hookladder_model::keyring::Sealed;

use crate::connection::{column, params};
use crate::write::Batch;
use crate::{Database, DatabaseError, Selection, position_of};

/// An entry's changes are beside it, and not sealed again, so that a new `encryption_key` changes no row.
type Content = (Entry, Option<Changes>);

impl Batch<'_> {
    pub(crate) async fn write_audit(&self, entries: &[Entry]) -> Result<(), DatabaseError> {
        if entries.is_empty() {
            return Ok(());
        }
        let keyring = &self.transaction.database.options.keyring;
        let seal = |entry: &Entry| {
            let content: Content = (
                Entry { changes: Sealed::default(), ..entry.clone() },
                keyring.open(SEALED_FOR, &entry.changes).ok(),
            );
            self.shared_key.seal(&content)
        };
        let (positions, ids) =
            (column(entries, |entry| position_of(entry.at)), column(entries, |entry| entry.id.as_str()));
        let (apps, targets) = (
            column(entries, |entry| entry.app_id.as_deref()),
            column(entries, |entry| entry.target.as_str()),
        );
        self.transaction
            .query(sql!("insert_audit"), params![positions, ids, apps, targets, column(entries, seal)])
            .await
            .map(drop)
    }
}

/// Which entries to read.
#[derive(Clone, Copy, Default)]
pub struct AuditPage<'a> {
    pub app_id: Option<&'a str>,
    pub target: Option<&'a str>,
    pub until: Option<i64>,
    /// The id of the last entry that the caller has seen.
    pub before: Option<&'a str>,
    pub limit: usize,
}

impl Database {
    /// Newest first.
    pub async fn audit_entries(
        &self,
        AuditPage { app_id, target, until, before, limit }: AuditPage<'_>,
    ) -> Result<Vec<Entry>, DatabaseError> {
        // PostgreSQL refuses a text with a NUL in it, so no entry has one.
        if [target, before].into_iter().flatten().any(|text| text.contains('\0')) {
            return Ok(Vec::new());
        }
        let (transaction, positions) =
            (self.begin_for_all_apps().await?, Selection { until, ..Selection::default() }.positions(self));
        let (key, limit, mut entries) = (transaction.shared_key().await?, limit as i64, Vec::new());
        for row in transaction
            .query(sql!("audit"), params![positions.start, positions.end, app_id, target, before, limit])
            .await?
        {
            let (entry, changes): Content = key.open(row.try_get(0)?)?;
            let changes =
                changes.map(|changes| self.options.keyring.seal(SEALED_FOR, &changes)).unwrap_or_default();
            entries.push(Entry { changes, ..entry });
        }
        transaction.commit(entries).await
    }
}
