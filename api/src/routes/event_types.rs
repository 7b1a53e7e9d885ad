//! The event catalogue.

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use hookladder_model::event_type::{self, Definition, Entry, EventType, Listing};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::auth::{Caller, Managing, Operator};
use crate::input::{Bytes, Edited, MANAGEMENT_BODY, NoFields};
use crate::operations::event_types;
use crate::paging::Page;
use crate::params::{Name, Params};
use crate::problem::Result;
use crate::state::State;

#[derive(Serialize, ToSchema)]
#[schema(as = EventType)]
pub struct EventTypeView {
    #[serde(rename = "type")]
    name: String,
    description: Option<String>,
    schema: Option<Value>,
    #[schema(value_type = Option<Value>)]
    example: Option<Box<RawValue>>,
    redact: Vec<String>,
    refs: Vec<String>,
    /// Only if some of it has been set, through the routes for Svix's SDKs.
    #[serde(skip_serializing_if = "Option::is_none")]
    listing: Option<Listing>,
    /// Whether the config file defines it.
    fixed: bool,
}

impl From<&Entry> for EventTypeView {
    fn from(entry: &Entry) -> Self {
        let Definition { description, schema, example, redact, refs } = entry.event_type.definition.clone();
        let listing = Some(entry.event_type.listing.clone()).filter(|listing| !listing.is_plain());
        Self {
            name: entry.event_type.name.clone(),
            description,
            schema,
            example,
            redact,
            refs,
            listing,
            fixed: entry.fixed,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct EventTypePage {
    event_types: Vec<EventTypeView>,
    next_cursor: Option<String>,
}

/// List event types
///
/// Any token may, but an app's token gets none that is archived. Events of a type that is not listed are accepted too.
#[utoipa::path(get, path = "/event-types", tag = "Event types", params(Page), responses((status = 200, body = EventTypePage)))]
pub async fn list_event_types(
    api: State,
    caller: Caller,
    Params(page): Params<Page>,
) -> Result<Json<EventTypePage>> {
    let catalogue = api.node.registry.catalogue().await?;
    let mut entries: Vec<&Entry> = catalogue.entries.values().map(AsRef::as_ref).collect();
    entries.retain(|entry| event_types::is_shown_to(&caller, &entry.event_type));
    let next_cursor =
        page.select(&mut entries, |entry| (entry.event_type.created_at, &entry.event_type.name))?;
    Ok(Json(EventTypePage { event_types: entries.into_iter().map(Into::into).collect(), next_cursor }))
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
        event_type.definition = definition;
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
