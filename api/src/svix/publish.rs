//! Creating a message, which is publishing an event.
//!
//! Svix promises two things more than `/v1` does: a message can be read at once, and a repeated `eventId` is refused.
//! Both need a note in Redis before the event goes to the broker; see `queued.rs` in the store.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use hookladder_apps::registry::AppView;
use hookladder_model::app::App;
use hookladder_model::token::Right;
use hookladder_model::{Invalid, nullable_map};
use hookladder_runtime::shares;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::{Event, ids, time};
use hookladder_store::digests;
use hookladder_store::queued::NoteQueued;
use hookladder_telemetry::metrics::METRICS;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::access::find_app;
use super::applications::{ApplicationIn, create_on_first_use};
use super::messages::{MessageOut, id_of_alias};
use super::query::Query;
use crate::auth::Caller;
use crate::input::Bytes;
use crate::params::path_param;
use crate::problem::{Code, Problem, Result, count_refusal};
use crate::state::{Api, State};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct MessageIn {
    event_type: String,
    payload: Option<Box<RawValue>>,
    event_id: Option<String>,
    channels: Option<Vec<String>>,
    application: Option<ApplicationIn>,
    #[serde(default, deserialize_with = "nullable_map")]
    transformations_params: Option<Option<BTreeMap<String, Value>>>,
    deliver_at: Option<String>,
}

/// The content type and the text of a body that is to be sent as it is. The Java and Kotlin SDKs send every payload so.
fn raw_body(params: &BTreeMap<String, Value>) -> Result<Option<(String, &str)>, Invalid> {
    let Some(payload) = params.get("rawPayload").filter(|payload| !payload.is_null()) else {
        return Ok(None);
    };
    let text = payload
        .as_str()
        .ok_or_else(|| Invalid::new("transformationsParams.rawPayload", "must be a string"))?;
    let mut headers = params.get("headers").and_then(Value::as_object).into_iter().flatten();
    let content_type = headers
        .find(|(name, _)| name.eq_ignore_ascii_case("content-type"))
        .and_then(|(_, value)| value.as_str());
    Ok(Some((content_type.unwrap_or("application/json").into(), text)))
}

impl MessageIn {
    fn into_event(self) -> Result<Event> {
        Invalid::unless(self.deliver_at.is_none(), "deliverAt", "is only on Svix's hosted service")?;
        Invalid::unless(
            self.event_id.as_deref().is_none_or(ids::is_alias),
            "eventId",
            &format!("must be {}", ids::ALIAS_RULE),
        )?;
        let params = self.transformations_params.flatten().unwrap_or_default();
        let mut event = match (raw_body(&params)?, self.payload) {
            (Some((content_type, text)), _) => Event::from_body(self.event_type, content_type, text)?,
            (None, Some(payload)) if payload.get().starts_with('{') => {
                Event::from_raw(self.event_type, payload)?
            }
            // That is how PHP writes an empty object.
            (None, Some(payload)) if payload.get() == "[]" => Event::from_json(self.event_type, "{}")?,
            (None, _) => return Err(Invalid::new("payload", "must be an object").into()),
        };
        if let Some(event_id) = self.event_id {
            event = event.with_alias(event_id);
        }
        Ok(self.channels.into_iter().flatten().fold(event, Event::with_channel))
    }
}

pub async fn create_message(
    api: State,
    query: Query,
    request: Request,
) -> Result<(StatusCode, Json<MessageOut>)> {
    let message = create(&api, &query, request).await.inspect_err(count_refusal)?;
    Ok((StatusCode::ACCEPTED, Json(message)))
}

