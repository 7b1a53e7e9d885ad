//! Erases events' payloads, and cancels their pending deliveries.
//!
//! The first step notes the ids in their app. From then on nothing serves or sends the payloads, wherever a copy is. The
//! second takes the copies out of Redis and the database. Both are safe to repeat.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_amqp::publisher::Publisher;
use hookladder_apps::ServiceError;
use hookladder_model::archive::Selector;
use hookladder_model::delivery::{Progress, Status};
use hookladder_model::message::Delivery;
use hookladder_model::references::fold;
use hookladder_shared::time;
use hookladder_shared::{Event, ids};
use hookladder_store::StoreError;
use hookladder_store::apps::{Writes, Written};
use hookladder_store::tombstones::TOMBSTONE_LIFETIME;

use crate::archive::Archive;
use crate::ending::Ending;
use crate::search::Search;
use crate::{AppHistory, Attempts, Criteria, History, Logged, PageSize};

const WEBHOOKS_AT_ONCE: usize = 16;

/// What has become of an attempt to note erasures.
#[derive(PartialEq)]
pub enum Noted {
    Ok,
    NoSuchApp,
    /// The app has too many notes already.
    NoRoom,
}

impl History {
    /// How long a note lasts. A delivery may wait for a part of that, and be a dead letter for the rest.
    pub fn lifetime_of_erasures(&self) -> Duration {
        let settings = &self.settings;
        settings.max_pause.max(settings.max_wait).max(settings.log_age) + TOMBSTONE_LIFETIME
    }

    pub async fn note_erasures(&self, app_id: &str, event_ids: &[String]) -> Result<Noted, StoreError> {
        loop {
            let Some(view) = self.registry.reload(app_id).await? else { return Ok(Noted::NoSuchApp) };
            let (mut erasures, mut writes, now) = (view.erasures.clone(), Writes::default(), time::now());
            if !erasures.add(event_ids, now, now + time::millis(self.lifetime_of_erasures())) {
                return Ok(Noted::NoRoom);
            }
            if self.store.apps().write_at(&view.app, Some(&view.version), writes.erasures(&erasures)).await?
                == Written::Ok
            {
                return Ok(Noted::Ok);
            }
        }
    }
}

impl AppHistory {
    /// The ids of the events that have `name` as their id, wherever they are, or as their alias in the history.
    pub async fn ids_of_events_called(
        &self,
        archive: &Archive,
        name: &str,
    ) -> Result<BTreeSet<String>, StoreError> {
        let has_name = |event: &Event| event.key() == name || event.alias() == Some(name);
        let mut logged = self.find_all_in_log(has_name).await?;
        if self.database().is_some() {
            let criteria = Criteria { reference: Some(fold(name.trim())), ..Criteria::default() };
            let search = Search { before: None, criteria: &criteria, most: PageSize::of_entries(usize::MAX) };
            logged.extend(self.search(search, |entry| has_name(&entry.event), |_| {}).await?.entries);
        }
        let mut event_ids = BTreeSet::from_iter(logged.iter().map(|entry| entry.event.key().to_owned()));
        if ids::is_event_id(name)
            && !event_ids.contains(name)
            && self.is_known_outside_the_log(archive, name).await?
        {
            event_ids.insert(name.to_owned());
        }
        Ok(event_ids)
    }

    async fn is_known_outside_the_log(&self, archive: &Archive, event_id: &str) -> Result<bool, StoreError> {
        let app = &self.view.app;
        let letters =
            Selector { app: Some(app.id.clone()), event_id: Some(event_id.into()), ..Selector::default() };
        // An erasure takes effect even while the broker is away, when only the index can be searched.
        Ok(self.store().claims().sequence_of(app, event_id).await?.is_some()
            || self.queued_event(event_id).await?.is_some()
            || !self.deliveries_of_event(event_id, Attempts::Last).await?.is_empty()
            || archive.list(&letters, None, 1).await.is_ok_and(|(found, _)| !found.is_empty()))
    }

    /// Newest first, and as the log holds them. An id has several if it was published again after `idempotency_window`.
    pub(crate) async fn find_all_in_log(
        &self,
        is_wanted: impl Fn(&Event) -> bool + Sync,
    ) -> Result<Vec<Logged>, StoreError> {
        let (mut found, mut go_on_from) = (Vec::new(), Some(u64::MAX));
        while let Some(before) = go_on_from {
            let search = Search {
                before: Some(before),
                criteria: &Criteria::default(),
                most: PageSize::of_entries(usize::MAX),
            };
            let findings = self.search_log(search, |entry| is_wanted(&entry.event), |_| {}).await?;
            found.extend(findings.entries);
            go_on_from = findings.go_on_from;
        }
        Ok(found)
    }

