//! Event types.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hookladder_model::event_type::EventType;
use hookladder_model::token::Right;
use hookladder_model::{Invalid, nullable, nullable_map};
use hookladder_store::Order;
use serde::{Deserialize, Serialize};
use serde_json::value::to_raw_value;
use serde_json::{Value, json};

use super::paging::{ListOut, Paging};
use super::query::Query;
use super::rfc3339;
use crate::auth::{Caller, Managing, Operator};
use crate::input::Body;
use crate::operations::event_types;
use crate::params::Name;
use crate::problem::{Problem, Result};
use crate::state::{Api, State};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct EventTypeIn {
    name: Option<String>,
    description: Option<String>,
    archived: Option<bool>,
    deprecated: Option<bool>,
    #[serde(default, deserialize_with = "nullable_map")]
    schemas: Option<Option<BTreeMap<String, Value>>>,
    #[serde(default, deserialize_with = "nullable")]
    group_name: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    feature_flags: Option<Option<Vec<String>>>,
    /// The field that SDKs of version 1 have.
    feature_flag: Option<String>,
}

impl EventTypeIn {
    /// Fields that are absent stay as they are.
    fn patch(self, EventType { definition, listing, .. }: &mut EventType) {
        definition.description = self.description.or(definition.description.take());
        listing.archived = self.archived.unwrap_or(listing.archived);
        listing.deprecated = self.deprecated.unwrap_or(listing.deprecated);
        if let Some(group) = self.group_name {
            listing.group = group;
        }
        if let Some(flags) = self.feature_flags.or(self.feature_flag.map(|flag| Some(vec![flag]))) {
            listing.feature_flags = flags.unwrap_or_default();
        }
        if let Some(schemas) = self.schemas {
            let newest = schemas.iter().flatten().max_by_key(|(version, _)| version.parse::<u32>().ok());
            definition.example = newest
                .and_then(|(_, schema)| to_raw_value(schema.pointer("/examples/0")?).ok())
                .or(definition.example.take());
            listing.schemas = schemas;
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct EventTypeOut {
    name: String,
    description: String,
    archived: bool,
    deprecated: bool,
    schemas: Option<BTreeMap<String, Value>>,
    group_name: Option<String>,
    feature_flag: Option<String>,
    feature_flags: Option<Vec<String>>,
    created_at: String,
    updated_at: String,
}

impl From<&EventType> for EventTypeOut {
    fn from(event_type: &EventType) -> Self {
        let EventType { name, definition, listing, created_at, updated_at, .. } = event_type.clone();
        Self {
            name,
            description: definition.description.unwrap_or_default(),
            archived: listing.archived,
            deprecated: listing.deprecated,
            schemas: listing
                .schemas
                .or(definition.schema.map(|schema| [("1".into(), schema.to_value())].into())),
            group_name: listing.group,
            feature_flag: listing.feature_flags.first().cloned(),
            feature_flags: Some(listing.feature_flags).filter(|flags| !flags.is_empty()),
            created_at: rfc3339(created_at),
            updated_at: rfc3339(updated_at.unwrap_or(created_at)),
        }
    }
}

async fn find(api: &Api, name: &str) -> Result<Option<EventTypeOut>> {
    Ok(api.node.registry.catalogue().await?.entries.get(name).map(|entry| (&entry.event_type).into()))
}

async fn require(api: &Api, name: &str) -> Result<EventTypeOut> {
    find(api, name).await?.ok_or_else(|| Problem::not_found("event type"))
}

pub async fn list(api: State, caller: Caller, query: Query) -> Result<Json<ListOut<EventTypeOut>>> {
    let (include_archived, with_content) =
        (query.flag("include_archived", false)?, query.flag("with_content", false)?);
    let catalogue = api.node.registry.catalogue().await?;
    let listed = catalogue
        .entries
        .values()
        .map(|entry| &entry.event_type)
        .filter(|it| (include_archived || !it.listing.archived) && event_types::is_shown_to(&caller, it));
    let page =
        Paging::ordered(&query, Order::OldestFirst)?.select(listed.map(|it| (it.name.clone(), it)).collect());
    let show = |event_type| {
        let shown = EventTypeOut::from(event_type);
        Ok(EventTypeOut { schemas: shown.schemas.filter(|_| with_content), ..shown })
    };
    page.try_map(show).map(Json)
}

pub async fn get(api: State, caller: Caller, Name(name): Name) -> Result<Json<EventTypeOut>> {
    let catalogue = api.node.registry.catalogue().await?;
    let entry =
        catalogue.entries.get(&name).filter(|entry| event_types::is_shown_to(&caller, &entry.event_type));
    entry.map(|entry| Json((&entry.event_type).into())).ok_or_else(|| Problem::not_found("event type"))
}

/// The schema that is enforced and the keys to redact stay, as Svix knows nothing of them.
async fn replace(
    api: &Api,
    operator: &Operator<Managing>,
    name: &str,
    body: EventTypeIn,
) -> Result<(Json<EventTypeOut>, bool)> {
    Invalid::unless(body.description.is_some(), "description", "is required")?;
    let change = |event_type: &mut EventType| {
        event_type.listing = Default::default();
        body.patch(event_type);
    };
    let (entry, existed) = event_types::write(api, &operator.actor, name, change).await?;
    Ok((Json((&entry.event_type).into()), existed))
}

/// Creating a type that is archived brings it back.
pub async fn create(
    api: State,
    operator: Operator<Managing>,
    Body(body): Body<EventTypeIn>,
) -> Result<Response> {
    let name = body.name.clone().ok_or_else(|| Invalid::new("name", "is required"))?;
    if find(&api, &name).await?.is_some_and(|existing| !existing.archived) {
        let error =
            json!({"code": "event_type_exists", "detail": "there is an event type with this name already"});
        return Ok((StatusCode::CONFLICT, Json(error)).into_response());
    }
    Ok((StatusCode::CREATED, replace(&api, &operator, &name, body).await?.0).into_response())
}

pub async fn put(
    api: State,
    operator: Operator<Managing>,
    Name(name): Name,
    Body(body): Body<EventTypeIn>,
) -> Result<(StatusCode, Json<EventTypeOut>)> {
    let (answer, existed) = replace(&api, &operator, &name, body).await?;
    Ok((if existed { StatusCode::OK } else { StatusCode::CREATED }, answer))
}

pub async fn patch(
    api: State,
    operator: Operator<Managing>,
    Name(name): Name,
    Body(body): Body<EventTypeIn>,
) -> Result<Json<EventTypeOut>> {
    require(&api, &name).await?;
    let (entry, _) =
        event_types::write(&api, &operator.actor, &name, |event_type| body.patch(event_type)).await?;
    Ok(Json((&entry.event_type).into()))
}

/// Without `expunge`, it only archives the type.
pub async fn delete(api: State, caller: Caller, Name(name): Name, query: Query) -> Result<StatusCode> {
    caller.require_in_all_apps(Right::Write)?;
    require(&api, &name).await?;
    if query.flag("expunge", false)? {
        event_types::delete(&api, &caller.actor(), &name).await?;
    } else {
        event_types::write(&api, &caller.actor(), &name, |event_type| event_type.listing.archived = true)
            .await?;
    }
    Ok(StatusCode::NO_CONTENT)
}
