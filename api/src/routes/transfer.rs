//! Backing up and restoring apps and the catalogue, and moving them to a new encryption key.

use axum::Json;
use axum::extract::Request;
use hookladder_egress::endpoint::Endpoint;
use hookladder_model::app::App;
use hookladder_model::audit::Action;
use hookladder_model::erasures::Erasures;
use hookladder_model::event_type::EventType;
use hookladder_model::keyring::{KeyError, Keyring};
use hookladder_model::token::{Key, Token};
use hookladder_model::webhook::Webhook;
use hookladder_model::{Invalid, V1};
use hookladder_shared::ids;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_store::Order;
use hookladder_store::apps::{Writes, Written};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::auth::{ADMIN, Admin};
use crate::input::{Bytes, NoFields};
use crate::operations::webhooks::with_route;
use crate::paging;
use crate::paging::Page;
use crate::params::Params;
use crate::problem::{Code, Result};
use crate::state::{Api, State, wait_for_caches};

const MAX_IMPORT_BYTES: usize = 64 << 20;

/// Records as they are stored, with secrets encrypted and tokens hashed. Their fields are no API.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Export {
    /// The format's version.
    #[schema(value_type = u8, minimum = 1, maximum = 1)]
    v: V1,
    #[serde(default)]
    #[schema(value_type = Vec<Object>)]
    event_types: Vec<EventType>,
    /// Absent if there are none, so that version 0.1.0 can still import the rest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<Object>)]
    keys: Vec<Key>,
    #[serde(default)]
    #[schema(value_type = Vec<Object>)]
    apps: Vec<WholeApp>,
    #[serde(default)]
    next_cursor: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct WholeApp {
    app: App,
    webhooks: Vec<Webhook>,
    tokens: Vec<Token>,
    #[serde(default, skip_serializing_if = "Erasures::is_empty")]
    erasures: Erasures,
}

/// Export apps, webhooks, tokens, keys and the catalogue
///
/// The first page also has the keys, the catalogue and the system app. `hookladder export` joins the pages.
#[utoipa::path(get, path = "/export", tag = "Operations", params(Page), responses((status = 200, body = Export)))]
pub async fn export(api: State, _: Admin, Params(page): Params<Page>) -> Result<Json<Export>> {
    let store = &api.node.store;
    let (listed, next) =
        store.apps(Order::NewestFirst, page.position::<String>()?.as_deref(), page.limit()).await?;
    let mut export = Export {
        v: V1,
        event_types: Vec::new(),
        keys: Vec::new(),
        apps: Vec::new(),
        next_cursor: next.map(paging::cursor),
    };
    if page.is_first() {
        export.keys = store.api_keys().await?;
        for (name, event_type) in store.event_types().await? {
            let unreadable =
                || Code::UnreadableRecord.because(format!("this version cannot read the event type {name}"));
            export.event_types.push(event_type.ok_or_else(unreadable)?);
        }
    }
    for app_id in listed.iter().map(|app| app.id.as_str()).chain(page.is_first().then_some(SYSTEM_APP)) {
        if let Some(snapshot) = store.snapshot(app_id).await? {
            export.apps.push(WholeApp {
                app: snapshot.app,
                webhooks: snapshot.webhooks,
                erasures: snapshot.erasures,
                tokens: store.tokens(app_id).await?,
            });
        }
    }
    Ok(Json(export))
}

#[derive(Default, Serialize, ToSchema)]
pub struct Counts {
    apps: usize,
    webhooks: usize,
    tokens: usize,
    event_types: usize,
}

