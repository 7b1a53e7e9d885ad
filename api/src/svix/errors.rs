//! Errors as Svix spells them, and the answer to a route that only its hosted service has.

use axum::Json;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::problem::{Code, Problem};

/// Our names of fields, and Svix's.
const FIELDS: [(&str, &str); 9] = [
    ("alias", "uid"),
    ("events", "eventTypes"),
    ("type", "eventType"),
    ("data", "payload"),
    ("data_content_type", "transformationsParams"),
    ("rate_limit", "throttleRate"),
    ("webhook_rate_limit", "throttleRate"),
    ("grace", "gracePeriodSeconds"),
    ("expires_in", "expiry"),
];

/// A part of the path of each route that we do not have, and what to use instead, if anything.
const NOT_OFFERED: [(&str, Option<&str>); 22] = [
    ("transformation", Some("PATCH /v1/apps/{app}/webhooks/{id} with `template`")),
    ("oauth", Some("PATCH /v1/apps/{app}/webhooks/{id} with `oauth2`")),
    ("mtls", Some("PATCH /v1/apps/{app}/webhooks/{id} with `tls`")),
    ("bulk-replay", Some("POST /v1/apps/{app}/webhooks/{id}/replay")),
    ("replay-missing", Some("POST /v1/apps/{app}/webhooks/{id}/replay with \"only_failed\": false")),
    ("attempt-stats", Some("GET /v1/apps/{app}/webhooks/{id}/activity")),
    ("bulk-expunge", Some("DELETE /api/v1/app/{app}/msg/{msg}/content for each message")),
    ("expunge-all-contents", Some("DELETE /api/v1/app/{app}/msg/{msg}/content for each message")),
    ("expire-all", Some("GET and DELETE /v1/apps/{app}/tokens")),
    ("poller", Some("GET /v1/apps/{app}/events?after=SEQUENCE")),
    ("stream", Some("GET /v1/apps/{app}/events/sse")),
    ("integration", Some("POST /v1/apps/{app}/tokens")),
    ("background-task", Some("GET /v1/replays/{id}")),
    ("operational-webhook", Some("POST /v1/apps/_system/webhooks")),
    ("environment", Some("GET /v1/export and POST /v1/import")),
    ("redrive-dlq", Some("POST /v1/dead-letters/replay")),
    ("stats", Some("GET /v1/stats")),
    ("broadcast", Some("POST /api/v1/app/{app}/msg for each application")),
    ("destination", None),
    ("autoconfig", None),
    ("connector", None),
    ("ingest", None),
];

pub async fn not_offered(uri: Uri) -> Problem {
    let known = NOT_OFFERED.iter().find(|(part, _)| uri.path().split('/').any(|segment| segment == *part));
    Code::NotFound.because(match known {
        Some((part, Some(instead))) => {
            format!("Hookladder does not have Svix's `{part}` routes; use {instead}")
        }
        Some((part, None)) => {
            format!("Hookladder does not have Svix's `{part}` routes, and has nothing in their place")
        }
        None => "there is no such route with this method; Hookladder has those of Svix's open-source server"
            .into(),
    })
}

/// Replaces the body of a response that was made from a [`Problem`].
pub async fn translate(mut response: Response) -> Response {
    let Some(Problem { code, detail, .. }) = response.extensions_mut().remove() else { return response };
    let status = match code {
        Code::MalformedJson => StatusCode::UNPROCESSABLE_ENTITY,
        // The SDKs try again after this one.
        Code::InProgress => StatusCode::LOCKED,
        _ => code.status(),
    };
    let body = if status == StatusCode::UNPROCESSABLE_ENTITY {
        let (field, rest) = detail.strip_prefix('`').and_then(|text| text.split_once('`')).unzip();
        let field = field
            .map(|field| FIELDS.iter().find(|(ours, _)| *ours == field).map_or(field, |(_, theirs)| theirs));
        let message =
            field.zip(rest).map_or_else(|| detail.clone(), |(field, rest)| format!("`{field}`{rest}"));
        json!({"detail": [{"loc": Vec::from_iter(["body"].into_iter().chain(field)), "msg": message, "type": "value_error"}]})
    } else {
        let code = match status.as_u16() {
            401 => "authentication_failed",
            403 => "insufficient_access",
            404 => "not_found",
            409 | 423 => "conflict",
            413 => "payload_too_large",
            429 => "too_many_requests",
            500.. => "server_error",
            _ => "bad_request",
        };
        json!({"code": code, "detail": detail})
    };
    let mut headers = std::mem::take(response.headers_mut());
    headers.remove(CONTENT_TYPE);
    headers.remove(CONTENT_LENGTH);
    (status, headers, Json(body)).into_response()
}
