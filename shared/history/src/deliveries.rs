//! The records of an app's deliveries.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hookladder_model::delivery::{Attempt, DeliveryRecord, Progress, Status};
use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids};
use hookladder_store::StoreError;

use crate::{AppHistory, Attempts, HistoryPage};

impl AppHistory {
    fn conceal_record(&self, mut record: DeliveryRecord) -> DeliveryRecord {
        record.is_erased = self.is_erased(&record.progress.event_id);
        if record.is_erased {
            // Redis has these again if it was restored from a snapshot that is older than the erasure.
            record.attempts.iter_mut().for_each(Attempt::forget_content);
        }
        record
    }

    pub async fn delivery(&self, id: &str) -> Result<Option<DeliveryRecord>, StoreError> {
        let Some(mut record) = self.stored_delivery(id).await? else { return Ok(None) };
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

    pub(crate) async fn stored_delivery(&self, id: &str) -> Result<Option<DeliveryRecord>, StoreError> {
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
        let mut records = self.store().deliveries().by_id(self.app_id(), &delivery_ids, attempts).await?;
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
        let (records, has_more) = self.store().deliveries().list(self.app_id(), webhook_id, page).await?;
        Ok((records.into_iter().map(|record| self.conceal_record(record)).collect(), has_more))
    }

    /// How many of the webhook's deliveries have `status`, of those that were first recorded in this time.
    pub async fn count_deliveries(
        &self,
        webhook_id: &str,
        status: Status,
        time: RangeInclusive<Millis>,
    ) -> Result<u64, StoreError> {
        self.store().deliveries().count(self.app_id(), webhook_id, status, time).await
    }

    /// The delivery's event, if that is still in the log or the delivery blocks an ordering key. `None` if its payload
    /// has been erased.
    pub async fn event_of(&self, record: &DeliveryRecord) -> Result<Option<Arc<Event>>, StoreError> {
        if record.is_erased {
            return Ok(None);
        }
        if let Some(logged) = self.event_at(record.progress.sequence, &record.progress.event_id).await? {
            return Ok(Some(Arc::new(logged.event)));
        }
        let mut event =
            self.store().lines().blocker_message(&self.view.app, &record.id).await?.map(|it| it.event);
        event.iter_mut().for_each(|event| self.catalogue.redact_shared(event));
        Ok(event)
    }
}
