//! Writes the e-mails of a notice.
//!
//! A customer chooses who gets them, so few can be reached in a day, and the only text in them that a customer can choose
//! is the webhook's id and the end of its host's name.

use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::registry::AppView;
use hookladder_apps::system;
use hookladder_model::notice::{self, MAIL_TYPE, MAIL_WEBHOOK, Mail};
use hookladder_model::webhook::{DisabledReason, Webhook};
use hookladder_node::Node;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_shared::time::{self, Millis};
use hookladder_store::StoreError;

use crate::{Happening, Notice};

/// Each kind has its own count, so that many failing webhooks cannot hide that one has been disabled.
const NOTICES_PER_KIND_AND_DAY: usize = 10;
/// However often the app changes its contacts.
const ADDRESSES_PER_DAY: usize = 2 * notice::MAX_CONTACTS;
const LONGEST_HOST: usize = 48;

pub async fn events_for(node: &Node, notice: &Notice) -> Result<Vec<Outgoing>, StoreError> {
    let (app_id, kind, key) = (notice.app_id.as_str(), notice.event_type(), notice.key());
    if node.settings.smtp_url.is_none() || app_id == SYSTEM_APP {
        return Ok(Vec::new());
    }
    let view = node.registry.current(app_id).await?.filter(|view| !view.app.contact_emails.is_empty());
    let Some((view, target)) = view.as_ref().and_then(|view| Some((view, view.target(&notice.webhook_id)?)))
    else {
        return Ok(Vec::new());
    };
    if !node.store.notices().allow_mail(app_id, kind, &key, NOTICES_PER_KIND_AND_DAY).await? {
        tracing::info!(app_id, kind, "a notice is not mailed, as the app has had its share for a day");
        return Ok(Vec::new());
    }
    create_mail_webhook(node).await?;
    let (subject, text) = compose(node, view, &target.webhook, notice);
    let mut events = Vec::new();
    for to in &view.app.contact_emails {
        if node.store.notices().allow_mail(app_id, "address", to, ADDRESSES_PER_DAY).await? {
            let mail = Mail { to: to.clone(), subject: subject.clone(), text: text.clone() };
            events.extend(system::report(
                &node.settings.namespace,
                app_id,
                MAIL_TYPE,
                &format!("{kind}/{key}/{to}"),
                &mail,
            ));
        }
    }
    Ok(events)
}

/// It is made for the first e-mail, so that an installation without any does not have it.
async fn create_mail_webhook(node: &Node) -> Result<(), StoreError> {
    let system_app = node.registry.reload(SYSTEM_APP).await?;
    if let Some(view) = system_app.filter(|view| view.target(MAIL_WEBHOOK).is_none())
        && let Ok(webhook) = notice::mail_webhook(&view.app, node.settings.rules(), time::now())
    {
        node.store.apps().create_webhook(SYSTEM_APP, &webhook, None).await?;
    }
    Ok(())
}

fn on_one_line(text: &str) -> String {
    text.replace(|character: char| character.is_control() || character.is_whitespace(), " ")
}

fn moment(at: Millis) -> String {
    time::timestamp(at).strftime("%Y-%m-%d %H:%M UTC").to_string()
}

/// What has become of the webhook in a few words, and what that means.
fn explain(happening: &Happening) -> (&'static str, String) {
    const TO_CATCH_UP: &str =
        "It gets no more events. Once the receiver works, enable the webhook and replay what it has missed.";
    match happening {
        Happening::Failing { since } => (
            "is failing",
            format!("Every request to it has failed since {}. Failed events are retried on the webhook's schedule.", moment(*since)),
        ),
        Happening::Recovered { failing_since } => (
            "works again",
            format!("It had been failing since {}. Look for deliveries that failed for good, and replay them.", moment(*failing_since)),
        ),
        Happening::Paused { .. } => (
            "has been paused",
            "A delivery has failed for good, and the later ones wait. Once the receiver works, resume the webhook.".into(),
        ),
        Happening::Disabled(DisabledReason::Gone) => ("has been disabled", format!("The receiver has asked for no more requests. {TO_CATCH_UP}")),
        Happening::Disabled(DisabledReason::Failing) => ("has been disabled", format!("It has been failing for too long. {TO_CATCH_UP}")),
    }
}

/// The subject and the text.
fn compose(
    node: &Node,
    AppView { app, .. }: &AppView,
    webhook: &Webhook,
    notice: &Notice,
) -> (String, String) {
    let settings = &node.settings;
    let brand = on_one_line(settings.brand_name.as_deref().unwrap_or("Hookladder"));
    // The rest of the URL may be a secret.
    let url = settings
        .encryption_key
        .open(&app.id, &webhook.secrets)
        .ok()
        .and_then(|secrets| url::Url::parse(&secrets.url.reveal()).ok());
    let host = url.as_ref().and_then(url::Url::host_str).unwrap_or(&webhook.id);
    let host = host.get(host.len().saturating_sub(LONGEST_HOST)..).unwrap_or_default();
    let in_portal = |base: &url::Url| {
        format!("{}/ui/#/apps/{}/webhooks/{}", base.as_str().trim_end_matches('/'), app.id, webhook.id)
    };
    let link = app.portal_page_url.clone().or_else(|| settings.public_url.as_ref().map(in_portal));

    let (state, meaning) = explain(&notice.happening);
    let mut facts = format!("Account: {}\nWebhook: {}", on_one_line(&app.name), webhook.id);
    if !notice.last_error.is_empty() && !matches!(notice.happening, Happening::Recovered { .. }) {
        facts += &format!("\nLast error: {}", on_one_line(&notice.last_error));
    }
    let paragraphs = [
        format!("Your webhook at {host} {state}."),
        meaning,
        facts,
        link.map_or_else(
            || format!("Your webhook settings in {brand} have the details."),
            |link| format!("See the details:\n{link}"),
        ),
        format!(
            "You get this as a contact for this account's webhooks in {brand}, where you can change that. At most {NOTICES_PER_KIND_AND_DAY} such e-mails are sent in a day."
        ),
    ];
    (format!("{brand}: your webhook at {host} {state}"), paragraphs.join("\n\n") + "\n")
}
