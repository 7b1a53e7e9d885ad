//! The steps of an inspection that happen in Redis.

use std::collections::BTreeSet;

use hookladder_model::journal::{CATALOGUE, Entry};
use hookladder_shared::{ids, time};
use redis::cmd;

use super::Journal;
use crate::apps::APP_LIST;
use crate::error::StoreError;
use crate::scripts::script;
use crate::tombstones::TOMBSTONE_LIFETIME;

/// An inspection that has begun.
pub struct Inspection {
    id: String,
    /// By Redis's clock, in microseconds, which is also what revisions count.
    began_at: u64,
    /// Those seen before the journal was read. Only on these may an app become trusted: a server that took over
    /// later may have forgotten a change that the inspection has not read.
    pub servers: BTreeSet<String>,
    /// Whether the catalogue and the list of apps were trusted all along.
    pub found_trusted: bool,
}

/// See `lua/journal/restore_app.lua`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Same,
    Restored,
    Ahead,
    Nothing,
}

pub struct Comparison {
    pub outcome: Outcome,
    /// Always true of the catalogue, which [`Journal::finish_inspection`] checks.
    pub is_trusted: bool,
    pub server: String,
}

impl Journal<'_> {
    /// It must come before the journal is read.
    pub async fn begin_inspection(self) -> Result<Inspection, StoreError> {
        let primaries = self.store.server().info().await?.unwrap_or_default();
        let servers = primaries.into_iter().filter_map(|mut info| info.remove("master_replid")).collect();
        let began_at = self.store.server().clock().await?.unsigned_abs() * 1000;
        let mut inspection = Inspection { id: ids::random::<9>(), began_at, servers, found_trusted: true };
        for shared in [APP_LIST, CATALOGUE] {
            let mut call = self.store.call(script!("journal/begin_inspection"), shared);
            let (server, is_trusted): (String, bool) =
                self.store.run(call.keys(["journal"]).arg(&inspection.id)).await?;
            inspection.servers.insert(server);
            inspection.found_trusted &= is_trusted;
        }
        Ok(inspection)
    }

    /// Compares the app with `journalled`, which has all of its records, and restores what Redis has forgotten.
    /// `may_lack_entries` says that the journal is known to have lost something that could be this app's.
    pub async fn restore_app(
        self,
        inspection: &Inspection,
        app_id: &str,
        journalled: Option<&Entry>,
        may_lack_entries: bool,
    ) -> Result<Comparison, StoreError> {
        let script = script!("journal/restore_app");
        let mut call = self.call_on_records(script, app_id);
        call.keys(["log", "deliveries", "state", "blocker_messages"]);
        // Trusting the catalogue also declares `journal_apps` complete, which it is only once every app has been
        // restored. So the catalogue gets no servers here, and `finish_inspection` trusts it.
        let servers = inspection.servers.iter().filter(|_| app_id != CATALOGUE);
        call.arg(String::from_iter(servers.flat_map(|server| [server, ","])));
        call.arg(ids::random::<9>()).arg(time::millis(TOMBSTONE_LIFETIME));
        call.arg(if may_lack_entries { u64::MAX } else { inspection.began_at });
        call.arg(journalled.map_or(0, |entry| entry.revision));
        for (name, value) in journalled.iter().flat_map(|entry| &entry.records) {
            call.arg(name).arg(value.as_deref().unwrap_or_default());
        }
        let (outcome, is_trusted, server): (String, bool, String) = self.store.run(&call).await?;
        let outcome = match outcome.as_str() {
            "same" => Outcome::Same,
            "restored" => Outcome::Restored,
            "ahead" => Outcome::Ahead,
            _ => Outcome::Nothing,
        };
        Ok(Comparison { outcome, is_trusted: is_trusted || app_id == CATALOGUE, server })
    }

    /// Puts the journal's apps into the set of journalled apps, and those that exist into the list of apps.
    pub async fn add_to_lists(self, entries: &[Entry]) -> Result<(), StoreError> {
        if entries.is_empty() {
            return Ok(());
        }
        let app_ids = Vec::from_iter(entries.iter().map(|entry| &entry.app_id));
        self.store
            .query::<()>(cmd("SADD").arg(self.store.key(CATALOGUE, "journal_apps")).arg(app_ids))
            .await?;
        self.store
            .apps()
            .add_to_list(entries.iter().filter_map(|entry| entry.records.get("app")?.as_deref()))
            .await
    }

    /// For an app of which neither Redis nor the journal has any record.
    pub async fn unlist_journalled(self, app_id: &str) -> Result<(), StoreError> {
        self.store.query(cmd("SREM").arg(self.store.key(CATALOGUE, "journal_apps")).arg(app_id)).await
    }

    /// The ids of the apps that Redis takes to be in the journal, with the catalogue's.
    pub async fn journalled_apps(self) -> Result<BTreeSet<String>, StoreError> {
        let (mut app_ids, mut cursor) = (BTreeSet::from([CATALOGUE.to_owned()]), 0_u64);
        loop {
            let mut scan = cmd("SSCAN");
            scan.arg(self.store.key(CATALOGUE, "journal_apps")).arg(cursor).arg("COUNT").arg(1000);
            let (next, found): (u64, Vec<String>) = self.store.query(&scan).await?;
            app_ids.extend(found);
            if next == 0 {
                return Ok(app_ids);
            }
            cursor = next;
        }
    }

    /// Trusts the list of apps and the catalogue, once every app has been restored.
    pub async fn finish_inspection(self, inspection: &Inspection) -> Result<(), StoreError> {
        for shared in [APP_LIST, CATALOGUE] {
            let mut call = self.store.call(script!("journal/finish_inspection"), shared);
            if !self.store.run::<bool>(call.keys(["journal"]).arg(&inspection.id)).await? {
                return Err(StoreError::Untrusted);
            }
        }
        Ok(())
    }
}
