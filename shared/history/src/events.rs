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
        let is_erased = self.is_erased(event.key());
        if is_erased {
            *event = event.without_payload();
        }
        self.catalogue.redact(event);
        is_erased
    }

    pub(crate) fn conceal_entry(&self, entry: &mut Logged) {
        entry.is_erased = self.conceal(&mut entry.event);
    }

    fn conceal_page(&self, mut page: LogPage) -> LogPage {
        page.entries.iter_mut().for_each(|entry| self.conceal_entry(entry));
        page
    }

    pub async fn events(&self, direction: Direction, size: PageSize) -> Result<LogPage, StoreError> {
        Ok(self.conceal_page(self.store().log().read(self.app_id(), direction, size).await?))
    }

    /// The events after the sequence `after`, and whether some that came before those may be missing.
    pub async fn resume(&self, after: u64, size: PageSize) -> Result<(LogPage, bool), StoreError> {
        let (page, has_gap) = self.store().log().resume(self.app_id(), after, size).await?;
        Ok((self.conceal_page(page), has_gap))
    }

    /// The event with this id, if the log still holds it at `sequence`.
    pub async fn event_at(&self, sequence: u64, event_id: &str) -> Result<Option<Logged>, StoreError> {
        let mut entry = self.store().log().event_at(self.app_id(), sequence, event_id).await?;
        entry.iter_mut().for_each(|entry| self.conceal_entry(entry));
        Ok(entry)
    }

    /// The event with this id, for as long as the id is remembered. After that, only a search finds it.
    pub async fn recent_event(&self, event_id: &str) -> Result<Option<Logged>, StoreError> {
        match self.store().claims().sequence_of(&self.view.app, event_id).await? {
            Some(sequence) => self.event_at(sequence, event_id).await,
            None => Ok(None),
        }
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