/// Encrypts under the newest key, and adds to `writes` the records that were under another.
fn reseal_app(
    keyring: &Keyring,
    app: &mut App,
    webhooks: &mut [Webhook],
    writes: &mut Writes,
) -> Result<(usize, usize), KeyError> {
    let mut changed = (0, 0);
    if keyring.reseal(&app.id, &mut app.client_secret)? {
        writes.app(app);
        changed.0 += 1;
    }
    for webhook in webhooks {
        if keyring.reseal(&app.id, &mut webhook.secrets)? {
            writes.webhook(webhook);
            changed.1 += 1;
        }
    }
    Ok(changed)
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

    async fn restore(&self, api: &Api) -> Result<()> {
        let node = &api.node;
        // Where the config file defines the app, it has the last word on what it defines.
        let defined = node.settings.fixed.apps.contains_key(&self.app.id);
        loop {
            let current = node.registry.reload(&self.app.id).await?;
            let mut writes = Writes::default();
            for webhook in &self.webhooks {
                let old = current.as_ref().and_then(|view| Some(&view.target(&webhook.id)?.webhook));
                if !(defined && webhook.fixed) {
                    writes.restore_webhook(old, Webhook { fixed: false, ..webhook.clone() });
                } else if let Some(old) = old {
                    let mut restored = old.clone();
                    restored.inherit_from(webhook, &self.app.id, &node.settings.encryption_key)?;
                    writes.restore_webhook(Some(old), restored);
                }
            }
            for token in &self.tokens {
                writes.token(token);
            }
            if !self.erasures.is_empty() {
                let mut erasures = self.erasures.clone();
                current.iter().for_each(|view| erasures.add_all(&view.erasures));
                writes.erasures(&erasures);
            }
            if !defined {
                writes.app(&App { fixed: false, fences: Default::default(), ..self.app.clone() });
            }
            let app = current.as_ref().filter(|_| defined).map_or(&self.app, |view| &view.app);
            if !node.store.enter_aliases(std::slice::from_ref(app)).await? {
                return Err(Invalid::new(
                    "apps",
                    format!("has {}, whose alias another app has here", app.id),
                )
                .into());
            }
            let write = node.store.write_at(app, current.as_ref().map(|view| view.version.as_str()), &writes);
            let action = Action::new(&ADMIN, "app.imported", Some(&app.id), &app.id);
            if node.audit.record_write(action, write).await? == Written::Ok {
                return Ok(());
            }
        }
    }
}

/// Import what was exported
///
/// All of it is checked first. Each app is then written in one step, after the catalogue. Records
/// with the same ids are replaced, and others stay.
#[utoipa::path(post, path = "/import", tag = "Operations", request_body = Export, responses((status = 200, body = Counts)))]
pub async fn import(api: State, _: Admin, request: Request) -> Result<Json<Counts>> {
    let mut export: Export = Bytes::read(&api, request, MAX_IMPORT_BYTES).await?.json()?;
    export.event_types.iter().try_for_each(|event_type| event_type.clone().compile(false).map(drop))?;
    export.apps.iter_mut().try_for_each(|app| app.prepare(&api))?;
    Invalid::unless(export.keys.iter().all(|key| ids::is_name(&key.id)), "keys", "has an invalid id")?;
    api.node.journal.require_broker()?;
    let (store, audit) = (&api.node.store, &api.node.audit);
    for key in &export.keys {
        audit
            .record_write(Action::new(&ADMIN, "key.imported", None, &key.id), store.write_api_key(key))
            .await?;
    }
    let mut counts = Counts { event_types: export.event_types.len(), ..Counts::default() };
    for event_type in &export.event_types {
        let write = async { store.write_event_type(&event_type.name, Some(event_type)).await.map(drop) };
        audit.record_write(Action::new(&ADMIN, "event_type.imported", None, &event_type.name), write).await?;
    }
    // A backlog must not flow to a restored app before its redactions apply everywhere.
    if counts.event_types > 0 {
        wait_for_caches().await;
    }
    for app in &export.apps {
        let is_ordered = app.webhooks.iter().any(|webhook| webhook.ordered);
        with_route(&api, &app.app.id, is_ordered, app.restore(&api)).await?;
        counts.apps += 1;
        counts.webhooks += app.webhooks.len();
        counts.tokens += app.tokens.len();
    }
    wait_for_caches().await;
    Ok(Json(counts))
}

#[derive(Default, Serialize, ToSchema)]
pub struct Resealed {
    apps: usize,
    webhooks: usize,
}

/// Encrypt all secrets under the newest key
///
/// The journal and the audit trail are written again too. Answers with how many records were under an older key.
/// After that, older keys can be removed.
#[utoipa::path(post, path = "/reseal", tag = "Operations", responses((status = 200, body = Resealed)))]
pub async fn reseal(api: State, _: Admin, _: NoFields) -> Result<Json<Resealed>> {
    api.node.journal.require_broker()?;
    let (store, mut total) = (&api.node.store, Resealed::default());
    for app_id in store.app_ids().await? {
        while let Some(mut snapshot) = store.snapshot(&app_id).await? {
            let mut writes = Writes::default();
            let (apps, webhooks) = reseal_app(
                &api.node.settings.encryption_key,
                &mut snapshot.app,
                &mut snapshot.webhooks,
                &mut writes,
            )?;
            if writes.is_empty()
                || store.write_at(&snapshot.app, Some(&snapshot.version), &writes).await? == Written::Ok
            {
                (total.apps, total.webhooks) = (total.apps + apps, total.webhooks + webhooks);
                break;
            }
        }
    }
    api.node.journal.reseal().await?;
    api.node.audit.reseal().await?;
    api.node.audit.record(Action::new(&ADMIN, "secrets.resealed", None, "all")).await;
    Ok(Json(total))
}
