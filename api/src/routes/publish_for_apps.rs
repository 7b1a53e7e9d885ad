//! Publishing the events of many apps in one request.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use futures_util::future::join_all;
use hookladder_apps::registry::AppView;
use hookladder_model::Invalid;
use hookladder_model::token::Right;
use hookladder_runtime::shares;
use hookladder_shared::{Event, lenient};
use hookladder_telemetry::metrics::METRICS;
use hookladder_telemetry::traces;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::publish::{Batch, EventSchema, Origin, PublishedBatch, refuse_system_app};
use crate::auth::Caller;
use crate::input::Bytes;
use crate::params::refuse_query;
use crate::problem::{Code, Problem, Result, count_refusal};
use crate::state::{Api, State};

/// This and the next describe the body for the OpenAPI document.
#[derive(Serialize, ToSchema)]
pub struct NewEventOfApp {
    /// The app's id.
    app: String,
    #[serde(flatten)]
    event: EventSchema,
}

#[derive(Serialize, ToSchema)]
pub struct BatchForApps {
    events: Vec<NewEventOfApp>,
}

/// Publish events for many apps
///
/// Needs a key with the `publish` scope. One invalid event or unknown app refuses the whole batch, and the error lists all such events.
#[utoipa::path(
    post, path = "/events/batch", tag = "Events", request_body = BatchForApps,
    params(("Idempotency-Key" = Option<String>, Header, description = "With its position, determines the id of each event that has none.")),
    responses((status = 202, body = PublishedBatch))
)]
pub async fn publish_for_apps(api: State, request: Request) -> Result<(StatusCode, Json<PublishedBatch>)> {
    let ids = publish(&api, request).await.inspect_err(count_refusal)?;
    Ok((StatusCode::ACCEPTED, Json(PublishedBatch { ids })))
}

fn app_of(event: &RawValue) -> Result<String> {
    #[derive(Deserialize)]
    struct WithApp {
        app: lenient::Id,
    }
    let WithApp { app } =
        serde_json::from_str(event.get()).map_err(|_| Invalid::new("app", "must be an app's id"))?;
    let app_id = String::from(app);
    refuse_system_app(&app_id).map(|()| app_id)
}

async fn find_app(api: &Api, app_id: &str) -> Result<Arc<AppView>> {
    api.node.registry.current(app_id).await?.ok_or_else(|| Problem::not_found("app"))
}

async fn publish(api: &Api, request: Request) -> Result<Vec<String>> {
    let (node, settings, (parts, body)) = (&api.node, &api.node.settings, request.into_parts());
    Caller::authenticate(&parts, api).await?.require_in_all_apps(Right::Publish)?;
    refuse_query(&parts)?;
    let mut origin = Origin::of(&parts.headers);
    let _span =
        traces::follow(&mut origin.traceparent, || tracing::trace_span!("publish", otel.kind = "producer"));
    let mut body = Bytes::read(api, Request::from_parts(parts, body), settings.max_batch_bytes).await?;
    let (size, given) = (body.bytes.len(), body.json::<Batch>()?.into_events(settings)?);
    // The body's share of memory now stands for the events, until they are confirmed.
    body.bytes = Vec::new();
    let read = |(index, raw): (usize, Box<RawValue>)| {
        Ok((app_of(&raw)?, origin.read_event(raw.get().as_bytes(), &index.to_string(), settings)?))
    };
    let parsed: Vec<Result<(String, Event)>> =
        shares::compute(size, || given.into_iter().enumerate().map(read).collect());

    let app_ids = BTreeSet::from_iter(parsed.iter().flatten().map(|(app_id, _)| app_id.clone()));
    let views = join_all(app_ids.iter().map(|app_id| find_app(api, app_id))).await;
    let (views, catalogue) =
        (BTreeMap::from_iter(app_ids.into_iter().zip(views)), node.registry.catalogue().await?);
    let (mut events, mut problems) = (Vec::new(), Vec::new());
    for (index, parsed) in parsed.into_iter().enumerate() {
        let checked = async {
            let (app_id, event) = parsed?;
            let view = views[&app_id].clone()?;
            node.schemas.check(&app_id, &catalogue, &event).await?;
            Ok::<_, Problem>((view, event))
        };
        match checked.await {
            Ok(event) => events.push(event),
            Err(problem) => problems.push((index, problem)),
        }
    }
    // An outage is not the event's fault, so one answer never lists both kinds.
    let (outages, faults) = problems.into_iter().partition(|(_, it)| it.code == Code::Unavailable);
    if let Some(problem) = Problem::of_batch(outages).or(Problem::of_batch(faults)) {
        return Err(problem);
    }
    shares::compute(size, || {
        for (_, event) in &mut events {
            catalogue.redact(event);
        }
    });
    let ids = api.bundler.publish_for_apps(events, origin.traceparent).await?;
    METRICS.events_accepted.inc_by(ids.len() as u64);
    Ok(ids)
}
