//! An app's events: those in its log, and those that are still on their way there.

use hookladder_shared::Event;
use hookladder_store::StoreError;

use crate::{AppHistory, Direction, History, LogPage, Logged, PageSize};

/// An event that has been accepted, and that no dispatcher has taken yet.
pub struct QueuedEvent {
    pub event: Event,
    pub is_erased: bool,
}

impl History {
    /// The sequence of the app's latest event; 0 before the first.
    pub async fn newest_sequence(&self, app_id: &str) -> Result<u64, StoreError> {
        Ok(self.store.log().read(app_id, Direction::After(u64::MAX), PageSize::of_entries(0)).await?.newest)
    }
}

impl AppHistory {
    /// Takes out of the event what may not be shown, and returns whether its payload has been erased.
    pub(crate) fn conceal(&self, event: &mut Event) -> bool {
        let is_erased = event.is_erased() || self.is_erased(event.key());
        if is_erased {
            *event = event.without_payload();
        }
        self.catalogue.redact(event);
        is_erased
    }

    pub(crate) fn conceal_entry(&self, entry: &mut Logged) {
        entry.is_erased = self.conceal(&mut entry.event);
    }

    pub(crate) fn conceal_page(&self, mut page: LogPage) -> LogPage {
        page.entries.iter_mut().for_each(|entry| self.conceal_entry(entry));
        page
    }

    /// The events after the sequence `after` that Redis still has.
    pub async fn latest_events(&self, after: u64, size: PageSize) -> Result<LogPage, StoreError> {
        Ok(self.conceal_page(self.store().log().read(self.app_id(), Direction::After(after), size).await?))
    }

    /// The events after the sequence `after`. The page's sequences have no leaps, except before the first.
    pub async fn events_after(&self, after: u64, size: PageSize) -> Result<LogPage, StoreError> {
        let mut page = self.store().log().read(self.app_id(), Direction::After(after), size).await?;
        if let Some(database) = self.database().filter(|_| after.saturating_add(1) < page.first_sequence()) {
            let (name, since) = (self.name(), self.view.app.kept_since());
            let older = database.events_after(&name, since, after, size).await?;
            if let Some(first) =
                older.first().map(|entry| entry.sequence).filter(|first| *first < page.first_sequence())
            {
                let in_a_row =
                    (first..).zip(older).take_while(|(expected, entry)| entry.sequence == *expected);
                page.entries = in_a_row.map(|(_, entry)| entry).collect();
            }
            if let Some((oldest, at)) =
                database.first_event(&name, since).await?.filter(|(oldest, _)| *oldest < page.oldest)
            {
                (page.oldest, page.oldest_at) = (oldest.min(page.first_sequence()), Some(at));
            }
        }
        Ok(self.conceal_page(page))
    }

    /// The same, and whether there is a gap: events after that position are no longer held, or Redis may have forgotten
    /// some. If the position is past the log's end, the page begins with the oldest event in Redis.
    pub async fn resume(&self, after: u64, size: PageSize) -> Result<(LogPage, bool), StoreError> {
        let page = self.events_after(after, size).await?;
        if after > page.newest {
            return Ok((self.latest_events(0, size).await?, true));
        }
        let has_gap = page.first_sequence() > after + 1;
        Ok((page, has_gap))
    }

    /// The event with this id, if it is still held at `sequence`.
    pub async fn event_at(&self, sequence: u64, event_id: &str) -> Result<Option<Logged>, StoreError> {
        let mut entry = self.store().log().event_at(self.app_id(), sequence, event_id).await?;
        if entry.is_none() {
            let mut rows = self.events_in_database(&[event_id]).await?.into_iter();
            entry =
                rows.find(|(_, sequences)| sequences.contains(&(sequence as i64))).map(|(entry, _)| entry);
        }
        entry.iter_mut().for_each(|entry| self.conceal_entry(entry));
        Ok(entry)
    }

    /// The newest event with this id. Without a database that works for as long as the id is remembered, and after that
    /// only a search finds it.
    pub async fn event_with_id(&self, event_id: &str) -> Result<Option<Logged>, StoreError> {
        if let Some(sequence) = self.store().claims().sequence_of(&self.view.app, event_id).await? {
            return self.event_at(sequence, event_id).await;
        }
        let mut entry =
            self.events_in_database(&[event_id]).await?.into_iter().next().map(|(entry, _)| entry);
        entry.iter_mut().for_each(|entry| self.conceal_entry(entry));
        Ok(entry)
    }

    /// Newest first, and not yet concealed.
    pub(crate) async fn events_in_database(
        &self,
        event_ids: &[&str],
    ) -> Result<Vec<(Logged, Vec<i64>)>, StoreError> {
        let Some(database) = self.database().filter(|_| !event_ids.is_empty()) else { return Ok(Vec::new()) };
        Ok(database.events_with_ids(&self.name(), self.view.app.kept_since(), event_ids).await?)
    }

    fn queued(&self, mut event: Event) -> QueuedEvent {
        QueuedEvent { is_erased: self.conceal(&mut event), event }
    }

    /// Only events from the routes for Svix's SDKs can be read while they are queued.
    pub async fn queued_event(&self, event_id: &str) -> Result<Option<QueuedEvent>, StoreError> {
        Ok(self.store().queued().get(&self.view.app, event_id).await?.map(|event| self.queued(event)))
    }

    /// In no order. It is all of them, unless dispatchers are far behind.
    pub async fn some_queued_events(&self) -> Result<Vec<QueuedEvent>, StoreError> {
        Ok(self
            .store()
            .queued()
            .some(&self.view.app)
            .await?
            .into_iter()
            .map(|event| self.queued(event))
            .collect())
    }
}
