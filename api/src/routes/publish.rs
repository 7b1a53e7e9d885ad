//! Publishing over HTTP.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use hookladder_amqp::envelope;
use hookladder_model::token::Right;
use hookladder_runtime::shares;
use hookladder_settings::{MOST_BATCH_EVENTS, Settings};
use hookladder_shared::{Event, ids};
use hookladder_telemetry::metrics::METRICS;
use hookladder_telemetry::traces;
use serde::de::{IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::auth::{Caller, permitted_app};
use crate::input::Bytes;
use crate::problem::{Code, Problem, Result, count_refusal};
use crate::state::{Api, State};

/// Describes an event for the OpenAPI document; [`Event::parse`] reads it.
#[derive(Serialize, ToSchema)]
#[schema(as = NewEvent)]
pub struct EventSchema {
    #[serde(rename = "type")]
    #[schema(
        pattern = r"^[A-Za-z0-9_-]+(([./:]|::)[A-Za-z0-9_-]+)*$",
        max_length = 255,
        example = "user.created"
    )]
    event_type: String,
    /// Any JSON. Receivers get it as it is spelled.
    data: serde_json::Value,
    /// The idempotency key within the app. A whole number counts as its digits.
    #[schema(pattern = "^[A-Za-z0-9_:-]{1,128}$")]
    id: Option<String>,
    occurred_at: Option<TimeSchema>,
    /// Strings that a profile may place in its envelope.
    attributes: Option<BTreeMap<String, String>>,
    ordering_key: Option<OrderingKeySchema>,
    /// A second name, by which a search finds it.
    alias: Option<String>,
    /// A webhook that lists channels gets only the events that are in one of them.
    #[schema(max_items = 10)]
    channels: Option<Vec<String>>,
    /// Says that `data` is a string, which a profile without an envelope sends as the body, with this content type.
    data_content_type: Option<String>,
}

/// What an event is about, in up to 256 bytes. An ordered webhook gets the events with one key in the order of their
/// acceptance. Events without a key share one.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[schema(as = OrderingKey)]
pub enum OrderingKeySchema {
    Text(String),
    Number(f64),
}

/// A point in time: Unix seconds or RFC 3339.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Time)]
pub enum TimeSchema {
    Seconds(f64),
    Text(String),
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    #[schema(value_type = Vec<EventSchema>)]
    #[serde(deserialize_with = "first_events")]
    events: Vec<Box<RawValue>>,
}

impl Batch {
    pub fn into_events(self, settings: &Settings) -> Result<Vec<Box<RawValue>>> {
        match self.events.len() <= settings.max_batch_events {
            true => Ok(self.events),
            false => {
                Err(Code::TooLarge.because(format!("a batch may hold {} events", settings.max_batch_events)))
            }
        }
    }
}

/// What a request's headers say about its events.
pub struct Origin {
    idempotency_key: Option<HeaderValue>,
    pub traceparent: Option<String>,
}

impl Origin {
    pub fn of(headers: &HeaderMap) -> Self {
        Self {
            idempotency_key: headers.get("idempotency-key").filter(|key| !key.is_empty()).cloned(),
            traceparent: headers.get("traceparent").and_then(|it| envelope::traceparent(it.to_str().ok()?)),
        }
    }

    /// `position` is the event's in its batch, or empty.
    pub fn read_event(&self, bytes: &[u8], position: &str, settings: &Settings) -> Result<Event> {
        let event = Event::parse(bytes, settings.event_limits())?;
        Ok(match &self.idempotency_key {
            Some(key) if event.id().is_none() => {
                event.with_id(ids::derive("evt", &[key.as_bytes(), position.as_bytes()]))
            }
            _ => event,
        })
    }
}

pub fn refuse_system_app(app_id: &str) -> Result<()> {
    match app_id {
        ids::SYSTEM_APP => Err(Code::Forbidden.because("only Hookladder publishes to the system app")),
        _ => Ok(()),
    }
}

