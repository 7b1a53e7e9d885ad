//! An inspection reads the whole journal, and compares each app in it with Redis. Whichever of the two is behind is
//! brought up to date. It ends by compacting the journal to one entry for each app, under the newest key.
//!
//! Each step is safe to repeat, and nothing leaves the journal before the last. So a node can die at any point.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_amqp::BrokerError;
use hookladder_model::journal::{CATALOGUE, Contents, Entry, PageError, PageWriter};
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::{CHECK, POLL};
use hookladder_runtime::{lock, shares};
use hookladder_store::StoreError;
use hookladder_store::journal::{Inspection, Outcome};
use hookladder_telemetry::metrics::METRICS;

use crate::{APPS_AT_ONCE, Journal, JournalError, size_of_pages};

/// How long a caller waits for other nodes' inspections.
const LONGEST_WAIT_FOR_TURN: Duration = Duration::from_secs(120);

/// How long a node that has died or frozen keeps its turn. By then the broker has closed its connection.
const TURN_LEASE: Duration = Duration::from_secs(12);

/// An app to compare.
struct Journalled {
    app_id: String,
    entry: Option<Entry>,
    may_lack_entries: bool,
}

/// What comparing the apps has shown.
#[derive(Default)]
struct Findings {
    restored: u64,
    /// Apps of which Redis has changes that the journal lacks.
    ahead: Vec<String>,
    /// The servers on which an app could not become trusted.
    untrusted_on: BTreeSet<String>,
}

