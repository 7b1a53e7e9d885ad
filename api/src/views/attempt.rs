//! How the API shows an attempt, with the request that was sent.

use std::collections::BTreeMap;

use hookladder_model::delivery::Attempt;
use hookladder_model::sent_request::{HeaderLines, SentRequest};
use hookladder_shared::{Event, time};
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::Access;
use crate::sight::Sight;
use crate::state::Api;

/// Each attempt's body is as large as the event. Beyond this, those of the older attempts are left out of an answer.
const MAX_BYTES_OF_BODIES: usize = 4 << 20;

/// A request as it was sent. Whatever is no longer known is `null`.
#[derive(Serialize, ToSchema)]
#[schema(as = SentRequest)]
pub struct RequestView {
    /// Masked like the webhook's.
    url: Option<String>,
    /// By their names in lower case, without `host` and `content-length`. The values of the webhook's own headers are `***`.
    headers: Option<BTreeMap<String, String>>,
    /// Known for as long as the event is kept, with the `data` that it had then.
    pub body: Option<String>,
}

impl RequestView {
    pub fn new(
        api: &Api,
        app_id: &str,
        sight: Sight,
        request: &SentRequest,
        event: Option<&Event>,
        is_fixed: bool,
    ) -> Self {
        let url = api.node.settings.encryption_key.open(app_id, &request.url).ok();
        Self {
            url: url.map(|url| sight.url(url, is_fixed)),
            headers: request.headers.as_ref().map(HeaderLines::to_map),
            body: event.and_then(|event| request.body(event)),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Attempt)]
pub struct AttemptView {
    attempted_at: i64,
    duration_ms: u64,
    /// `null` if there was no response.
    status: Option<u16>,
    error: Option<String>,
    /// The start of the response's body.
    response: String,
    /// Whether the body was longer than that.
    response_truncated: bool,
    /// `null` if there was no response, or they are no longer known.
    response_headers: Option<BTreeMap<String, String>>,
    /// `null` if it is no longer known. Without the `read` scope, this and the response are left empty.
    pub request: Option<RequestView>,
}

/// `event` is the delivery's event, if that is still kept. `is_fixed` says whether the config file may have defined its webhook.
pub fn views<N>(
    api: &Api,
    access: &Access<N>,
    attempts: &[Attempt],
    event: Option<&Event>,
    is_fixed: bool,
) -> Vec<AttemptView> {
    let with_body = (MAX_BYTES_OF_BODIES / event.map_or(1, Event::size)).max(1);
    let view = |(index, attempt): (usize, &Attempt)| {
        let event = event.filter(|_| attempts.len() - index <= with_body);
        let content = Some(attempt).filter(|_| access.sight.sees_payloads());
        AttemptView {
            attempted_at: time::seconds(attempt.at),
            duration_ms: attempt.duration_ms,
            status: attempt.status,
            error: attempt.error.as_deref().map(|error| access.sight.error(error)),
            response: content.map(|it| it.response.clone()).unwrap_or_default(),
            response_truncated: attempt.is_response_cut,
            response_headers: content.and_then(|it| it.response_headers.as_ref()).map(HeaderLines::to_map),
            request: content
                .and_then(|it| it.request.as_ref())
                .map(|request| RequestView::new(api, &access.app.id, access.sight, request, event, is_fixed)),
        }
    };
    attempts.iter().enumerate().map(view).collect()
}
