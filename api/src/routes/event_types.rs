//! The event catalogue.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use hookladder_model::event_type::{self, Definition, Entry, EventType, Listing, Schema};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Caller, Managing, Operator};
use crate::input::{Bytes, Edited, MANAGEMENT_BODY, NoFields};
use crate::operations::event_types;
use crate::paging::Page;
use crate::params::{Name, Params};
use crate::problem::{Problem, Result};
use crate::shares::Visit;
use crate::state::{Api, State};

/// Visitors without a token share the limits of one app, under this id that no app can have.
const VISITORS: &str = "_visitors";

#[derive(Serialize, ToSchema)]
#[schema(as = EventType)]
pub struct EventTypeView {
    #[serde(rename = "type")]
    name: String,
    description: Option<String>,
    #[schema(value_type = Option<Value>)]
    schema: Option<Arc<Schema>>,
    #[schema(value_type = Option<Value>)]
    example: Option<Box<RawValue>>,
    redact: Vec<String>,
    refs: Vec<String>,
    /// Customers should stop relying on it.
    deprecated: bool,
    /// Only if some of it has been set, through the routes for Svix's SDKs or as `deprecated`.
    #[serde(skip_serializing_if = "Option::is_none")]
    listing: Option<Listing>,
    /// Whether the config file defines it.
    fixed: bool,
}

impl From<&Entry> for EventTypeView {
    fn from(Entry { event_type, fixed, .. }: &Entry) -> Self {
        let EventType { name, definition, listing, .. } = event_type.clone();
        let Definition { description, schema, example, redact, refs, .. } = definition;
        let (deprecated, listing) = (listing.deprecated, Some(listing).filter(|listing| !listing.is_plain()));
        Self { name, description, schema, example, redact, refs, deprecated, listing, fixed: *fixed }
    }
}

/// Whoever may read the catalogue: any token's holder, or with `public_catalogue` a visitor without one.
pub struct Reader(Option<Caller>);

impl FromRequestParts<Arc<Api>> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        if parts.headers.contains_key(AUTHORIZATION) || !api.node.settings.public_catalogue {
            return Ok(Self(Some(Caller::from_request_parts(parts, api).await?)));
        }
        let visit = Visit::of(&parts.extensions);
        visit.begin(&api.shares, VISITORS)?;
        visit.take_turn(&api.shares).await?;
        Ok(Self(None))
    }
}

impl Reader {
    fn may_see(&self, Entry { event_type, .. }: &Entry) -> bool {
        self.0
            .as_ref()
            .map_or(!event_type.listing.archived, |caller| event_types::is_shown_to(caller, event_type))
    }

    /// What is redacted, and how events are found, is not for the public.
    fn view(&self, entry: &Entry) -> EventTypeView {
        match self.0 {
            Some(_) => entry.into(),
            None => EventTypeView { redact: Vec::new(), refs: Vec::new(), ..entry.into() },
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct EventTypePage {
    event_types: Vec<EventTypeView>,
    next_cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Detail {
    /// Gives every `schema` as `null`. Schemas are often most of a catalogue's size.
    without_schemas: Option<bool>,
}

/// List event types
///
/// Any token may, but an app's token gets none that is archived. With `public_catalogue`, no token is needed.
#[utoipa::path(get, path = "/event-types", tag = "Event types", params(Detail, Page), responses((status = 200, body = EventTypePage)))]
pub async fn list_event_types(
    api: State,
    reader: Reader,
    Params(detail): Params<Detail>,
    Params(page): Params<Page>,
) -> Result<Json<EventTypePage>> {
    let catalogue = api.node.registry.catalogue().await?;
    let mut entries: Vec<&Entry> = catalogue.entries.values().map(AsRef::as_ref).collect();
    entries.retain(|entry| reader.may_see(entry));
    let next_cursor =
        page.select(&mut entries, |entry| (entry.event_type.created_at, &entry.event_type.name))?;
    let mut event_types = Vec::from_iter(entries.into_iter().map(|entry| reader.view(entry)));
    if detail.without_schemas == Some(true) {
        event_types.iter_mut().for_each(|view| view.schema = None);
    }
    Ok(Json(EventTypePage { event_types, next_cursor }))
}

/// Get an event type
#[utoipa::path(get, path = "/event-types/{type}", tag = "Event types", responses((status = 200, body = EventTypeView)))]
pub async fn get_event_type(api: State, reader: Reader, Name(name): Name) -> Result<Json<EventTypeView>> {
    let catalogue = api.node.registry.catalogue().await?;
    let entry = catalogue.entries.get(&name).filter(|entry| reader.may_see(entry));
    entry.map(|entry| Json(reader.view(entry))).ok_or_else(|| Problem::not_found("event type"))
}

/// The one field that is read from the body's own text.
#[derive(Deserialize)]
struct Example {
    #[serde(default, deserialize_with = "event_type::example")]
    example: Option<Box<RawValue>>,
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
    request: Request,
) -> Result<(StatusCode, Json<EventTypeView>)> {
    let bytes = Bytes::read(&api, request, MANAGEMENT_BODY).await?;
    let (body, Example { example }): (Edited, _) = (bytes.json()?, bytes.json()?);
    let listing =
        api.node.registry.catalogue().await?.entries.get(&name).map(|entry| entry.event_type.listing.clone());
    let current = json!({"type": name, "fixed": false, "listing": listing});
    event_types::refuse_fixed(&api, &name)?;
    // Leaving a field out must not let secrets through.
    let keeps_redactions = body.get("redact").is_none();
    let mut definition = Definition { example, ..body.into_change(&["type", "fixed", "listing"], &current)? };
    let replace = |event_type: &mut EventType| {
        if keeps_redactions {
            definition.redact = std::mem::take(&mut event_type.definition.redact);
        }
        event_type.define(definition);
    };
    let (entry, existed) = event_types::write(&api, &actor, &name, replace).await?;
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
    event_types::delete(&api, &actor, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}