impl Journal {
    /// Writes the whole journal again under the newest key, after any inspection that is in progress.
    pub async fn reseal(&self) -> Result<(), JournalError> {
        let started = Instant::now();
        while !self.inspect().await? {
            if started.elapsed() > LONGEST_WAIT_FOR_TURN {
                return Err(BrokerError::Timeout.into());
            }
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Returns false if the journal could not be read in full just now, as when another node is reading it.
    pub(crate) async fn inspect(&self) -> Result<bool, JournalError> {
        let reader_id = self.reader_id.lock().await;
        if !self.store.journal().take_turn(&reader_id, TURN_LEASE).await? {
            return Ok(false);
        }
        let keep_turn = async {
            loop {
                tokio::time::sleep(CHECK).await;
                if let Err(error) = self.store.journal().take_turn(&reader_id, TURN_LEASE).await {
                    log_failure("keeping the turn at the journal", &error);
                }
            }
        };
        let inspected = tokio::select! {
            inspected = self.inspect_in_turn() => inspected,
            never = keep_turn => never,
        };
        let released = self.store.journal().take_turn(&reader_id, Duration::ZERO).await;
        inspected.and_then(|was_read| Ok(released.map(|_| was_read)?))
    }

    async fn inspect_in_turn(&self) -> Result<bool, JournalError> {
        let mut reader = self.queue.reader().await?;
        let (state, mut inspection) =
            (self.store.journal().state().await?, self.store.journal().begin_inspection().await?);
        inspection.servers.extend(lock(&self.other_servers).iter().cloned());
        let Some(pages) = reader.read().await? else { return Ok(false) };
        let lacks_pages = pages.len() < state.size.messages;
        let (contents, unopened) = shares::compute(size_of_pages(&pages).bytes, || self.open(pages))?;
        if unopened.is_some() {
            // The page may hold the very change that Redis has forgotten, so nothing becomes trusted. If all is
            // trusted already, Redis has forgotten nothing, and the page can go.
            inspection.servers.clear();
        }

        let findings = self.restore(&inspection, &contents, lacks_pages || unopened.is_some()).await?;
        let is_all_trusted = findings.untrusted_on.is_empty();
        match unopened.clone() {
            Some(error) if !(is_all_trusted && inspection.found_trusted) => return Err(error.into()),
            None if !is_all_trusted => {
                *lock(&self.other_servers) = findings.untrusted_on;
                return Err(StoreError::Untrusted.into());
            }
            _ => self.store.journal().finish_inspection(&inspection).await?,
        }
        if let Some(error) = &unopened {
            tracing::warn!(%error, "Redis has forgotten nothing, so the journal is written again without that page");
        }
        if findings.restored > 0 {
            tracing::warn!(
                apps = findings.restored,
                "Redis had forgotten changes; restored them from the journal"
            );
        }

        self.journal_missing_changes(findings.ahead).await?;
        let compacted = shares::compute(contents.bytes(), || self.compact(&contents))?;
        let size = size_of_pages(&compacted);
        reader.replace(compacted).await?;
        self.store.journal().note_inspection(&state, size).await?;
        Ok(true)
    }

    /// The pages that open, and the error of one for which this node has no key.
    fn open(&self, pages: Vec<Vec<u8>>) -> Result<(Contents<'_>, Option<PageError>), PageError> {
        let (mut contents, mut unopened, mut damaged) =
            (Contents::new(&self.settings.encryption_key), None, 0);
        for page in pages {
            match contents.add(page) {
                Ok(()) => {}
                Err(error @ PageError::NewerFormat(_)) => return Err(error),
                Err(error @ PageError::Key(_)) => unopened = Some(error),
                Err(PageError::Damaged) => damaged += 1,
            }
        }
        if damaged > 0 {
            tracing::error!(count = damaged, "{}; it is dropped", PageError::Damaged);
        }
        Ok((contents, unopened))
    }

    async fn restore(
        &self,
        inspection: &Inspection,
        contents: &Contents<'_>,
        lacks_pages: bool,
    ) -> Result<Findings, JournalError> {
        let (mut findings, mut not_in_journal) =
            (Findings::default(), self.store.journal().journalled_apps().await?);
        let (mut pages, bytes) = (contents.apps(), contents.bytes());
        while let Some(entries) = shares::compute(bytes, || pages.next()).transpose()? {
            self.store.journal().add_to_lists(&entries).await?;
            for entry in &entries {
                not_in_journal.remove(&entry.app_id);
            }
            let apps = entries.into_iter().map(|entry| Journalled {
                app_id: entry.app_id.clone(),
                may_lack_entries: lacks_pages || contents.has_left_out_some_of(&entry),
                entry: Some(entry),
            });
            self.compare(inspection, apps.collect(), &mut findings).await?;
        }
        let apps = not_in_journal.into_iter().map(|app_id| Journalled {
            app_id,
            entry: None,
            may_lack_entries: true,
        });
        self.compare(inspection, apps.collect(), &mut findings).await?;
        Ok(findings)
    }

    async fn compare(
        &self,
        inspection: &Inspection,
        apps: Vec<Journalled>,
        findings: &mut Findings,
    ) -> Result<(), StoreError> {
        let compare_one = |Journalled { app_id, entry, may_lack_entries }| async move {
            let comparison = self
                .store
                .journal()
                .restore_app(inspection, &app_id, entry.as_ref(), may_lack_entries)
                .await?;
            if comparison.outcome == Outcome::Nothing {
                self.store.journal().unlist_journalled(&app_id).await?;
            }
            Ok::<_, StoreError>((app_id, comparison))
        };
        let mut comparisons = stream::iter(apps).map(compare_one).buffer_unordered(APPS_AT_ONCE);
        while let Some((app_id, comparison)) = comparisons.try_next().await? {
            match comparison.outcome {
                Outcome::Restored => {
                    findings.restored += 1;
                    METRICS.journal_restored_apps.inc();
                }
                Outcome::Ahead => findings.ahead.push(app_id),
                Outcome::Same | Outcome::Nothing => {}
            }
            if !comparison.is_trusted {
                findings.untrusted_on.insert(comparison.server);
            }
        }
        Ok(())
    }

    /// An app whose tombstone has expired has no record left, and is dropped. An empty catalogue stays, so that an
    /// old copy of Redis cannot bring its types back.
    fn compact(&self, contents: &Contents<'_>) -> Result<Vec<Vec<u8>>, PageError> {
        let mut writer = PageWriter::new(&self.settings.encryption_key);
        for entries in contents.apps() {
            let kept = entries?.into_iter().filter(|it| !it.records.is_empty() || it.app_id == CATALOGUE);
            kept.for_each(|entry| writer.add(entry));
        }
        Ok(writer.finish())
    }
}
