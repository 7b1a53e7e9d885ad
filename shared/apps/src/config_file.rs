//! Writes the config file's apps and webhooks to Redis, and only where they differ, so that any
//! number of nodes can do it at once.

use futures_util::future::try_join_all;
use hookladder_model::app::App;
use hookladder_model::audit::{Action, Actor, ActorKind, Fields};
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::ChangeError;
use hookladder_shared::{ids, time};
use hookladder_store::apps::{Snapshot, Writes, Written};
use hookladder_store::{Store, StoreError};

use hookladder_audit::{AuditTrail, is_in_effect};
use hookladder_settings::Settings;
use hookladder_settings::fixed::FixedApp;

const APPS_AT_ONCE: usize = 64;

/// Returns whether `app_id` is one that this node defines.
pub async fn apply(
    store: &Store,
    settings: &Settings,
    audit: &AuditTrail,
    app_id: &str,
) -> Result<bool, StoreError> {
    let Some(fixed) = settings.fixed.apps.get(app_id) else {
        if app_id == ids::SYSTEM_APP {
            store.apps().create(&App::new(app_id, settings.rules(), time::now())).await?;
        }
        return Ok(app_id == ids::SYSTEM_APP);
    };
    loop {
        let stored = store.apps().snapshot(app_id).await?;
        let (app, writes, actions) = plan(app_id, fixed, stored.as_ref(), settings)
            .map_err(|error| StoreError::Unreadable(format!("the app {app_id}: {error}")))?;
        let version = stored.as_ref().map(|stored| stored.version.as_str());
        if !store.aliases().enter(std::slice::from_ref(&app)).await? {
            tracing::error!(app_id, "another app has this app's alias, and keeps it; change the config file");
        }
        if writes.is_empty() {
            return Ok(true);
        }
        let written = store.apps().write_at(&app, version, &writes).await;
        if is_in_effect(&written) {
            for action in actions {
                audit.record(action).await;
            }
        }
        if written? == Written::Ok {
            return Ok(true);
        }
    }
}

/// Removes the fixed webhooks of the apps that the config file no longer defines, and leaves the rest of them to the API.
pub async fn release_removed_apps(
    store: &Store,
    settings: &Settings,
    audit: &AuditTrail,
) -> Result<(), StoreError> {
    let release = async |app_id: String| match release_app(store, settings, audit, &app_id).await {
        Err(StoreError::Unreadable(_)) => Ok(()),
        result => result,
    };
    let others =
        store.apps().ids().await?.into_iter().filter(|app_id| !settings.fixed.apps.contains_key(app_id));
    for app_ids in Vec::from_iter(others).chunks(APPS_AT_ONCE) {
        try_join_all(app_ids.iter().cloned().map(release)).await?;
    }
    Ok(())
}

async fn release_app(
    store: &Store,
    settings: &Settings,
    audit: &AuditTrail,
    app_id: &str,
) -> Result<(), StoreError> {
    while store.apps().get(app_id).await?.is_some_and(|app| app.value.fixed)
        && let Some(Snapshot { version, app, webhooks, .. }) = store.apps().snapshot(app_id).await?
    {
        let (app, mut writes) = (App { fixed: false, updated_at: time::now(), ..app }, Writes::default());
        let removed = Vec::from_iter(webhooks.iter().filter(|webhook| webhook.fixed));
        for webhook in &removed {
            writes.forget_webhook(&webhook.id);
        }
        let written = store.apps().write_at(&app, Some(&version), writes.app(&app)).await;
        for webhook in removed.into_iter().filter(|_| is_in_effect(&written)) {
            let action =
                Action::new(&Actor::unnamed(ActorKind::Config), "webhook.deleted", Some(app_id), &webhook.id);
            let fields = Fields::of_webhook(app_id, webhook, &settings.encryption_key);
            audit.record(action.changing(&fields, &Fields::default())).await;
        }
        written?;
    }
    Ok(())
}

/// The app, what to write, and the same for the audit trail.
fn plan(
    app_id: &str,
    fixed: &FixedApp,
    stored: Option<&Snapshot>,
    settings: &Settings,
) -> Result<(App, Writes, Vec<Action>), ChangeError> {
    let keyring = &settings.encryption_key;
    let (mut writes, mut actions) = (Writes::default(), Vec::new());
    let action =
        |name, target: &str| Action::new(&Actor::unnamed(ActorKind::Config), name, Some(app_id), target);
    let fields = |webhook: &Webhook| Fields::of_webhook(app_id, webhook, keyring);
    let app = fixed.build(app_id, stored.map(|stored| &stored.app), settings.rules())?;
    // Sealing the same secret twice gives different bytes, so secrets are compared opened.
    let unchanged = stored.is_some_and(|Snapshot { app: old, .. }| {
        keyring.open(app_id, &old.client_secret).ok() == keyring.open(app_id, &app.client_secret).ok()
            && *old
                == App { client_secret: old.client_secret.clone(), updated_at: old.updated_at, ..app.clone() }
    });
    if !unchanged {
        writes.app(&app);
        let old = stored.map(|stored| Fields::of_app(&stored.app, keyring));
        let name = if old.is_some() { "app.updated" } else { "app.created" };
        actions.push(action(name, app_id).changing(&old.unwrap_or_default(), &Fields::of_app(&app, keyring)));
    }

    let before = stored.map_or(&[][..], |stored| &stored.webhooks);
    for (id, change) in &fixed.webhooks {
        let mut webhook = Webhook::create(id.clone(), &app, change.clone(), settings.rules(), time::now())?;
        webhook.fixed = true;
        let old = before.iter().find(|old| old.id == *id);
        if let Some(old) = old {
            webhook.created_at = old.created_at;
            webhook.inherit_from(old, app_id, keyring)?;
            if !webhook.is_active && !old.is_active {
                webhook.deactivated_at = old.deactivated_at;
            }
            let same_secrets =
                keyring.open(app_id, &old.secrets).ok() == keyring.open(app_id, &webhook.secrets).ok();
            // One that Hookladder disabled or paused stays so until its definition changes.
            let as_hookladder_left_it = Webhook {
                secrets: old.secrets.clone(),
                is_active: webhook.is_active && old.disabled.is_none(),
                disabled: old.disabled,
                paused: webhook.paused || old.paused_by.is_some(),
                paused_by: old.paused_by.clone(),
                updated_at: old.updated_at,
                ..webhook.clone()
            };
            if same_secrets && *old == as_hookladder_left_it {
                continue;
            }
        }
        writes.replace_webhook(old, &webhook).forget_failures(id);
        let name = if old.is_some() { "webhook.updated" } else { "webhook.created" };
        actions.push(action(name, id).changing(&old.map(fields).unwrap_or_default(), &fields(&webhook)));
    }
    for removed in before.iter().filter(|old| old.fixed && !fixed.webhooks.contains_key(&old.id)) {
        writes.forget_webhook(&removed.id);
        actions.push(action("webhook.deleted", &removed.id).changing(&fields(removed), &Fields::default()));
    }
    Ok((app, writes, actions))
}