    /// Every node must know of the erasures by now, so that none makes a new copy.
    pub async fn remove_copies(
        &self,
        publisher: &Publisher,
        event_ids: &[String],
    ) -> Result<(), ServiceError> {
        for event_id in event_ids {
            self.store().queued().remove(&self.view.app, event_id).await?;
        }
        let logged = self.find_all_in_log(|event| event_ids.iter().any(|id| id == event.key())).await?;
        for event_id in event_ids {
            let entries = Vec::from_iter(logged.iter().filter(|entry| entry.event.key() == event_id));
            self.remove_from_redis(publisher, event_id, &entries).await?;
        }
        // This is last, so that a job which dies before it finds the events again.
        if let Some(database) = self.database() {
            database.erase(&self.name(), event_ids).await.map_err(StoreError::from)?;
        }
        Ok(())
    }

    async fn remove_from_redis(
        &self,
        publisher: &Publisher,
        event_id: &str,
        logged: &[&Logged],
    ) -> Result<(), ServiceError> {
        let (payloads, app) = (self.store().payloads(), &self.view.app);
        for entry in logged {
            payloads.erase_from_log(app, entry.sequence, &entry.event).await?;
        }
        // An attempt that ends between these two reads has a record in the history by then, so none is missed.
        let open = payloads.webhooks_with_open_chains(app, event_id).await?;
        let with_history = payloads.webhooks_with_history(&app.id).await?;
        let erase = |webhook_id: String| {
            let open_event = logged.first().copied().filter(|_| open.contains(&webhook_id));
            self.erase_delivery(publisher, event_id, webhook_id, open_event)
        };
        let webhook_ids = Vec::from_iter(open.union(&with_history).cloned());
        stream::iter(webhook_ids).map(erase).buffer_unordered(WEBHOOKS_AT_ONCE).try_collect().await
    }

    /// Cancels the event's delivery to one webhook if it is pending, and takes the payload out of its record. `open_event`
    /// is the logged event, if a dispatcher may be making an attempt that has no record yet.
    async fn erase_delivery(
        &self,
        publisher: &Publisher,
        event_id: &str,
        webhook_id: String,
        open_event: Option<&Logged>,
    ) -> Result<(), ServiceError> {
        let app = &self.view.app;
        let delivery_id = ids::delivery(&app.id, event_id, &webhook_id);
        let pending = match (self.recent_delivery(&delivery_id).await?, open_event) {
            (Some(record), _) if record.status == Status::Pending => Some(record.progress),
            // An ended record with another sequence is that of an earlier event with the same id.
            (Some(record), Some(logged)) if record.progress.sequence == logged.sequence => None,
            (_, Some(Logged { sequence, event, .. })) => {
                let event = Arc::new(event.clone());
                Some(Progress::of(&Delivery {
                    sequence: *sequence,
                    ..Delivery::new(&app.id, app.created_at, &webhook_id, event)
                }))
            }
            _ => None,
        };
        if let Some(progress) = pending {
            self.end_pending(
                publisher,
                &progress,
                Arc::new(event_without_payload(&progress)?),
                Ending::Cancelled,
            )
            .await?;
        }
        Ok(self.store().payloads().erase_from_history(&app.id, &delivery_id).await?)
    }

    /// Removes the response from the delivery's attempt that was made `at` that time.
    pub async fn erase_response(&self, delivery_id: &str, at: time::Millis) -> Result<(), StoreError> {
        if let Some(long) = self.history.long() {
            long.catch_up().await?;
            long.database.erase_response(&self.name(), delivery_id, at).await?;
        }
        self.store().payloads().erase_response(self.app_id(), delivery_id, at).await
    }
}

fn event_without_payload(progress: &Progress) -> Result<Event, StoreError> {
    let event =
        Event::new(&progress.event_type, &()).map_err(|error| StoreError::Unreadable(error.to_string()))?;
    let event = event.with_id(&progress.event_id);
    Ok(progress.ordering_key.iter().fold(event, Event::with_ordering_key))
}