/// Keeps one event more than any setting allows. That shows a batch to be too long, without the memory for all of it.
fn first_events<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Box<RawValue>>, D::Error> {
    struct FirstEvents;
    impl<'de> Visitor<'de> for FirstEvents {
        type Value = Vec<Box<RawValue>>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a list of events")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let events = std::iter::from_fn(|| list.next_element().transpose());
            let events = events.take(MOST_BATCH_EVENTS + 1).collect::<Result<Vec<_>, _>>()?;
            while events.len() > MOST_BATCH_EVENTS && list.next_element::<IgnoredAny>()?.is_some() {}
            Ok(events)
        }
    }
    input.deserialize_seq(FirstEvents)
}

#[derive(Serialize, ToSchema)]
pub struct Published {
    id: String,
}

#[derive(Serialize, ToSchema)]
pub struct PublishedBatch {
    pub ids: Vec<String>,
}

/// Publish an event
///
/// The answer comes once RabbitMQ has the event on disk.
#[utoipa::path(
    post, path = "/apps/{app}/events", tag = "Events", request_body = EventSchema,
    params(("Idempotency-Key" = Option<String>, Header, description = "Determines the id of an event that has none.")),
    responses((status = 202, body = Published))
)]
pub async fn publish_event(api: State, request: Request) -> Result<(StatusCode, Json<Published>)> {
    let id = publish(&api, request, false).await.inspect_err(count_refusal)?.pop().unwrap_or_default();
    Ok((StatusCode::ACCEPTED, Json(Published { id })))
}

/// Publish several events
///
/// One invalid event refuses the whole batch.
#[utoipa::path(
    post, path = "/apps/{app}/events/batch", tag = "Events", request_body = Batch,
    params(("Idempotency-Key" = Option<String>, Header, description = "With its position, determines the id of each event that has none.")),
    responses((status = 202, body = PublishedBatch))
)]
pub async fn publish_batch(api: State, request: Request) -> Result<(StatusCode, Json<PublishedBatch>)> {
    let ids = publish(&api, request, true).await.inspect_err(count_refusal)?;
    Ok((StatusCode::ACCEPTED, Json(PublishedBatch { ids })))
}

async fn publish(api: &Arc<Api>, request: Request, batch: bool) -> Result<Vec<String>> {
    let (node, settings) = (&api.node, &api.node.settings);
    let (mut parts, body) = request.into_parts();
    // It takes no turn: publishing has no rate, and mostly waits for the broker.
    let caller = Caller::authenticate(&parts, api).await?;
    let app_id = permitted_app(&mut parts, &caller, &[Right::Publish]).await?;
    let (app, catalogue) = tokio::try_join!(node.registry.current(&app_id), node.registry.catalogue())?;
    app.ok_or_else(|| Problem::not_found("app"))?;
    refuse_system_app(&app_id)?;
    let mut origin = Origin::of(&parts.headers);
    let _span = traces::follow(&mut origin.traceparent, || {
        tracing::trace_span!("publish", otel.kind = "producer", app_id)
    });
    let limit = if batch { settings.max_batch_bytes } else { settings.max_event_bytes };
    let mut body = Bytes::read(api, Request::from_parts(parts, body), limit).await?;

    let read_batch = |batch: Batch| {
        let each = batch.into_events(settings)?.into_iter().enumerate().map(|(index, raw)| {
            origin
                .read_event(raw.get().as_bytes(), &index.to_string(), settings)
                .map_err(|problem| problem.in_batch(index))
        });
        each.collect()
    };
    let size = body.bytes.len();
    let mut events: Vec<Event> = shares::compute(size, || match batch {
        true => read_batch(body.json()?),
        false => Ok(vec![origin.read_event(&body.bytes, "", settings)?]),
    })?;
    // The body's share of memory now stands for the events, until they are confirmed.
    body.bytes = Vec::new();
    for (index, event) in events.iter().enumerate() {
        let checked = node.schemas.check(&app_id, &catalogue, event).await.map_err(Problem::from);
        checked.map_err(|problem| if batch { problem.in_batch(index) } else { problem })?;
    }
    shares::compute(size, || {
        for event in &mut events {
            catalogue.redact(event);
        }
    });
    let ids = api.bundler.publish(&app_id, events, origin.traceparent).await?;
    METRICS.events_accepted.inc_by(ids.len() as u64);
    Ok(ids)
}
