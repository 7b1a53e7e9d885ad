//! Restoring what was exported. A revocation or a rotation that came after the export wins over it.

use std::collections::HashSet;

use axum::Json;
use axum::extract::Request;
use hookladder_apps::registry::AppView;
use hookladder_egress::endpoint::Endpoint;
use hookladder_model::Invalid;
use hookladder_model::app::App;
use hookladder_model::audit::Action;
use hookladder_model::journal::CATALOGUE;
use hookladder_model::token::{Credential, Key};
use hookladder_model::webhook::Webhook;
use hookladder_runtime::shares;
use hookladder_shared::event::json;
use hookladder_shared::{ids, text, time};
use hookladder_store::apps::{Writes, Written};
use serde::Serialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use super::transfer::{Export, WholeApp, reseal_app};
use crate::auth::{ADMIN, Admin};
use crate::input::Bytes;
use crate::operations::webhooks::with_route;
use crate::problem::{Code, Result};
use crate::state::{Api, State, wait_for_caches};

const MAX_BYTES: usize = 64 << 20;

/// A parsed value takes 32 bytes or more, however short its text. The limit is higher where one app may have more.
const MAX_VALUES: usize = 2_000_000;

#[derive(Default, Serialize, ToSchema)]
pub struct Counts {
    apps: usize,
    webhooks: usize,
    tokens: usize,
    event_types: usize,
    /// A sentence for each key, token or secret that was not restored, because it was revoked or replaced after the export.
    not_restored: Vec<String>,
}

/// Of the `exported` tokens or keys, those to write and those that have been revoked since. `revoked_makers` are the keys
/// that were revoked together with their tokens.
async fn divide_by_revocation<'a, S: DeserializeOwned>(
    api: &Api,
    app_id: &str,
    exported: &'a [Credential<S>],
    revoked_makers: &HashSet<String>,
) -> Result<(Vec<&'a Credential<S>>, Vec<&'a Credential<S>>)> {
    let stored: Vec<Credential<S>> = api.node.store.tokens().credentials(app_id).await?;
    let revoked: HashSet<_> = stored.iter().filter(|it| it.is_revoked()).map(|it| &it.id).collect();
    let is_revoked_here = |it: &Credential<S>| {
        revoked.contains(&it.id) || it.made_by.as_ref().is_some_and(|key| revoked_makers.contains(key))
    };
    Ok(exported.iter().partition(|it| it.is_revoked() || !is_revoked_here(it)))
}

impl WholeApp {
    /// Checks that this installation can use the app, and encrypts it under the newest key.
    fn prepare(&mut self, api: &Api) -> Result<(), Invalid> {
        let settings = &api.node.settings;
        let mut ids =
            self.webhooks.iter().map(|webhook| &webhook.id).chain(self.tokens.iter().map(|token| &token.id));
        Invalid::unless(
            ids::is_app_id(&self.app.id) && ids.all(|id| ids::is_name(id)),
            "apps",
            "has an invalid id",
        )?;
        Invalid::unless(self.app.alias.as_deref().is_none_or(ids::is_alias), "apps", "has an invalid alias")?;
        let app_id = self.app.id.clone();
        let unusable =
            |cause: String| Invalid::new("apps", format!("has {app_id}, which cannot be used here: {cause}"));
        reseal_app(&settings.encryption_key, &mut self.app, &mut self.webhooks, &mut Writes::default())
            .map_err(|error| unusable(error.to_string()))?;
        settings.rules().profile(&self.app.profile).map_err(|invalid| unusable(invalid.to_string()))?;
        self.webhooks.iter().try_for_each(|webhook| {
            Endpoint::new(&self.app, webhook, settings.rules())
                .map(drop)
                .map_err(|cause| unusable(cause.to_string()))
        })
    }

    /// The app's own record as it is to be stored.
    async fn restored_app(&self, api: &Api, current: Option<&App>, counts: &mut Counts) -> Result<App> {
        let (keyring, id) = (&api.node.settings.encryption_key, &self.app.id);
        let mut app = App { fixed: false, fences: Default::default(), ..self.app.clone() };
        // A new `created_at` keeps the deliveries of a deleted app cancelled.
        if let Some(deleted_at) =
            api.node.store.tombstones().app_deleted_at(id).await?.filter(|at| *at >= app.created_at)
        {
            app.first_created_at = Some(app.first_created_at());
            app.created_at = current.map_or(time::now().max(deleted_at + 1), |current| current.created_at);
        }
        let is_newer =
            |current: &&App| current.client_id == app.client_id && current.updated_at > app.updated_at;
        if let Some(current) = current.filter(is_newer)
            && let Ok(secret) = keyring.open(id, &current.client_secret)
            && secret != keyring.open(id, &app.client_secret)?
        {
            (app.client_secret, app.updated_at) = (current.client_secret.clone(), current.updated_at);
            counts.not_restored.push(format!("The app {id} keeps its newer client secret."));
        }
        Ok(app)
    }

    /// `is_defined` says that the config file defines the app, and so has the last word on what it defines.
    fn write_webhooks(
        &self,
        api: &Api,
        current: Option<&AppView>,
        is_defined: bool,
        writes: &mut Writes,
        counts: &mut Counts,
    ) -> Result<()> {
        let (keyring, app_id) = (&api.node.settings.encryption_key, &self.app.id);
        for exported in &self.webhooks {
            let old = current.and_then(|view| Some(&view.target(&exported.id)?.webhook));
            let mut restored = match old {
                _ if !(is_defined && exported.fixed) => Webhook { fixed: false, ..exported.clone() },
                Some(old) => old.clone(),
                None => continue,
            };
            if restored.fixed {
                restored.inherit_from(exported, app_id, keyring)?;
            } else if let Some(old) = old
                && restored.keep_newer_secrets(old, app_id, keyring)?
            {
                counts
                    .not_restored
                    .push(format!("The webhook {} of {app_id} keeps its newer secrets.", old.id));
            }
            writes.restore_webhook(old, restored);
        }
        Ok(())
    }

