//! Creating, changing and deleting apps.

use std::time::Duration;

use hookladder_apps::fences;
use hookladder_database::record::Record;
use hookladder_model::Subscription;
use hookladder_model::app::{App, AppChange};
use hookladder_model::audit::{Action, Actor, Fields};
use hookladder_shared::{ids, time};
use hookladder_store::apps::Written;

use super::aliases;
use crate::auth::{Access, Managing, find_app};
use crate::idempotency::NewId;
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, wait_for_caches};

pub enum Created {
    New(App),
    /// This app has the id or the alias already.
    Taken(App),
}

pub fn name_taken(name: &str) -> Problem {
    Code::AlreadyExists.because(format!("there is an app called {name} already"))
}

pub async fn create(api: &Api, actor: &Actor, new_id: &NewId, change: AppChange) -> Result<Created> {
    let (node, generated_id) = (&api.node, new_id.with_prefix("app"));
    let with_id = |id: &str| {
        App::create(AppChange { id: Some(id.into()), ..change.clone() }, node.settings.rules(), time::now())
    };
    let mut app = with_id(change.id.as_deref().unwrap_or(&generated_id))?;
    app.subscription.check_change(&Subscription::default())?;
    node.journal.require_broker()?;
    if change.id.is_some()
        && let Some(view) = aliases::find_app(api, &app.id).await?.filter(|view| view.app.id != app.id)
    {
        return Ok(Created::Taken(view.app.clone()));
    }
    if let Some(alias) = app.alias.clone() {
        let holder = aliases::reserve(api, &alias, &app.id).await?;
        if holder != app.id {
            match node.store.apps().get(&holder).await? {
                Some(other) if other.value.id == alias || other.value.alias.as_ref() == Some(&alias) => {
                    return Ok(Created::Taken(other.value));
                }
                // Another request is creating an app with this alias. With the same id, exactly one of the two succeeds.
                None if change.id.is_none() => app = with_id(&holder)?,
                _ => return Err(name_taken(&alias)),
            }
        }
    }
    app.fences = fences::for_new_app(&node.routing, &app.id).await?;
    let action = Action::new(actor, "app.created", Some(&app.id), &app.id);
    let action = action.changing(&Fields::default(), &node.audit.app_fields(&app));
    if node.audit.record_write(action, node.store.apps().create(&app)).await? != Written::Ok {
        release_alias(api, &app).await;
        let existing = find_app(api, &app.id).await?.value;
        // Either an earlier try of this same request has made it, or another request that adopted its id.
        let is_own = app.id == generated_id && new_id.is_repeat();
        return Ok(if is_own { Created::New(existing) } else { Created::Taken(existing) });
    }
    if !app.fences.is_empty() {
        publish_fences(api, &app).await;
    }
    Ok(Created::New(app))
}

/// If this fails, the alias becomes free when its reservation has run out.
async fn release_alias(api: &Api, app: &App) {
    if let Some(alias) = &app.alias {
        let _ = aliases::release(api, alias, &app.id).await;
    }
}

/// Publishes the fences of an app whose id was used before. It returns once what the new owner
/// publishes next is clearly behind them, on every dispatcher's clock.
async fn publish_fences(api: &Api, app: &App) {
    let messages = fences::messages(app, &api.node.settings.namespace);
    let publisher = api.archive.publisher.clone();
    // The app exists by now, so this goes on even if the broker is away or the client leaves.
    let published = tokio::spawn(async move { publisher.publish_until_confirmed(messages).await });
    let _ = tokio::time::timeout(hookladder_amqp::TIMEOUT, published).await;
    tokio::time::sleep(Duration::from_millis(time::CLOCK_SKEW.unsigned_abs())).await;
    wait_for_caches().await;
}

/// Applies `change` to the app as it is, again if someone else changed it meanwhile. `action` names it in the audit trail.
pub async fn update(
    api: &Api,
    actor: &Actor,
    action: &'static str,
    app_id: &str,
    change: &AppChange,
) -> Result<App> {
    let audit = &api.node.audit;
    loop {
        let mut app = find_app(api, app_id).await?;
        if app.value.fixed {
            return Err(Problem::fixed("app"));
        }
        let before = app.value.clone();
        app.value.change(change.clone(), api.node.settings.rules(), time::now())?;
        app.value.subscription.check_change(&before.subscription)?;
        let changes_alias = app.value.alias != before.alias;
        if let Some(alias) = app.value.alias.as_ref().filter(|_| changes_alias)
            && aliases::reserve(api, alias, app_id).await? != app_id
        {
            return Err(name_taken(alias));
        }
        let action = Action::new(actor, action, Some(app_id), app_id);
        let action = action.changing(&audit.app_fields(&before), &audit.app_fields(&app.value));
        if audit.record_write(action, api.node.store.apps().update(&app)).await? == Written::Ok {
            if changes_alias {
                release_alias(api, &before).await;
            }
            wait_for_caches().await;
            return Ok(app.value);
        }
    }
}

pub async fn delete(api: &Api, access: &Access<Managing>) -> Result<()> {
    let (app, audit) = (&access.app, &api.node.audit);
    if app.id == ids::SYSTEM_APP {
        return Err(Code::Forbidden.because("the system app cannot be deleted"));
    }
    if api.node.settings.fixed.apps.contains_key(&app.id) {
        return Err(Problem::fixed("app"));
    }
    api.archive.purge(&app.id).await?;
    let action = access.action("app.deleted", &app.id).changing(&audit.app_fields(app), &Fields::default());
    audit.record_write(action, api.node.store.apps().delete(app)).await?;
    if let Some(long) = api.node.history.long() {
        // If this is lost, a retrier soon finds the app's tombstone.
        let _ = long.recorder.record_within(&Record::AppDeleted(app.into()), hookladder_amqp::TIMEOUT).await;
    }
    // A binding that stays does no harm: it is corrected when the id's next app has an event.
    let _ = api.node.routing.correct_route(&app.id).await;
    release_alias(api, app).await;
    wait_for_caches().await;
    Ok(())
}
