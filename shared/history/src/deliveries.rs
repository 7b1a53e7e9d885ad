//! The records of an app's deliveries.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use hookladder_database::Selection;
use hookladder_model::delivery::{Attempt, DeliveryRecord, Progress, Status};
use hookladder_runtime::intervals::CHECK;
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids};
use hookladder_store::Order;
use hookladder_store::StoreError;

use crate::{AppHistory, Attempts, HistoryPage};

/// Adds to a delivery's record in the database what `recent`, its record in Redis, knows of the time since.
fn bring_up_to_date(stored: &mut DeliveryRecord, recent: DeliveryRecord, attempts: Attempts) {
    let last_attempt_at = |record: &DeliveryRecord| record.attempts.last().map(|attempt| attempt.at);
    let stored_until = last_attempt_at(stored);
    match recent.progress.sequence.cmp(&stored.progress.sequence) {
        // It is of a later event with the same id.
        Ordering::Greater => *stored = recent,
        // Redis has come back from an older snapshot.
        _ if last_attempt_at(&recent).is_some_and(|at| Some(at) < stored_until) => {}
        Ordering::Less => {}
        Ordering::Equal => {
            let later =
                Vec::from_iter(recent.attempts.into_iter().filter(|attempt| Some(attempt.at) > stored_until));
            stored.attempt_count = recent.attempt_count.max(stored.attempt_count + later.len() as u32);
            stored.attempts.extend(later);
            stored.attempts.drain(..stored.attempts.len().saturating_sub(attempts.most()));
            (stored.status, stored.progress) = (recent.status, recent.progress);
        }
    }
}

impl AppHistory {
    pub(crate) fn conceal_record(&self, mut record: DeliveryRecord) -> DeliveryRecord {
        record.is_erased |= record.progress.was_erased || self.is_erased(&record.progress.event_id);
        if record.is_erased {
            // Redis has these again if it was restored from a snapshot that is older than the erasure.
            record.attempts.iter_mut().for_each(Attempt::forget_content);
            record.progress.erase();
        }
        record
    }

    /// The records of those of `ids` that have one in either store, in no order and not yet concealed.
    pub(crate) async fn records(
        &self,
        ids: &[String],
        attempts: Attempts,
    ) -> Result<Vec<DeliveryRecord>, StoreError> {
        let recent = self.store().deliveries().by_id(self.app_id(), ids, attempts).await?;
        let Some(database) = self.database().filter(|_| !ids.is_empty()) else { return Ok(recent) };
        let name = self.name();
        let reading = database.deliveries_with_ids(&name, self.view.app.kept_since(), ids, attempts);
        // What is pending can be retried and skipped while the database is away.
        let mut records = match recent.len() == ids.len() {
            true => tokio::time::timeout(CHECK, reading).await.ok().and_then(Result::ok).unwrap_or_default(),
            false => reading.await?,
        };
        for record in recent {
            match records.iter_mut().find(|stored| stored.id == record.id) {
                Some(stored) => bring_up_to_date(stored, record, attempts),
                None => records.push(record),
            }
        }
        Ok(records)
    }

    pub async fn delivery(&self, id: &str) -> Result<Option<DeliveryRecord>, StoreError> {
        let record = match self.records(&[id.to_owned()], Attempts::All).await?.pop() {
            None => self.rebuild_blocker(id).await?,
            found => found,
        };
        let Some(mut record) = record else { return Ok(None) };
        let (app, webhook_id) = (&self.view.app, &record.progress.webhook_id);
        // The record itself changes only when a dispatcher next takes its message.
        if record.status == Status::Pending
            && self.view.target(webhook_id).is_none()
            && self.store().tombstones().was_webhook_deleted(&app.id, app.created_at, webhook_id).await?
        {
            (record.status, record.progress.next_attempt_at) = (Status::Cancelled, None);
        }
        Ok(Some(self.conceal_record(record)))
    }

    /// As Redis holds it.
    pub(crate) async fn recent_delivery(&self, id: &str) -> Result<Option<DeliveryRecord>, StoreError> {
        match self.store().deliveries().get(self.app_id(), id).await? {
            Some(record) => Ok(Some(record)),
            None => self.rebuild_blocker(id).await,
        }
    }