    async fn restore(&self, api: &Api, revoked_makers: &HashSet<String>) -> Result<Counts> {
        let (node, app_id) = (&api.node, &self.app.id);
        let is_defined = node.settings.fixed.apps.contains_key(app_id);
        loop {
            let current = node.registry.reload(app_id).await?;
            let (current_app, mut writes) = (current.as_ref().map(|view| &view.app), Writes::default());
            let mut counts = Counts { apps: 1, webhooks: self.webhooks.len(), ..Counts::default() };
            self.write_webhooks(api, current.as_deref(), is_defined, &mut writes, &mut counts)?;
            let (tokens, revoked) = divide_by_revocation(api, app_id, &self.tokens, revoked_makers).await?;
            for token in tokens {
                writes.token(token);
                counts.tokens += usize::from(!token.is_revoked());
            }
            counts.not_restored.extend(
                revoked.iter().map(|token| format!("The token {} of {app_id} stays revoked.", token.id)),
            );
            if !self.erasures.is_empty() {
                let mut erasures = self.erasures.clone();
                current.iter().for_each(|view| erasures.add_all(&view.erasures));
                writes.erasures(&erasures);
            }
            let app = match current_app.filter(|_| is_defined) {
                // The file cannot say which external id the app's customer trusts.
                Some(defined) => {
                    App { first_created_at: Some(self.app.first_created_at()), ..defined.clone() }
                }
                None => self.restored_app(api, current_app, &mut counts).await?,
            };
            if !is_defined || current_app.is_some_and(|it| it.external_id() != app.external_id()) {
                writes.app(&app);
            }
            if !node.store.aliases().enter(std::slice::from_ref(&app)).await? {
                return Err(
                    Invalid::new("apps", format!("has {app_id}, whose alias another app has here")).into()
                );
            }
            let write =
                node.store.apps().write_at(&app, current.as_ref().map(|view| view.version.as_str()), &writes);
            let action = Action::new(&ADMIN, "app.imported", Some(app_id), app_id);
            if node.audit.record_write(action, write).await? == Written::Ok {
                return Ok(counts);
            }
        }
    }
}

/// Reads the export, and checks all of it.
async fn read(api: &Api, request: Request) -> Result<Export> {
    let body = Bytes::read(api, request, MAX_BYTES).await?;
    let most = MAX_VALUES.max(api.node.store.options().max_app_bytes() / 2);
    let count = || text::decode(&body.bytes).map_or(0, |text| json::count_values(&text, most + 1));
    if shares::compute(body.bytes.len(), count) > most {
        return Err(Code::TooLarge.because(format!(
            "the body holds more than the limit of {most} values and keys; `hookladder import` sends an export in parts"
        )));
    }
    let mut export: Export = body.json()?;
    for event_type in &export.event_types {
        api.node.schemas.check_entry(&event_type.clone().into_entry(false)?).await?;
    }
    export.apps.iter_mut().try_for_each(|app| app.prepare(api))?;
    Invalid::unless(export.keys.iter().all(|key| ids::is_name(&key.id)), "keys", "has an invalid id")?;
    Ok(export)
}

/// Import what was exported
///
/// All of it is checked first. Each app is then written in one step, after the catalogue. Records with the same ids are
/// replaced, and others stay. Later revocations and rotations win.
#[utoipa::path(post, path = "/import", tag = "Operations", request_body = Export, responses((status = 200, body = Counts)))]
pub async fn import(api: State, _: Admin, request: Request) -> Result<Json<Counts>> {
    let export = read(&api, request).await?;
    api.node.journal.require_broker()?;
    let (store, audit) = (&api.node.store, &api.node.audit);
    let (keys, revoked) = divide_by_revocation(&api, CATALOGUE, &export.keys, &HashSet::new()).await?;
    for key in keys {
        audit
            .record_write(Action::new(&ADMIN, "key.imported", None, &key.id), store.keys().write(key))
            .await?;
    }
    let not_restored = revoked.iter().map(|key| format!("The key {} stays revoked.", key.id)).collect();
    let mut total = Counts { event_types: export.event_types.len(), not_restored, ..Counts::default() };
    for event_type in &export.event_types {
        let write =
            async { store.catalogue().write_event_type(&event_type.name, Some(event_type)).await.map(drop) };
        audit.record_write(Action::new(&ADMIN, "event_type.imported", None, &event_type.name), write).await?;
    }
    // A backlog must not flow to a restored app before its redactions apply everywhere.
    if total.event_types > 0 {
        wait_for_caches().await;
    }
    let all_keys: Vec<Key> = store.tokens().credentials(CATALOGUE).await?;
    let revoked_makers = all_keys
        .into_iter()
        .filter(|key| key.is_revoked() && !key.has_left_tokens)
        .map(|key| key.id)
        .collect();
    for app in &export.apps {
        let is_ordered = app.webhooks.iter().any(|webhook| webhook.ordered);
        let counts = with_route(&api, &app.app.id, is_ordered, app.restore(&api, &revoked_makers)).await?;
        total.apps += counts.apps;
        total.webhooks += counts.webhooks;
        total.tokens += counts.tokens;
        total.not_restored.extend(counts.not_restored);
    }
    wait_for_caches().await;
    Ok(Json(total))
}
