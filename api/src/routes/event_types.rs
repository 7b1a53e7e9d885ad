//! The event catalogue.

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use hookladder_model::V1;
use hookladder_model::audit::{Action, Fields};
use hookladder_model::event_type::{Catalogue, Definition, Entry, EventType};
use hookladder_shared::time;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::auth::{Caller, Managing, Operator};
use crate::input::{Edited, NoFields};
use crate::paging::Page;
use crate::params::{Params, path_param};
use crate::problem::{Code, Problem, Result};
use crate::state::{State, wait_for_caches};

const MAX_TYPES: usize = 10_000;

#[derive(Serialize, ToSchema)]
#[schema(as = EventType)]
pub struct EventTypeView {
    #[serde(rename = "type")]
    name: String,
    description: Option<String>,
    schema: Option<Value>,
    example: Option<Value>,
    redact: Vec<String>,
    /// Whether the config file defines it.
    fixed: bool,
}

impl From<&Entry> for EventTypeView {
    fn from(entry: &Entry) -> Self {
        let Definition { description, schema, example, redact } = entry.event_type.definition.clone();
        Self { name: entry.event_type.name.clone(), description, schema, example, redact, fixed: entry.fixed }
    }
}

#[derive(Serialize, ToSchema)]
pub struct EventTypePage {
    event_types: Vec<EventTypeView>,
    next_cursor: Option<String>,
}

/// List event types
///
/// Any token may. Events of a type that is not listed are accepted too.
#[utoipa::path(get, path = "/event-types", tag = "Event types", params(Page), responses((status = 200, body = EventTypePage)))]
pub async fn list_event_types(
    api: State,
    _: Caller,
    Params(page): Params<Page>,
) -> Result<Json<EventTypePage>> {
    let catalogue = api.node.registry.catalogue().await?;
    let mut entries: Vec<&Entry> = catalogue.entries.values().map(AsRef::as_ref).collect();
    let next_cursor =
        page.select(&mut entries, |entry| (entry.event_type.created_at, &entry.event_type.name))?;
    Ok(Json(EventTypePage { event_types: entries.into_iter().map(Into::into).collect(), next_cursor }))
}

/// The path's `{type}`, if the config file does not define it.
pub struct Name(String);

impl FromRequestParts<std::sync::Arc<crate::Api>> for Name {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &std::sync::Arc<crate::Api>) -> Result<Self> {
        let name = path_param(parts, "type").await?;
        if api.node.settings.fixed.event_types.contains_key(&name) {
            Err(Problem::fixed("event type"))
        } else {
            Ok(Self(name))
        }
    }
}

fn fields(catalogue: &Catalogue, name: &str) -> Option<Fields> {
    catalogue.entries.get(name).map(|entry| Fields::of_event_type(&entry.event_type))
}

/// Create or replace an event type
#[utoipa::path(
    put, path = "/event-types/{type}", tag = "Event types", request_body = Definition,
    responses((status = 200, description = "Replaced", body = EventTypeView), (status = 201, description = "Created", body = EventTypeView))
)]
pub async fn put_event_type(
    api: State,
    Operator { actor, .. }: Operator<Managing>,
    Name(name): Name,
    body: Edited,
) -> Result<(StatusCode, Json<EventTypeView>)> {
    let definition = body.into_change(&["type", "fixed"], &json!({"type": name, "fixed": false}))?;
    let catalogue = api.node.registry.catalogue().await?;
    let created_at = match catalogue.entries.get(&name) {
        Some(entry) => entry.event_type.created_at,
        None if catalogue.entries.len() < MAX_TYPES => time::now(),
        None => return Err(Code::LimitReached.because(format!("the catalogue may have {MAX_TYPES} types"))),
    };
    let entry = EventType { v: V1, name, definition, created_at }.compile(false)?;
    let (event_type, before) = (&entry.event_type, fields(&catalogue, &entry.event_type.name));
    let action = if before.is_some() { "event_type.updated" } else { "event_type.created" };
    let action = Action::new(&actor, action, None, &event_type.name);
    let action = action.changing(&before.unwrap_or_default(), &Fields::of_event_type(event_type));
    let mut existed = false;
    let write = async {
        api.node.store.write_event_type(&event_type.name, Some(event_type)).await.map(|it| existed = it)
    };
    api.node.audit.record_write(action, write).await?;
    wait_for_caches().await;
    Ok((if existed { StatusCode::OK } else { StatusCode::CREATED }, Json((&entry).into())))
}

/// Delete an event type
#[utoipa::path(delete, path = "/event-types/{type}", tag = "Event types", responses((status = 204, description = "Deleted")))]
pub async fn delete_event_type(
    api: State,
    Operator { actor, .. }: Operator<Managing>,
    Name(name): Name,
    _: NoFields,
) -> Result<StatusCode> {
    let before = fields(&*api.node.registry.catalogue().await?, &name).unwrap_or_default();
    let action = Action::new(&actor, "event_type.deleted", None, &name).changing(&before, &Fields::default());
    if !api.node.audit.record_write(action, api.node.store.write_event_type(&name, None)).await? {
        return Err(Problem::not_found("event type"));
    }
    wait_for_caches().await;
    Ok(StatusCode::NO_CONTENT)
}
