//! Pauses or disables a webhook because of how its receiver answers.

use hookladder_apps::system;
use hookladder_model::audit::{Action, Actor, ActorKind};
use hookladder_model::message::Delivery;
use hookladder_model::notice::MAIL_WEBHOOK;
use hookladder_model::webhook::{Disabled, DisabledReason, Webhook};
use hookladder_notices::{Happening, Notice};
use hookladder_runtime::retry::{retry, retry_forever};
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_shared::time;
use hookladder_store::StoreError;
use hookladder_store::apps::{WebhookUpdate, Written};

use crate::attempt::Revision;
use crate::context::Dispatcher;

/// Disables the webhook, unless it would rather be paused. The one for e-mail serves all apps, so it is never disabled.
pub async fn disable(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    revision: Revision,
    reason: DisabledReason,
    safe_error: &str,
) {
    let deactivate = |webhook: &mut Webhook| {
        (webhook.is_active, webhook.disabled) = (false, Some(Disabled { reason, at: webhook.updated_at }));
    };
    if !revision.pauses_on_failure
        && (&*delivery.app_id, &*delivery.webhook_id) != (SYSTEM_APP, MAIL_WEBHOOK)
        && change(dispatcher, delivery, revision, system::WEBHOOK_DISABLED, deactivate).await
    {
        let Delivery { app_id, webhook_id, .. } = delivery;
        tracing::warn!(app_id, webhook_id, ?reason, "webhook disabled");
        report(dispatcher, delivery, revision, Happening::Disabled(reason), safe_error).await;
    }
}

/// Pauses the webhook because `delivery` has failed for good.
pub async fn pause(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    revision: Revision,
    error: &str,
    safe_error: &str,
) {
    let (Delivery { app_id, webhook_id, .. }, delivery_id) = (delivery, delivery.id());
    let pause =
        |webhook: &mut Webhook| (webhook.paused, webhook.paused_by) = (true, Some(delivery_id.clone()));
    if change(dispatcher, delivery, revision, system::WEBHOOK_PAUSED, pause).await {
        tracing::warn!(app_id, webhook_id, delivery_id, error, "webhook paused");
        let happening = Happening::Paused { delivery_id, error: error.to_owned() };
        report(dispatcher, delivery, revision, happening, safe_error).await;
    }
}

/// Returns false, having done nothing, if the webhook has been changed since the attempt at `revision`.
async fn change(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    revision: Revision,
    action: &'static str,
    apply: impl Fn(&mut Webhook),
) -> bool {
    let (store, Delivery { app_id, webhook_id, .. }) = (&dispatcher.node.store, delivery);
    retry_forever(|| async {
        let found = store.apps().webhook(app_id, webhook_id).await?;
        let Some(mut webhook) =
            found.filter(|read| read.value.is_active && read.value.updated_at == revision.updated_at)
        else {
            return Ok::<_, StoreError>(false);
        };
        let audit = &dispatcher.node.audit;
        let before = audit.webhook_fields(app_id, &webhook.value);
        webhook.value.updated_at = time::now();
        apply(&mut webhook.value);
        let action = Action::new(&Actor::unnamed(ActorKind::System), action, Some(app_id), webhook_id);
        let action = action.changing(&before, &audit.webhook_fields(app_id, &webhook.value));
        match audit
            .record_write(action, store.apps().update_webhook(app_id, &webhook, WebhookUpdate::default()))
            .await
        {
            // A sweep journals it. Trying again would find the webhook changed, and report nothing.
            Err(StoreError::NotJournalled(_)) => Ok(true),
            written => Ok(written? == Written::Ok),
        }
    })
    .await
}

async fn report(
    dispatcher: &Dispatcher,
    delivery: &Delivery,
    revision: Revision,
    happening: Happening,
    last_error: &str,
) {
    let (node, publisher) = (dispatcher.node.clone(), dispatcher.publisher.clone());
    let (app_id, webhook_id) = (delivery.app_id.clone(), delivery.webhook_id.clone());
    let notice = Notice {
        app_id,
        webhook_id,
        happening,
        occasion: revision.updated_at,
        last_error: last_error.to_owned(),
    };
    let Some(event) = notice.event(&node) else { return };
    publisher.publish_until_confirmed([event]).await;
    // The delivery does not wait for its app's e-mails.
    dispatcher.tasks.spawn(async move {
        let mails = retry(|| notice.mails(&node)).await.unwrap_or_default();
        if !mails.is_empty() {
            publisher.publish_until_confirmed(mails).await;
        }
    });
}
