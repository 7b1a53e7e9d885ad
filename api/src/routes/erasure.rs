//! Erasing an event's payload.

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hookladder_shared::ids;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Access, Managing};
use crate::input::NoFields;
use crate::operations::erasure::erase;
use crate::params::Params;
use crate::problem::{Code, Result};
use crate::state::State;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Answers 404 and erases nothing if no such event is found.
    #[serde(default)]
    only_if_found: bool,
}

#[derive(Serialize, ToSchema)]
pub struct NotFoundYet {
    /// Always false.
    found: bool,
    detail: &'static str,
}

/// Erase an event's payload
///
/// Its `data` and attributes are no longer served, streamed, replayed or sent, and its pending deliveries are cancelled.
/// The path has the event's id, or the alias of events that are in the log.
#[utoipa::path(
    delete, path = "/apps/{app}/events/{id}/payload", tag = "Events", params(Options),
    responses((status = 204, description = "Found and erased"), (status = 202, description = "Not found, and erased if it turns up", body = NotFoundYet))
)]
pub async fn erase_payload(
    api: State,
    access: Access<Managing>,
    Path((_, name)): Path<(String, String)>,
    Params(options): Params<Options>,
    _: NoFields,
) -> Result<Response> {
    let event_ids = api.history(&access.app.id).await?.ids_of_events_called(&api.archive, &name).await?;
    for event_id in &event_ids {
        erase(&api, &access, event_id).await?;
    }
    if !event_ids.is_empty() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    if options.only_if_found || !ids::is_event_id(&name) {
        return Err(
            Code::NotFound.because("no event with this id or alias was found, and nothing was erased")
        );
    }
    erase(&api, &access, &name).await?;
    let detail =
        "no event with this id or alias was found. If one with this id is still queued, it is erased too";
    Ok((StatusCode::ACCEPTED, Json(NotFoundYet { found: false, detail })).into_response())
}
