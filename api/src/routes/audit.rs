//! The audit trail.

use std::collections::BTreeMap;

use axum::Json;
use hookladder_database::audit;
use hookladder_model::Invalid;
use hookladder_model::audit::{Actor, ActorKind, Entry, FieldChange, SEALED_FOR};
use hookladder_model::references::fold;
use hookladder_shared::event::pattern;
use hookladder_shared::time;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::search_params::{self, SearchParams};
use crate::auth::{Observing, Operator};
use crate::paging::{self, Page};
use crate::params::{Params, given};
use crate::problem::Result;
use crate::state::{Api, State};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only the entries of this app, which may have been deleted.
    app: Option<String>,
    /// An action, or a pattern such as `webhook.*`.
    action: Option<String>,
    /// An actor's id, name or kind.
    actor: Option<String>,
    /// The id of the thing that was changed.
    target: Option<String>,
    /// Only entries from then or later: Unix seconds or RFC 3339.
    since: Option<String>,
    /// Only entries from then or earlier.
    until: Option<String>,
}

/// How many entries a search reads at a time, and how often it does that before it answers with a short page.
const ENTRIES_PER_READ: usize = 250;
const MOST_READS: usize = 40;

impl Filter {
    fn selects(&self, Entry { action, actor, target, .. }: &Entry) -> bool {
        let is_actor = |wanted: &str| {
            actor.id.as_deref() == Some(wanted)
                || actor.name.as_ref().is_some_and(|name| fold(name) == fold(wanted))
                || serde_json::json!(actor.kind) == wanted
        };
        given(&self.action).is_none_or(|wanted| pattern::matches(wanted, action))
            && given(&self.actor).is_none_or(is_actor)
            && given(&self.target).is_none_or(|wanted| wanted == target)
    }

    /// One page of the entries that it selects, and the next cursor.
    async fn search(&self, api: &Api, page: &Page) -> Result<(Vec<Entry>, Option<String>)> {
        let (app_id, mut before) = (search_params::app_id(&self.app)?, page.position::<String>()?);
        Invalid::unless(
            given(&self.action).is_none_or(pattern::is_pattern),
            "action",
            "must be such as webhook.updated or webhook.*",
        )?;
        let range =
            SearchParams { since: self.since.clone(), until: self.until.clone(), ..SearchParams::default() }
                .criteria()?;
        let is_too_old = |entry: &Entry| range.since.is_some_and(|since| entry.at < since);
        let is_too_new =
            |entry: &Entry| range.until.is_some_and(|until| time::seconds(entry.at) > time::seconds(until));

        let (mut found, mut count) = (Vec::new(), page.limit() + 1);
        for _ in 0..MOST_READS {
            let entries = match api.node.history.long() {
                Some(long) => {
                    let (target, until, before) = (given(&self.target), range.until, before.as_deref());
                    long.database
                        .audit_entries(audit::AuditPage { app_id, target, until, before, limit: count })
                        .await?
                }
                None => api.node.store.audit().list(app_id, before.as_deref(), count).await?,
            };
            before = entries
                .last()
                .filter(|last| entries.len() == count && !is_too_old(last))
                .map(|last| last.id.clone());
            found.extend(
                entries
                    .into_iter()
                    .filter(|entry| !is_too_old(entry) && !is_too_new(entry) && self.selects(entry)),
            );
            if before.is_none() || found.len() > page.limit() {
                break;
            }
            count = ENTRIES_PER_READ;
        }
        let next_cursor = page.cut(&mut found, |entry| entry.id.clone()).or(before.map(paging::cursor));
        Ok((found, next_cursor))
    }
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
///
/// A search far into the trail may answer with a short page and a cursor.
#[utoipa::path(get, path = "/audit", tag = "Operations", params(Filter, Page), responses((status = 200, body = AuditPage)))]
pub async fn list_audit_entries(
    api: State,
    Operator { sight, .. }: Operator<Observing>,
    Params(filter): Params<Filter>,
    Params(page): Params<Page>,
) -> Result<Json<AuditPage>> {
    let (entries, next_cursor) = filter.search(&api, &page).await?;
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
                    *url = sight.url(std::mem::take(url), actor.kind == ActorKind::Config);
                }
            }
        }
        AuditEntry { id, at: time::seconds(at), actor, action, app_id, target, changes }
    };
    Ok(Json(AuditPage { entries: entries.into_iter().map(show).collect(), next_cursor }))
}
