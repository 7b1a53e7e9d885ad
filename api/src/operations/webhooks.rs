//! Creating, changing and deleting webhooks.

use std::collections::BTreeMap;
use std::time::Duration;

use hookladder_model::audit::Fields;
use hookladder_model::delivery::WaitReason;
use hookladder_model::rotation::Previous;
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::{ChangeError, WebhookChange};
use hookladder_model::webhook_secrets::Dropped;
use hookladder_model::{Invalid, Subscription};
use hookladder_shared::{ids, time};
use hookladder_store::apps::{Read, WebhookUpdate, Written};

use super::{destinations, plans};
use crate::auth::{Access, Writing};
use crate::idempotency::NewId;
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, wait_for_caches};

pub async fn find(api: &Api, app_id: &str, id: &str) -> Result<Read<Webhook>> {
    api.node.store.apps().webhook(app_id, id).await?.ok_or_else(|| Problem::not_found("webhook"))
}

fn too_many_bytes(api: &Api) -> Problem {
    let most = api.node.store.options().max_app_bytes();
    Code::LimitReached.because(format!(
        "an app's webhooks may take {most} bytes together; shorten their filters, or delete some"
    ))
}

/// The kinds of change that have rules of their own.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// It only makes the webhook active, which the config file has no way to do for one that Hookladder disabled.
    Revival,
    /// It only resumes the webhook, which the config file has no way to do for one that a failure paused.
    Resumption,
    /// It sets a field that can be long, so the app's limit in bytes applies.
    Long,
    /// It replaces the secret, and has its own name in the audit trail.
    Rotation,
    /// These two change what the config file cannot define, and have their own names in the audit trail.
    KeyPairRotation,
    Verification,
    Other,
}

/// Applies `change` to the webhook as it is, again if someone else changed it meanwhile.
async fn update<T>(
    api: &Api,
    access: &Access<Writing>,
    id: &str,
    kind: Kind,
    change: impl Fn(&mut Webhook) -> Result<T, ChangeError>,
) -> Result<(Webhook, T)> {
    let (app_id, audit, keyring) = (&access.app.id, &api.node.audit, &api.node.settings.encryption_key);
    let action = match kind {
        Kind::Rotation => "webhook.secret_rotated",
        Kind::KeyPairRotation => "webhook.key_pair_rotated",
        Kind::Verification => "webhook.verified",
        _ => "webhook.updated",
    };
    let url = |webhook: &Webhook| keyring.open(app_id, &webhook.secrets).ok().map(|secrets| secrets.url);
    loop {
        let mut webhook = find(api, app_id, id).await?;
        let undoes_our_own_change = (kind == Kind::Revival && webhook.value.disabled.is_some())
            || (kind == Kind::Resumption && webhook.value.paused_by.is_some());
        // A new key pair breaks a receiver that does not know it, so the operator's webhook gets one only from the operator.
        let is_beyond_the_file =
            kind == Kind::Verification || (kind == Kind::KeyPairRotation && access.own_app().is_none());
        if webhook.value.fixed && !undoes_our_own_change && !is_beyond_the_file {
            return Err(Problem::fixed("webhook"));
        }
        let old = webhook.value.clone();
        let changed = change(&mut webhook.value)?;
        let new = &webhook.value;
        destinations::check_credentials(api, access, Some(&old), new).await?;
        plans::check_rate(access, new.rate_limit, old.rate_limit)?;
        let new_alias = new.alias.as_ref().filter(|_| new.alias != old.alias);
        let version = check_alias_is_free(api, app_id, id, new_alias).await?;
        let update = WebhookUpdate {
            at_version: version.as_deref(),
            changes_url: url(new) != url(&old),
            limits_size: kind == Kind::Long,
        };
        let action = access
            .action(action, id)
            .changing(&audit.webhook_fields(app_id, &old), &audit.webhook_fields(app_id, new));
        let write = async {
            let apps = api.node.store.apps();
            let written = audit.record_write(action, apps.update_webhook(app_id, &webhook, update)).await?;
            if matches!(written, Written::Ok) {
                wait_for_caches().await;
            }
            Ok(written)
        };
        match with_route(api, app_id, new.ordered && !old.ordered, write).await? {
            Written::Ok => return Ok((webhook.value, changed)),
            Written::TooManyBytes => return Err(too_many_bytes(api)),
            Written::Changed | Written::NoApp | Written::TooManyWebhooks => {}
        }
    }
}

/// Runs `write`. If that makes a webhook ordered, the app's events take their ordered route before the API answers.
pub async fn with_route<T>(
    api: &Api,
    app_id: &str,
    makes_ordered: bool,
    write: impl Future<Output = Result<T>>,
) -> Result<T> {
    if !makes_ordered {
        return write.await;
    }
    // This comes first so that nothing is written while the broker is away.
    api.node.routing.route_in_order(app_id).await?;
    let written = write.await;
    // A dispatcher may have undone the route meanwhile. If this fails, the app's next event has it corrected.
    let _ = api.node.routing.correct_route(app_id).await;
    written
}