async fn create(api: &Arc<Api>, query: &Query, request: Request) -> Result<MessageOut> {
    let (node, (mut parts, body)) = (&api.node, request.into_parts());
    // Unlike the extractor, this does not queue for the app's share of the node: publishing mostly waits for the broker.
    let caller = Caller::authenticate(&parts, api).await?;
    let name = path_param(&mut parts, "app").await?;
    let (found, catalogue) = (find_app(api, &caller, &name).await?, node.registry.catalogue().await?);
    caller.confined_to(Right::Publish)?;
    let with_content = query.flag("with_content", true)?;
    let key = parts.headers.remove("idempotency-key").filter(|key| !key.is_empty());
    let body = Bytes::read(api, Request::from_parts(parts, body), node.settings.max_event_bytes).await?;
    let (mut event, application) = shares::compute(body.bytes.len(), || {
        let mut message: MessageIn = body.json()?;
        let application = message.application.take();
        let event = message.into_event()?;
        event.validate(node.settings.event_limits())?;
        Ok::<_, Problem>((event, application))
    })?;
    node.schemas.check(found.as_ref().map_or(&name, |view| &view.app.id), &catalogue, &event).await?;
    shares::compute(body.bytes.len(), || catalogue.redact(&mut event));
    let view = match (found, application) {
        (Some(view), _) => Some(view),
        (None, Some(application)) => {
            let app = Box::pin(create_on_first_use(api, &caller, &name, application)).await?;
            node.registry.reload(&app.id).await?
        }
        (None, None) => None,
    };
    let view = view.ok_or_else(|| Problem::not_found("application"))?;
    if view.app.id == ids::SYSTEM_APP {
        return Err(Code::Forbidden.because("only Hookladder publishes to the system app"));
    }

    // A repeat of this request has the same tag, and so gives its message the same id.
    let request_tag = match &key {
        Some(key) => ids::derive("msg", &[view.app.id.as_bytes(), key.as_bytes()]),
        None => ids::generate("msg"),
    };
    let id = event.alias().map_or_else(|| request_tag.clone(), |alias| id_of_alias(&view.app.id, alias));
    event = event.with_id(id);
    event.complete(time::now());
    let message = MessageOut::new(&event, false, with_content);
    publish_once(api, &view, event, request_tag).await?;
    Ok(message)
}

/// Publishes the event, and fails with 409 if another request has published one with its alias.
async fn publish_once(api: &Api, view: &AppView, event: Event, request_tag: String) -> Result<()> {
    let (app, event_id, has_alias) = (&view.app, event.key().to_owned(), event.alias().is_some());
    // An event that its app leaves out is never logged, so nothing would remove its copy.
    let keeps_copy = !view.erasures.covers(&event_id) && app.subscription.hears(&IndexedEvent::new(&event));
    let note = NoteQueued {
        app_id: app.id.clone(),
        digest: digests::event_digest(app.created_at, &event_id),
        json: if keeps_copy { event.to_json() } else { Vec::new() },
        request_tag: if has_alias { request_tag.clone() } else { String::new() },
    };
    let noted = tokio::time::timeout(hookladder_amqp::TIMEOUT, api.queued.submit(note)).await;
    let unavailable = || Code::Unavailable.because("Redis is unavailable or full; try again");
    let (is_logged, is_first_note, first_tag) = noted.ok().flatten().ok_or_else(unavailable)?;
    if has_alias && first_tag != Some(request_tag) {
        if keeps_copy && !is_logged {
            publish_first_again(api, app, &event_id).await?;
        }
        return Err(Code::AlreadyExists.because("the application has a message with this `eventId` already"));
    }
    if !is_logged && let Err(error) = api.bundler.publish(&app.id, vec![event], None).await {
        if is_first_note {
            let _ = api.node.store.queued().withdraw(app, &event_id).await;
        }
        return Err(error.into());
    }
    METRICS.events_accepted.inc();
    Ok(())
}

/// A 409 tells the caller that its message is taken care of, but the first request's node may have died before it reached
/// the broker. So that request's copy is published too. Both have one id, so only one is delivered.
async fn publish_first_again(api: &Api, app: &App, event_id: &str) -> Result<()> {
    if let Some(first) = api.node.store.queued().get(app, event_id).await? {
        api.bundler.publish(&app.id, vec![first], None).await?;
    } else if api.node.store.claims().sequence_of(app, event_id).await?.is_none() {
        return Err(
            Code::InProgress.because("a message with this `eventId` is still queued; try again later")
        );
    }
    Ok(())
}