    /// A long line can push the record of its blocker out of the history. This makes one from the blocker's message.
    async fn rebuild_blocker(&self, id: &str) -> Result<Option<DeliveryRecord>, StoreError> {
        Ok(self.store().lines().blocker_message(&self.view.app, id).await?.map(|delivery| DeliveryRecord {
            id: id.to_owned(),
            status: Status::Pending,
            position: delivery.accepted_at.unsigned_abs() * 1000,
            attempt_count: delivery.attempt,
            progress: Progress::of(&delivery),
            attempts: Vec::new(),
            is_erased: false,
        }))
    }

    pub async fn deliveries_of_event(
        &self,
        event_id: &str,
        attempts: Attempts,
    ) -> Result<Vec<DeliveryRecord>, StoreError> {
        let webhooks = self.view.targets.iter().map(|target| &target.webhook);
        let delivery_ids = Vec::from_iter(
            webhooks.clone().map(|webhook| ids::delivery(self.app_id(), event_id, &webhook.id)),
        );
        let mut records = self.records(&delivery_ids, attempts).await?;
        for (webhook, id) in webhooks.zip(&delivery_ids) {
            if webhook.ordered && !records.iter().any(|record| record.id == *id) {
                records.extend(self.rebuild_blocker(id).await?);
            }
        }
        Ok(records.into_iter().map(|record| self.conceal_record(record)).collect())
    }

    /// A page of them, and whether there are more.
    pub async fn deliveries_of_webhook(
        &self,
        webhook_id: &str,
        page: HistoryPage<'_>,
    ) -> Result<(Vec<DeliveryRecord>, bool), StoreError> {
        let (records, has_more) = match self.database() {
            Some(database) => {
                let cursor = page.after.map(|position| i64::try_from(position).unwrap_or(i64::MAX));
                let selection = match page.order {
                    Order::NewestFirst => Selection { before: cursor, ..self.selection() },
                    Order::OldestFirst => Selection { after: cursor, ..self.selection() },
                };
                let found = database.deliveries(&selection, Some(webhook_id), page).await?;
                (found.rows.into_iter().map(|(_, record)| record).collect(), found.go_on_from.is_some())
            }
            None => self.store().deliveries().list(self.app_id(), webhook_id, page).await?,
        };
        Ok((records.into_iter().map(|record| self.conceal_record(record)).collect(), has_more))
    }

    /// How many of the webhook's deliveries have `status`, of those that were first recorded in this time.
    pub async fn count_deliveries(
        &self,
        webhook_id: &str,
        status: Status,
        time: RangeInclusive<Millis>,
    ) -> Result<u64, StoreError> {
        let Some(database) = self.database() else {
            return self.store().deliveries().count(self.app_id(), webhook_id, status, time).await;
        };
        let all = self.selection();
        let selection =
            Selection { since: all.since.max(Some(*time.start())), until: Some(*time.end()), ..all };
        Ok(database.count_deliveries(&selection, webhook_id, status).await?)
    }

    /// [`Self::event_of`] for each, with one look into the database.
    pub(crate) async fn events_of(
        &self,
        records: &[&DeliveryRecord],
    ) -> Result<Vec<Option<Arc<Event>>>, StoreError> {
        let ids = Vec::from_iter(records.iter().map(|record| record.progress.event_id.as_str()));
        let (mut stored, mut events) = (self.events_in_database(&ids).await?, Vec::new());
        for record in records {
            let Progress { event_id, sequence, .. } = &record.progress;
            let index = stored.iter().position(|(it, sequences)| {
                it.event.key() == event_id && sequences.contains(&(*sequence as i64))
            });
            events.push(match index.map(|index| stored.swap_remove(index).0.event) {
                Some(mut event) => (!self.conceal(&mut event) && !record.is_erased).then(|| Arc::new(event)),
                None => self.event_of(record).await?,
            });
        }
        Ok(events)
    }

    /// The delivery's event, if that is still held or the delivery blocks an ordering key. `None` if its payload
    /// has been erased.
    pub async fn event_of(&self, record: &DeliveryRecord) -> Result<Option<Arc<Event>>, StoreError> {
        if record.is_erased {
            return Ok(None);
        }
        if let Some(logged) = self.event_at(record.progress.sequence, &record.progress.event_id).await? {
            return Ok((!logged.is_erased).then(|| Arc::new(logged.event)));
        }
        let mut event =
            self.store().lines().blocker_message(&self.view.app, &record.id).await?.map(|it| it.event);
        event.iter_mut().for_each(|event| self.catalogue.redact_shared(event));
        Ok(event)
    }
}