/// Checks that no other webhook is called `alias`, and returns the version of the app at which that is so.
async fn check_alias_is_free(
    api: &Api,
    app_id: &str,
    webhook_id: &str,
    alias: Option<&String>,
) -> Result<Option<String>> {
    let Some(alias) = alias else { return Ok(None) };
    let view = api.node.registry.reload(app_id).await?.ok_or_else(|| Problem::not_found("app"))?;
    if view.targets.iter().any(|target| target.webhook.id != webhook_id && target.webhook.is_called(alias)) {
        return Err(Code::AlreadyExists.because(format!("the app has a webhook called {alias} already")));
    }
    Ok(Some(view.version.clone()))
}

async fn check_template(api: &Api, app_id: &str, source: Option<&str>) -> Result<()> {
    let Some(source) = source else { return Ok(()) };
    Ok(api.node.renderer.turn(app_id, source).await.check(source).await?)
}

/// Stores a new webhook. If an earlier try of the same request has done so, it returns that one.
pub async fn create(api: &Api, access: &Access<Writing>, mut webhook: Webhook) -> Result<Webhook> {
    let (app_id, node) = (&access.app.id, &api.node);
    webhook.require_verification |= node.settings.require_verification;
    check_template(api, app_id, webhook.template.as_deref()).await?;
    destinations::check_credentials(api, access, None, &webhook).await?;
    webhook.subscription.check_change(&Subscription::default())?;
    plans::check_rate(access, webhook.rate_limit, access.app.webhook_rate_limit)?;
    node.journal.require_broker()?;
    let write = async {
        loop {
            let has_room_at = plans::check_room_for(api, access, &webhook).await?;
            let version =
                has_room_at.or(check_alias_is_free(api, app_id, &webhook.id, webhook.alias.as_ref()).await?);
            let action = access.action("webhook.created", &webhook.id);
            let action = action.changing(&Fields::default(), &node.audit.webhook_fields(app_id, &webhook));
            match node
                .audit
                .record_write(action, node.store.apps().create_webhook(app_id, &webhook, version.as_deref()))
                .await?
            {
                Written::Ok => return Ok(webhook.clone()),
                Written::TooManyBytes => return Err(too_many_bytes(api)),
                Written::TooManyWebhooks => {
                    return Err(Code::LimitReached.because(format!(
                        "an app may have {} webhooks",
                        node.settings.max_webhooks_per_app
                    )));
                }
                Written::NoApp => return Err(Problem::not_found("app")),
                Written::Changed => {
                    if let Some(earlier) = node.store.apps().webhook(app_id, &webhook.id).await? {
                        return Ok(earlier.value);
                    }
                }
            }
        }
    };
    let webhook = with_route(api, app_id, webhook.ordered, write).await?;
    // Dispatchers notice a new webhook with the next event. But they publish operational events only if their cache
    // has a webhook that wants them, and the API bundles an app's events until its cache has an ordered webhook.
    if app_id == ids::SYSTEM_APP || webhook.ordered {
        wait_for_caches().await;
    }
    Ok(webhook)
}

/// Returns the webhook, and what it has lost because its URL moved.
pub async fn change(
    api: &Api,
    access: &Access<Writing>,
    id: &str,
    change: WebhookChange,
) -> Result<(Webhook, Dropped)> {
    let app = &access.app;
    check_template(api, &app.id, change.new_template()).await?;
    let kind = if change == (WebhookChange { is_active: Some(Some(true)), ..WebhookChange::default() }) {
        Kind::Revival
    } else if change == (WebhookChange { paused: Some(Some(false)), ..WebhookChange::default() }) {
        Kind::Resumption
    } else if change.sets_long_field() {
        Kind::Long
    } else {
        Kind::Other
    };
    let settings = &api.node.settings;
    let apply = |webhook: &mut Webhook| {
        let before = webhook.clone();
        webhook.change(app, change.clone(), settings.rules(), time::now())?;
        webhook.subscription.check_change(&before.subscription)?;
        if access.is_admin() {
            return Ok(Dropped::default());
        }
        let evades =
            settings.require_verification && before.require_verification && !webhook.require_verification;
        Invalid::unless(
            !evades,
            "require_verification",
            "is demanded here, and only the admin can switch it off",
        )?;
        // Otherwise a webhook that is older than the setting could be pointed at anybody's server.
        let url =
            |webhook: &Webhook| settings.encryption_key.open(&app.id, &webhook.secrets).map(|it| it.url);
        webhook.require_verification |= settings.require_verification && url(webhook)? != url(&before)?;
        Ok(webhook.drop_credentials_if_moved(&app.id, &before, &change, &settings.encryption_key)?)
    };
    update(api, access, id, kind, apply).await
}

