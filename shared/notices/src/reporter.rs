//! The chore that publishes the notices of watched webhooks, and the events of changed ones. Any number can run: an
//! event that two of them publish has the same id, and is delivered once.

use std::sync::Arc;

use hookladder_amqp::publisher::Publisher;
use hookladder_apps::{ServiceError, system};
use hookladder_node::Node;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_shared::time;
use hookladder_store::StoreError;
use hookladder_store::notices::{Change, Phase, Watch};
use serde_json::json;

use crate::phases::{Health, Timing};
use crate::{Happening, Notice};

const BATCH: usize = 100;

pub struct Reporter {
    pub node: Arc<Node>,
    pub publisher: Publisher,
}

impl Chore for Reporter {
    const SCHEDULE: Schedule = chores::NOTICES;

    async fn round(&mut self) -> RoundResult {
        while self.publish_changes().await? == BATCH {}
        let (notices, timing) =
            (self.node.store.notices(), Timing { failing_after: self.node.settings.failing_after });
        let (began_at, mut failure) = (time::now(), None);
        loop {
            let due = notices.due(began_at, BATCH).await?;
            for name in &due {
                let watch =
                    notices.take(name, time::now() + 1 + time::millis(timing.between_looks())).await?;
                failure = self.follow(watch, timing).await.err().or(failure);
            }
            if due.len() < BATCH {
                return failure.map_or(Ok(()), |error| Err(error.into()));
            }
        }
    }
}

impl Reporter {
    /// Returns how many it has published.
    async fn publish_changes(&self) -> Result<usize, ServiceError> {
        let changes = self.node.store.notices().changes(BATCH).await?;
        if changes.is_empty() {
            return Ok(0);
        }
        let events =
            changes.iter().filter_map(|(Change { id, event_type, app_id, webhook_id, fields }, at)| {
                let data = json!({"app_id": app_id, "webhook_id": webhook_id, "fields": fields});
                system::report_as_of(*at, &self.node.settings.namespace, app_id, event_type, id, &data)
            });
        self.publisher.publish(Vec::from_iter(events)).await?;
        self.node.store.notices().remove_changes(changes.iter().map(|(change, _)| change)).await?;
        Ok(changes.len())
    }

    /// `None` if the webhook is gone or not active.
    async fn health(&self, watch: &Watch) -> Result<Option<Health>, StoreError> {
        let (store, Watch { app_id, webhook_id, .. }) = (&self.node.store, watch);
        let Some(webhook) = store.apps().webhook(app_id, webhook_id).await?.filter(|it| it.value.is_active)
        else {
            return Ok(None);
        };
        let activity = store.deliveries().activity(app_id, webhook_id).await?;
        Ok(Some(Health {
            failing_since: activity.failing_since,
            last_failure_at: watch.last_failure.as_ref().map_or(0, |failure| failure.at),
            successes: activity
                .hours
                .iter()
                .map(|(hour, (succeeded, _))| (*hour, *succeeded))
                .rfind(|(_, count)| *count > 0),
            is_held: webhook.value.is_held(),
        }))
    }

    async fn follow(&self, mut watch: Watch, timing: Timing) -> Result<(), ServiceError> {
        let notices = self.node.store.notices();
        let health = self.health(&watch).await?;
        let (mut phase, due) =
            health.map_or((None, None), |health| timing.advance(watch.phase, health, time::now()));
        if !notices.save(&watch, phase, due).await? {
            return Ok(());
        }
        watch.phase = phase;
        let (happening, occasion, is_published) = match &mut phase {
            Some(Phase::Failing { since, is_published, .. }) => {
                (Happening::Failing { since: *since }, *since, is_published)
            }
            Some(Phase::Recovered { failing_since, is_published, .. }) => {
                (Happening::Recovered { failing_since: *failing_since }, *failing_since, is_published)
            }
            None => return Ok(()),
        };
        if !std::mem::replace(is_published, true) {
            let last_error =
                watch.last_failure.as_ref().map(|failure| failure.error.clone()).unwrap_or_default();
            let notice = Notice {
                app_id: watch.app_id.clone(),
                webhook_id: watch.webhook_id.clone(),
                happening,
                occasion,
                last_error,
            };
            let messages =
                Vec::from_iter(notice.event(&self.node).into_iter().chain(notice.mails(&self.node).await?));
            self.publisher.publish(messages).await?;
            notices.save(&watch, phase, due).await?;
        }
        Ok(())
    }
}
