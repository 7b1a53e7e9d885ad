//! The audit trail.

use std::collections::BTreeMap;

use axum::Json;
use hookladder_model::Invalid;
use hookladder_model::audit::{Actor, ActorKind, Entry, FieldChange, SEALED_FOR};
use hookladder_shared::{ids, time};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Operator, Reading};
use crate::paging::Page;
use crate::params::{Params, given};
use crate::problem::Result;
use crate::state::State;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only the entries of this app, which may have been deleted.
    app: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct AuditEntry {
    id: String,
    at: i64,
    actor: Actor,
    #[schema(example = "webhook.updated")]
    action: String,
    /// `null` for keys, the catalogue, and whatever else belongs to no one app.
    app_id: Option<String>,
    /// The id of the thing that was changed.
    target: String,
    /// By field. `null` if they were encrypted with a key that this node lacks.
    changes: Option<BTreeMap<String, FieldChange>>,
}

#[derive(Serialize, ToSchema)]
pub struct AuditPage {
    entries: Vec<AuditEntry>,
    next_cursor: Option<String>,
}

/// List who changed what
#[utoipa::path(get, path = "/audit", tag = "Operations", params(Filter, Page), responses((status = 200, body = AuditPage)))]
pub async fn list_audit_entries(
    api: State,
    Operator { sight, .. }: Operator<Reading>,
    Params(filter): Params<Filter>,
    Params(page): Params<Page>,
) -> Result<Json<AuditPage>> {
    let (app_id, before) = (given(&filter.app), page.position::<String>()?);
    Invalid::unless(app_id.is_none_or(ids::is_app_id), "app", "is not an id")?;
    let mut entries = api.node.store.audit().list(app_id, before.as_deref(), page.limit() + 1).await?;
    let next_cursor = page.cut(&mut entries, |entry| entry.id.clone());
    let show = |Entry { id, at, actor, action, app_id, target, changes, .. }| {
        let mut changes: Option<BTreeMap<_, _>> =
            api.node.settings.encryption_key.open(SEALED_FOR, &changes).ok();
        for (field, FieldChange { old, new }) in changes.iter_mut().flatten() {
            let place = match field.as_str() {
                "url" => "",
                "oauth2" => "/token_url",
                _ => continue,
            };
            for value in [old, new] {
                if let Some(Value::String(url)) = value.pointer_mut(place) {
                    *url = sight.show(std::mem::take(url), actor.kind == ActorKind::Config);
                }
            }
        }
        AuditEntry { id, at: time::seconds(at), actor, action, app_id, target, changes }
    };
    Ok(Json(AuditPage { entries: entries.into_iter().map(show).collect(), next_cursor }))
}
