//! Creates and migrates the tables, and makes and drops each day's partitions.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use hookladder_runtime::lock;
use hookladder_shared::time::{self, DAY};

use crate::connection::{Transaction, params};
use crate::keys::Key;
use crate::{Database, DatabaseError, day_of, position_of};

/// A released one never changes. Each runs once, in one transaction with the note that it has.
const MIGRATIONS: [&str; 1] = [sql!("migrations/1")];

const PARTITIONED_TABLES: [&str; 4] =
    ["hookladder_events", "hookladder_refs", "hookladder_deliveries", "hookladder_audit"];

impl Database {
    pub(crate) async fn migrate(&self) -> Result<(), DatabaseError> {
        if self.is_migrated.load(Relaxed) {
            return Ok(());
        }
        let transaction = self.begin_unlocked().await?;
        transaction.run(sql!("create_versions")).await?;
        let present: i32 = transaction
            .query_one("SELECT coalesce(max(version), 0) FROM hookladder_versions", &[])
            .await?
            .try_get(0)?;
        let missing = MIGRATIONS.get(present as usize..).ok_or(DatabaseError::TooNew(present))?;
        for (version, migration) in (present + 1..).zip(missing) {
            transaction.run(migration).await?;
            transaction.query("INSERT INTO hookladder_versions VALUES ($1)", params![version]).await?;
        }
        let namespace = self.options.namespace.as_str();
        if present == 0 {
            let key = Key::generate_wrapped(&self.options.keyring);
            transaction
                .query("INSERT INTO hookladder_state VALUES ($1, $2)", params![namespace, key])
                .await?;
        }
        let owner: String =
            transaction.query_one("SELECT namespace FROM hookladder_state", &[]).await?.try_get(0)?;
        if owner != namespace {
            return Err(DatabaseError::OtherNamespace(owner));
        }
        transaction.commit(()).await?;
        self.is_migrated.store(true, Relaxed);
        Ok(())
    }

    pub(crate) async fn make_partitions(&self, days: BTreeSet<i32>) -> Result<(), DatabaseError> {
        if days.is_subset(&lock(&self.days_with_partitions)) {
            return Ok(());
        }
        let transaction = self.begin_writing().await?;
        let mut existing = transaction.partitions().await?;
        for &day in days.difference(&existing) {
            let [first, end] =
                [day, day + 1].map(|day| position_of(i64::from(day) * time::millis(DAY)).to_string());
            let statements = sql!("create_partition")
                .replace("{day}", &day.to_string())
                .replace("{first}", &first)
                .replace("{end}", &end);
            for table in PARTITIONED_TABLES {
                transaction.run(&statements.replace("{table}", table)).await?;
            }
        }
        existing.extend(days);
        *lock(&self.days_with_partitions) = transaction.commit(existing).await?;
        Ok(())
    }

    /// Makes tomorrow's partitions, and drops those that are past `retention`.
    pub async fn rotate_partitions(&self) -> Result<(), DatabaseError> {
        let today = day_of(time::now());
        self.make_partitions([today, today + 1].into()).await?;
        let transaction = self.begin_writing().await?;
        // Dropping waits for every reader, such as a backup, and all others would wait behind it.
        transaction.run("SET LOCAL lock_timeout = 500").await?;
        let mut days = transaction.partitions().await?;
        let kept = days.split_off(&day_of(self.kept_since()));
        for day in days {
            transaction
                .run(&format!(
                    "DROP TABLE {}",
                    PARTITIONED_TABLES.map(|table| format!("{table}_{day}")).join(", ")
                ))
                .await?;
        }
        transaction
            .query(
                sql!("delete_old_erasures"),
                params![self.kept_since().min(time::now() - time::millis(30 * DAY))],
            )
            .await?;
        *lock(&self.days_with_partitions) = transaction.commit(kept).await?;
        Ok(())
    }
}

impl Transaction<'_> {
    async fn partitions(&self) -> Result<BTreeSet<i32>, DatabaseError> {
        self.query(sql!("partitions"), &[]).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}
