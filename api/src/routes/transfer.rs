//! Backing up apps and the catalogue, and moving them to a new encryption key.

use axum::Json;
use hookladder_model::V1;
use hookladder_model::app::App;
use hookladder_model::audit::Action;
use hookladder_model::erasures::Erasures;
use hookladder_model::event_type::EventType;
use hookladder_model::journal::CATALOGUE;
use hookladder_model::keyring::{KeyError, Keyring};
use hookladder_model::token::{Key, Token};
use hookladder_model::webhook::Webhook;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_store::Order;
use hookladder_store::apps::{Writes, Written};
use hookladder_store::catalogue::StoredType;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::auth::{ADMIN, Admin};
use crate::input::NoFields;
use crate::paging;
use crate::paging::Page;
use crate::params::Params;
use crate::problem::{Code, Result};
use crate::state::State;

/// Records as they are stored, with secrets encrypted and tokens hashed. Their fields are no API.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Export {
    /// The format's version.
    #[schema(value_type = u8, minimum = 1, maximum = 1)]
    v: V1,
    #[serde(default)]
    #[schema(value_type = Vec<std::collections::BTreeMap<String, serde_json::Value>>)]
    pub event_types: Vec<EventType>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(value_type = Vec<std::collections::BTreeMap<String, serde_json::Value>>)]
    pub keys: Vec<Key>,
    #[serde(default)]
    #[schema(value_type = Vec<std::collections::BTreeMap<String, serde_json::Value>>)]
    pub apps: Vec<WholeApp>,
    #[serde(default)]
    next_cursor: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct WholeApp {
    pub app: App,
    pub webhooks: Vec<Webhook>,
    pub tokens: Vec<Token>,
    #[serde(default, skip_serializing_if = "Erasures::is_empty")]
    pub erasures: Erasures,
}

/// Export apps, webhooks, tokens, keys and the catalogue
///
/// The first page also has the keys, the catalogue and the system app. `hookladder export` joins the pages.
#[utoipa::path(get, path = "/export", tag = "Operations", params(Page), responses((status = 200, body = Export)))]
pub async fn export(api: State, _: Admin, Params(page): Params<Page>) -> Result<Json<Export>> {
    let store = &api.node.store;
    let (listed, next) =
        store.apps().list(Order::NewestFirst, page.position::<String>()?.as_deref(), page.limit()).await?;
    let mut export = Export {
        v: V1,
        event_types: Vec::new(),
        keys: Vec::new(),
        apps: Vec::new(),
        next_cursor: next.map(paging::cursor),
    };
    if page.is_first() {
        export.keys = store.tokens().credentials(CATALOGUE).await?;
        for StoredType { name, record: event_type, .. } in store.catalogue().event_types(Vec::new()).await? {
            let unreadable =
                || Code::UnreadableRecord.because(format!("this version cannot read the event type {name}"));
            export.event_types.push(event_type.ok_or_else(unreadable)?);
        }
    }
    for app_id in listed.iter().map(|app| app.id.as_str()).chain(page.is_first().then_some(SYSTEM_APP)) {
        if let Some(snapshot) = store.apps().snapshot(app_id).await? {
            export.apps.push(WholeApp {
                app: snapshot.app,
                webhooks: snapshot.webhooks,
                erasures: snapshot.erasures,
                tokens: store.tokens().credentials(app_id).await?,
            });
        }
    }
    Ok(Json(export))
}

/// Encrypts under the newest key, and adds to `writes` the records that were under another.
pub fn reseal_app(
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
    for app_id in store.apps().ids().await? {
        while let Some(mut snapshot) = store.apps().snapshot(&app_id).await? {
            let mut writes = Writes::default();
            let (apps, webhooks) = reseal_app(
                &api.node.settings.encryption_key,
                &mut snapshot.app,
                &mut snapshot.webhooks,
                &mut writes,
            )?;
            if writes.is_empty()
                || store.apps().write_at(&snapshot.app, Some(&snapshot.version), &writes).await?
                    == Written::Ok
            {
                (total.apps, total.webhooks) = (total.apps + apps, total.webhooks + webhooks);
                break;
            }
        }
    }
    api.node.journal.reseal().await?;
    api.node.audit.reseal().await?;
    if let Some(long) = api.node.history.long() {
        // Records that wait in the queue are sealed under the old key.
        long.catch_up().await?;
        long.database.reseal().await?;
    }
    api.node.audit.record(Action::new(&ADMIN, "secrets.resealed", None, "all")).await;
    Ok(Json(total))
}
