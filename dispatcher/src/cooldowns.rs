//! The webhooks that get no requests for a while, because their receiver or their OAuth server has asked for that.
//!
//! Their deliveries wait in their backlogs. A dispatcher that begins a cooldown stores it with the pool of backlogs,
//! so the others learn of it at their next poll.

use std::collections::HashMap;
use std::sync::Mutex;

use hookladder_model::cooldown::Cooldown;
use hookladder_model::webhook::Webhook;
use hookladder_runtime::lock;
use hookladder_shared::time;
use hookladder_store::backlogs::WebhookCooldown;
use hookladder_store::{Batcher, Store};

pub struct Cooldowns {
    /// By app, then by webhook.
    known: Mutex<HashMap<String, HashMap<String, Cooldown>>>,
    announcements: Batcher<WebhookCooldown>,
}

impl Cooldowns {
    pub fn new(store: Store) -> Self {
        Self { known: Mutex::default(), announcements: Batcher::start(store) }
    }

    pub fn of(&self, app_id: &str, webhook: &Webhook) -> Option<Cooldown> {
        lock(&self.known).get(app_id)?.get(&webhook.id).copied().filter(|it| it.applies_to(webhook))
    }

    /// It applies to this dispatcher before the first `await`.
    pub async fn begin(&self, new: WebhookCooldown) {
        if self.note(&new) {
            self.announcements.submit(new).await;
        }
    }

    /// Takes in what Redis holds, and forgets the cooldowns that have ended.
    pub fn update(&self, stored: &[WebhookCooldown]) {
        for cooldown in stored {
            self.note(cooldown);
        }
        let now = time::now();
        lock(&self.known).retain(|_, of_app| {
            of_app.retain(|_, cooldown| now < cooldown.until);
            !of_app.is_empty()
        });
    }

    /// Returns false if a cooldown that lasts at least as long is known already.
    fn note(&self, WebhookCooldown { app_id, webhook_id, cooldown }: &WebhookCooldown) -> bool {
        let mut known = lock(&self.known);
        let of_app = known.entry(app_id.clone()).or_default();
        let is_news = of_app
            .get(webhook_id)
            .is_none_or(|old| (old.revision, old.until) < (cooldown.revision, cooldown.until));
        if is_news {
            of_app.insert(webhook_id.clone(), *cooldown);
        }
        is_news
    }
}
