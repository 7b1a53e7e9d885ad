//! Writes the audit trail: to the log, to Redis, and to the database if there is one.

#![doc(hidden)]

use std::sync::Arc;

use hookladder_database::Recorder;
use hookladder_database::record::Record;
use hookladder_model::V1;
use hookladder_model::app::App;
use hookladder_model::audit::{self, Action, Actor, ActorKind, Entry, Fields, SEALED_FOR};
use hookladder_model::webhook::Webhook;
use hookladder_runtime::intervals::CHECK;
use hookladder_shared::event::pattern;
use hookladder_shared::{ids, time};
use hookladder_store::apps::Written;
use hookladder_store::notices::Change;
use hookladder_store::{Store, StoreError};
use serde_json::json;

use hookladder_settings::Settings;

const ENTRIES_PER_PAGE: usize = 100;

/// For one actor, app and day. Further events count as viewing the app as a whole.
const MOST_NAMED_VIEWS: usize = 50;

#[derive(Clone)]
pub struct AuditTrail {
    store: Store,
    recorder: Option<Recorder>,
    settings: Arc<Settings>,
}

/// The result of a write, which says whether anything was written.
pub trait WriteResult {
    fn has_written(&self) -> bool;
}

impl WriteResult for Written {
    fn has_written(&self) -> bool {
        *self == Self::Ok
    }
}

impl WriteResult for bool {
    fn has_written(&self) -> bool {
        *self
    }
}

impl WriteResult for () {
    fn has_written(&self) -> bool {
        true
    }
}

/// Whether a write is in effect. That includes one which the broker has yet to confirm.
pub fn is_in_effect(result: &Result<impl WriteResult, StoreError>) -> bool {
    result
        .as_ref()
        .map_or_else(|error| matches!(error, StoreError::NotJournalled(_)), WriteResult::has_written)
}

impl AuditTrail {
    pub fn new(store: Store, recorder: Option<Recorder>, settings: Arc<Settings>) -> Self {
        Self { store, recorder, settings }
    }

    pub fn app_fields(&self, app: &App) -> Fields {
        Fields::of_app(app, &self.settings.encryption_key)
    }

    pub fn webhook_fields(&self, app_id: &str, webhook: &Webhook) -> Fields {
        Fields::of_webhook(app_id, webhook, &self.settings.encryption_key)
    }

    /// Runs `write`, and records `action` if it took effect.
    pub async fn record_write<T: WriteResult>(
        &self,
        action: Action,
        write: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let result = write.await;
        if is_in_effect(&result) {
            self.record(action).await;
        }
        result
    }

    /// The action has been taken by now, so this does not fail. If Redis is away, only the log has it.
    pub async fn record(&self, action: Action) {
        let name = action.name;
        if let Err(error) = self.write(action).await {
            tracing::warn!(%error, action = name, "an entry of the audit trail is missing from Redis");
        }
    }

    /// Returns whether the entry is also on its way to the database, if there is one.
    async fn write(
        &self,
        Action { actor, name, app_id, target, changes }: Action,
    ) -> Result<bool, StoreError> {
        // A client may send the same settings over and over, which would push real changes out of the trail.
        if name.ends_with(".updated") && changes.is_empty() {
            return Ok(true);
        }
        let (logged_actor, logged_changes) = (json!(actor), json!(audit::for_log(&changes)));
        tracing::info!(target: "hookladder::audit", action = name, app_id, target, actor = %logged_actor, changes = %logged_changes, "audit");
        let fields = Vec::from_iter(changes.keys().cloned());
        let changes = self.settings.encryption_key.seal(SEALED_FOR, &changes);
        let (id, at) = (ids::generate("aud"), time::now());
        let entry = Entry { v: V1, id, at, actor, action: name.into(), app_id, target, changes };
        let written = self.store.audit().write(&entry).await;
        if let Err(error) = self.report_change(&entry, fields).await {
            tracing::warn!(%error, action = name, "a change of a webhook gets no operational event");
        }
        let is_queued = match &self.recorder {
            Some(recorder) => recorder.record_within(&Record::Audit(entry), CHECK).await.is_ok(),
            None => true,
        };
        written.map(|()| is_queued)
    }

    /// If the entry is about a webhook and anyone listens for that, it leaves the event for a retrier to publish.
    async fn report_change(&self, entry: &Entry, fields: Vec<String>) -> Result<(), StoreError> {
        let event_type = match entry.action.as_str() {
            action @ ("webhook.created" | "webhook.updated" | "webhook.deleted") => action,
            "webhook.secret_rotated" | "webhook.key_pair_rotated" | "webhook.verified" => "webhook.updated",
            _ => return Ok(()),
        };
        let Some(app_id) = entry.app_id.clone().filter(|app_id| app_id != ids::SYSTEM_APP) else {
            return Ok(());
        };
        let Some(system) = self.store.apps().snapshot(ids::SYSTEM_APP).await? else { return Ok(()) };
        let listens = |webhook: &Webhook| pattern::any_matches(&webhook.subscription.events, event_type);
        if !system.webhooks.iter().any(listens) && !system.app.subscription.names(event_type) {
            return Ok(());
        }
        let (id, webhook_id) = (entry.id.clone(), entry.target.clone());
        self.store
            .notices()
            .add_change(&Change { id, event_type: event_type.into(), app_id, webhook_id, fields })
            .await
    }

    /// Records that staff or a key is being shown the payload of an event, or without one, a list of the app's payloads.
    /// Repeats on the same day are left out. If this fails, the payload must not be shown.
    pub async fn record_viewing(
        &self,
        actor: &Actor,
        app_id: &str,
        event_id: Option<&str>,
    ) -> Result<(), StoreError> {
        let (ActorKind::Key | ActorKind::Staff, Some(actor_id)) = (actor.kind, &actor.id) else {
            return Ok(());
        };
        let viewed = self.store.audit().viewed_today(actor_id, app_id).await?;
        let is_recorded = |target: &str| viewed.iter().any(|it| it == target);
        // No event can have `*` for its id.
        let target = event_id.filter(|id| is_recorded(id) || viewed.len() < MOST_NAMED_VIEWS).unwrap_or("*");
        if !is_recorded(target)
            && self.write(Action::new(actor, "payload.viewed", Some(app_id), target)).await?
        {
            self.store.audit().note_viewed(actor_id, app_id, target).await?;
        }
        Ok(())
    }

    /// Encrypts every entry under the newest key. One whose key is gone stays as it is.
    pub async fn reseal(&self) -> Result<(), StoreError> {
        let mut before = None;
        loop {
            let entries = self.store.audit().list(None, before.as_deref(), ENTRIES_PER_PAGE).await?;
            let Some(last) = entries.last() else { return Ok(()) };
            before = Some(last.id.clone());
            for mut entry in entries {
                if self.settings.encryption_key.reseal(SEALED_FOR, &mut entry.changes).unwrap_or(false) {
                    self.store.audit().write(&entry).await?;
                }
            }
        }
    }
}
