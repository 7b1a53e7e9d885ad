//! Test events, which the API signs and sends itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use hookladder_egress::endpoint::Endpoint;
use hookladder_model::Invalid;
use hookladder_model::app::App;
use hookladder_runtime::shares::Reservation;
use hookladder_shared::profile::policy::Verdict;
use hookladder_shared::{Event, ids, time};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::webhooks::find;
use crate::auth::{Access, Writing};
use crate::problem::{Code, Problem, Result};
use crate::shares::TEST_SENDS_PER_APP;
use crate::sight::Sight;
use crate::state::Api;
use crate::views::attempt::RequestView;
use crate::views::webhook::endpoint;

const RESPONSE_HEADER_BYTES: usize = 8192;

/// What to send in place of the profile's test event.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Sample {
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// Defaults to the catalogue's example of the type.
    #[schema(value_type = Option<Value>)]
    pub data: Option<Box<RawValue>>,
}

impl Sample {
    /// It has the attributes of the profile's test event, which the profile's envelope may need.
    async fn into_event(self, api: &Api, app_id: &str, test_event: &Event) -> Result<Event> {
        let Some(event_type) = self.event_type else {
            Invalid::unless(self.data.is_none(), "type", "is required with `data`")?;
            return Ok(test_event.clone());
        };
        let catalogue = api.node.registry.catalogue().await?;
        let example = catalogue.entries.get(&event_type).map(|entry| &entry.event_type.definition.example);
        let mut event = match (self.data, example) {
            (Some(data), _) => Event::from_json(event_type, data.get())?,
            (None, Some(Some(example))) => Event::from_json(event_type, example.get())?,
            (None, Some(None)) => Event::from_json(event_type, "{}")?,
            (None, None) => {
                return Err(Invalid::new("type", "is not in the catalogue, so `data` is required").into());
            }
        };
        for (name, value) in test_event.parts().1 {
            event = event.with_attribute(name, value);
        }
        event.validate(api.node.settings.event_limits())?;
        api.node.schemas.check(app_id, &catalogue, &event).await?;
        catalogue.redact(&mut event);
        Ok(event)
    }
}

#[derive(Serialize, ToSchema)]
pub struct TestResult {
    success: bool,
    /// `null` if there was no response.
    status: Option<u16>,
    /// Why there was no response, where a redirect points, or why a chat service or a destination has refused.
    error: Option<String>,
    /// The start of the response's body.
    response: Option<String>,
    response_headers: Option<BTreeMap<String, String>>,
    /// Whether the body was longer than `response`.
    response_truncated: bool,
    duration_ms: u64,
    request: RequestView,
}

/// A place among the requests that an app has the API make to its receivers.
pub fn reserve_place(api: &Api, app_id: &str) -> Result<Reservation> {
    api.shares.test_sends.try_reserve(app_id, 1).ok_or_else(|| {
        Code::TooManyRequests.because(format!(
            "an app may have {TEST_SENDS_PER_APP} test events under way, and fewer while the node is busy"
        ))
    })
}

/// A test event that has been checked, and has a place among its app's tests.
pub struct TestSend {
    pub event: Arc<Event>,
    /// The body, if the webhook has a template.
    rendered: Option<String>,
    app: App,
    webhook_id: String,
    is_fixed: bool,
    sight: Sight,
    endpoint: Endpoint,
    _open: Reservation,
}

impl TestSend {
    pub async fn prepare(api: &Api, access: &Access<Writing>, id: &str, sample: Sample) -> Result<Self> {
        let (app, webhook) = (&access.app, find(api, &access.app.id, id).await?.value);
        let endpoint = endpoint(api, app, &webhook)?;
        // The token does not know these keys, so it must not get to sign whatever it likes with them.
        let signs_with_operators_key = webhook.fixed || endpoint.profile.secret.default_to_client_secret;
        if signs_with_operators_key && sample.data.is_some() && access.own_app().is_some() {
            return Err(Code::Forbidden.because(
            "an app's token cannot choose the `data` for a webhook of the config file, or for one whose profile can sign with the app's client secret",
        ));
        }
        let mut event = sample.into_event(api, &app.id, &endpoint.profile.test_event).await?;
        let _open = reserve_place(api, &app.id)?;
        event.complete(time::now());
        let event = Arc::new(event);
        let rendered = match &endpoint.template {
            Some(source) => {
                let turn = api.node.renderer.turn(&app.id, source).await;
                Some(turn.render(source, event.clone()).await.map_err(Problem::on_sample)?)
            }
            None => None,
        };
        Ok(Self {
            event,
            rendered,
            app: app.clone(),
            webhook_id: id.into(),
            is_fixed: webhook.fixed,
            sight: access.sight,
            endpoint,
            _open,
        })
    }

    pub async fn send(self, api: &Api) -> TestResult {
        let (Self { event, rendered, app, webhook_id, is_fixed, sight, endpoint, _open }, started) =
            (self, Instant::now());
        let mut request = endpoint.request(
            &app,
            &event,
            rendered,
            &ids::delivery(&app.id, event.key(), &webhook_id),
            time::now(),
        );
        request.is_test = true;
        let sent = endpoint.take_record(&mut request);
        let result = api.node.sender.send(request, endpoint.timeout).await;
        let status = result.as_ref().ok().map(|reply| reply.status);
        TestResult {
            success: result
                .as_ref()
                .is_ok_and(|reply| reply.verdict(&endpoint.profile.policy) == Verdict::Delivered),
            status,
            error: match &result {
                Ok(reply) => reply.explanation().map(|why| endpoint.mask_credentials(why)),
                Err(failure) => Some(failure.to_string()),
            },
            request: RequestView::new(api, &app.id, sight, &sent, Some(&event), is_fixed),
            response_truncated: result.as_ref().is_ok_and(|reply| reply.is_cut),
            response_headers: result
                .as_ref()
                .ok()
                .map(|reply| endpoint.response_headers(&reply.headers, RESPONSE_HEADER_BYTES).to_map()),
            response: result.ok().map(|reply| endpoint.mask_credentials(reply.body)),
            duration_ms: started.elapsed().as_millis() as u64,
        }
    }
}