/// Sets some of the webhook's headers and removes those given as `None`. The others stay.
pub async fn change_some_headers(
    api: &Api,
    access: &Access<Writing>,
    id: &str,
    given: &BTreeMap<String, Option<String>>,
) -> Result<()> {
    let (app, settings) = (&access.app, &api.node.settings);
    let apply = |webhook: &mut Webhook| {
        let stored = settings.encryption_key.open(&app.id, &webhook.secrets)?.headers;
        let kept =
            stored.into_iter().filter(|(name, _)| !given.keys().any(|it| it.eq_ignore_ascii_case(name)));
        let set = given.iter().filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
        let headers = kept.map(|(name, value)| (name, value.reveal())).chain(set).collect();
        webhook.change(
            app,
            WebhookChange { headers: Some(Some(headers)), ..WebhookChange::default() },
            settings.rules(),
            time::now(),
        )
    };
    update(api, access, id, Kind::Long, apply).await.map(drop)
}

/// A webhook after a rotation.
pub struct Rotated {
    pub webhook: Webhook,
    /// If this has cut an earlier rotation's grace period short.
    pub warning: Option<String>,
}

pub async fn rotate(
    api: &Api,
    access: &Access<Writing>,
    id: &str,
    new_id: &NewId,
    secret: Option<&str>,
    grace: Option<Duration>,
) -> Result<Rotated> {
    let (request_id, rules) = (new_id.with_prefix("rot"), api.node.settings.rules());
    let apply = |webhook: &mut Webhook| {
        let previous =
            |webhook: &Webhook| rules.keyring.open(&access.app.id, &webhook.secrets).map(|it| it.previous);
        let before = previous(webhook)?;
        webhook.rotate(&access.app, &request_id, secret, grace, rules, time::now())?;
        Ok(Previous::warn_if_cut_short(before.as_ref(), previous(webhook)?.as_ref(), "secret"))
    };
    api.node.journal.require_broker()?;
    let (webhook, warning) = update(api, access, id, Kind::Rotation, apply).await?;
    Ok(Rotated { webhook, warning })
}

pub async fn rotate_key_pair(
    api: &Api,
    access: &Access<Writing>,
    id: &str,
    new_id: &NewId,
    grace: Duration,
) -> Result<Rotated> {
    let (request_id, rules) = (new_id.with_prefix("rot"), api.node.settings.rules());
    let apply = |webhook: &mut Webhook| {
        let previous = |webhook: &Webhook| {
            rules.keyring.open(&access.app.id, &webhook.secrets).map(|it| it.key_pairs?.previous)
        };
        let before = previous(webhook)?;
        webhook.rotate_key_pair(&access.app.id, &request_id, grace, rules, time::now())?;
        Ok(Previous::warn_if_cut_short(before.as_ref(), previous(webhook)?.as_ref(), "key pair"))
    };
    api.node.journal.require_broker()?;
    let (webhook, warning) = update(api, access, id, Kind::KeyPairRotation, apply).await?;
    Ok(Rotated { webhook, warning })
}

/// Notes that the URL of `challenged` has passed the endpoint challenge.
pub async fn mark_verified(api: &Api, access: &Access<Writing>, challenged: &Webhook) -> Result<()> {
    let receiver = |webhook: &Webhook| {
        let secrets = api.node.settings.encryption_key.open(&access.app.id, &webhook.secrets);
        secrets.map(|it| (it.url, it.destination.map(|destination| destination.kind)))
    };
    let apply = |webhook: &mut Webhook| {
        Invalid::unless(
            receiver(webhook)? == receiver(challenged)?,
            "url",
            "was changed during the challenge; verify it again",
        )?;
        (webhook.verified_at, webhook.updated_at) = (Some(time::now()), time::now());
        Ok(())
    };
    update(api, access, &challenged.id, Kind::Verification, apply).await.map(drop)
}

pub async fn delete(api: &Api, access: &Access<Writing>, id: &str) -> Result<()> {
    let (app_id, audit) = (&access.app.id, &api.node.audit);
    let webhook = find(api, app_id, id).await?.value;
    if webhook.fixed {
        return Err(Problem::fixed("webhook"));
    }
    let action = access
        .action("webhook.deleted", id)
        .changing(&audit.webhook_fields(app_id, &webhook), &Fields::default());
    audit.record_write(action, api.node.store.apps().delete_webhook(app_id, id)).await?;
    wait_for_caches().await;
    Ok(())
}

/// Anything sent to an inactive webhook would only become a dead letter.
pub async fn require_active(api: &Api, app_id: &str, webhook_id: &str) -> Result<()> {
    match find(api, app_id, webhook_id).await?.value.is_active {
        true => Ok(()),
        false => Err(Code::NotReplayable.because("the webhook is not active; set `is_active` first")),
    }
}

/// Why a delivery that is sent to the webhook now has to wait, if it is known to.
pub async fn reason_to_wait(api: &Api, app_id: &str, webhook_id: &str) -> Result<Option<WaitReason>> {
    let view = api.node.registry.current(app_id).await?;
    Ok(match view.as_ref().and_then(|view| view.target(webhook_id)) {
        Some(target) if target.webhook.is_held() => Some(WaitReason::Paused),
        Some(target) => {
            api.node.store.backlogs().cooldown(app_id, &target.webhook).await?.map(|it| it.reason)
        }
        None => None,
    })
}
