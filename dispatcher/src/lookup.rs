//! Finds a delivery's app and webhook as they are now, or the outcome if they are gone.

use std::sync::Arc;

use hookladder_apps::registry::AppView;
use hookladder_egress::endpoint::Endpoint;
use hookladder_model::delivery::WaitReason;
use hookladder_model::message::{Delivery, Reason};
use hookladder_model::webhook::Webhook;
use hookladder_node::Node;
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_store::StoreError;

use crate::outcome::Outcome;

#[derive(Debug, thiserror::Error)]
pub enum NoApp {
    #[error("there is no such app")]
    Missing,
    #[error(transparent)]
    Unreadable(StoreError),
}

/// The app as Redis has it now. This waits for as long as Redis is unavailable.
pub async fn load_app(node: &Node, app_id: &str) -> Result<Arc<AppView>, NoApp> {
    retry(|| node.registry.reload(app_id)).await.map_err(NoApp::Unreadable)?.ok_or(NoApp::Missing)
}

/// The delivery's app, recently checked against Redis and with the delivery's webhook in it. `known` is used
/// if it meets those conditions.
pub async fn current_app(
    node: &Node,
    delivery: &Delivery,
    known: Option<Arc<AppView>>,
) -> Result<Arc<AppView>, Outcome> {
    let will_do = |view: &Arc<AppView>| {
        view.is_current()
            && view.target(&delivery.webhook_id).is_some()
            && view.app.created_at == delivery.app_epoch
    };
    match known.filter(will_do) {
        Some(view) => Ok(view),
        // Boxed, here and elsewhere, so that a rare path does not enlarge the task of every delivery.
        None => Box::pin(reload_app(node, delivery)).await,
    }
}

async fn reload_app(node: &Node, delivery: &Delivery) -> Result<Arc<AppView>, Outcome> {
    let Delivery { app_id, app_epoch, webhook_id, .. } = delivery;
    // A deleted app's work is not for a later app with its id, even one with the same webhook ids.
    let failure = match load_app(node, app_id).await {
        Ok(view) if view.target(webhook_id).is_some() && !view.has_replaced(*app_epoch) => return Ok(view),
        Ok(_) => Outcome::GiveUp(Reason::UnknownWebhook, "there is no such webhook".into()),
        Err(no_app) => Outcome::GiveUp(Reason::UnknownApp, no_app.to_string()),
    };
    let was_deleted =
        retry_forever(|| node.store.tombstones().was_webhook_deleted(app_id, *app_epoch, webhook_id)).await;
    Err(if was_deleted { Outcome::Cancelled } else { failure })
}

/// The delivery's webhook, if it is active, is not held, and this node can send the delivery to it.
pub fn usable_webhook<'a>(
    view: &'a AppView,
    delivery: &Delivery,
) -> Result<(&'a Webhook, &'a Arc<Endpoint>), Outcome> {
    if view.erasures.covers(delivery.event.key()) {
        return Err(Outcome::Cancelled);
    }
    let target = view.target(&delivery.webhook_id);
    let Some(target) = target.filter(|target| target.webhook.is_active) else {
        return Err(Outcome::GiveUp(Reason::WebhookDisabled, "the webhook is not active".into()));
    };
    let webhook = &target.webhook;
    match &target.endpoint {
        _ if webhook.is_held() => Err(Outcome::postponed(WaitReason::Paused, webhook)),
        Ok(endpoint) => Ok((webhook, endpoint)),
        Err(_) => Err(Outcome::postponed(WaitReason::Configuration, webhook)),
    }
}
