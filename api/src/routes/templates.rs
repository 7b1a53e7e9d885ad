//! Trying a template out.

use std::sync::Arc;

use axum::Json;
use hookladder_shared::{Event, time};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::auth::{Access, Writing};
use crate::input::Body;
use crate::problem::{Problem, Result};
use crate::state::State;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PreviewRequest {
    #[schema(example = "{\"text\": {{ type }}}")]
    template: String,
    /// As it would be published.
    #[schema(value_type = std::collections::BTreeMap<String, serde_json::Value>, example = json!({"type": "user.created", "data": {"id": 7}}))]
    event: Box<RawValue>,
}

#[derive(Serialize, ToSchema)]
pub struct Preview {
    body: String,
}

/// See what a template makes of an event
///
/// Nothing is saved or sent. A faulty template gets 422, with the line where that is known.
#[utoipa::path(post, path = "/apps/{app}/templates/preview", tag = "Webhooks", request_body = PreviewRequest, responses((status = 200, body = Preview)))]
pub async fn preview_template(
    api: State,
    access: Access<Writing>,
    Body(request): Body<PreviewRequest>,
) -> Result<Json<Preview>> {
    let (node, app_id) = (&api.node, &access.app.id);
    let mut event = Event::parse(request.event.get().as_bytes(), node.settings.event_limits())?;
    node.registry.catalogue().await?.redact(&mut event);
    event.complete(time::now());
    node.renderer.turn(app_id, &request.template).await.check(&request.template).await?;
    let turn = node.renderer.turn(app_id, &request.template).await;
    let body = turn.render(&request.template, Arc::new(event)).await.map_err(Problem::on_sample)?;
    Ok(Json(Preview { body }))
}
