//! Sending a test event to a webhook.

use std::sync::Arc;
use std::time::Instant;

use axum::{Extension, Json};
use hookladder_shared::profile::policy::Verdict;
use hookladder_shared::{ids, time};
use serde::Serialize;
use utoipa::ToSchema;

use super::webhooks::{endpoint, find};
use crate::auth::{Access, Writing};
use crate::input::NoFields;
use crate::params::Id;
use crate::problem::{Code, Result};
use crate::shares::{TEST_SENDS_PER_APP, Visit};
use crate::state::State;

#[derive(Serialize, ToSchema)]
pub struct TestResult {
    success: bool,
    /// `null` if there was no response.
    status: Option<u16>,
    /// Why there was no response, or where a redirect points.
    error: Option<String>,
    /// The start of the response's body.
    response: Option<String>,
    duration_ms: u64,
}

/// Send a test event
///
/// One signed request, now. It is not retried, logged or kept in the history.
#[utoipa::path(post, path = "/apps/{app}/webhooks/{id}/test", tag = "Webhooks", responses((status = 200, body = TestResult)))]
pub async fn test_webhook(
    api: State,
    Access { app, .. }: Access<Writing>,
    Id(id): Id,
    Extension(visit): Extension<Visit>,
    _: NoFields,
) -> Result<Json<TestResult>> {
    let endpoint = endpoint(&api, &app, &find(&api, &app.id, &id).await?.value)?;
    let _open = api.shares.test_sends.try_reserve(&app.id, 1).ok_or_else(|| {
        Code::TooManyRequests.because(format!(
            "an app may have {TEST_SENDS_PER_APP} test events under way, and fewer while the node is busy"
        ))
    })?;
    visit.end_turn();
    let (mut event, now, started) = (endpoint.profile.test_event.clone(), time::now(), Instant::now());
    event.complete(now);
    let delivery_id = &ids::delivery(&app.id, event.key(), &id);
    let request = endpoint.request(&app, &Arc::new(event), delivery_id, now);
    let result = api.node.sender.send(request, endpoint.timeout).await;
    let status = result.as_ref().ok().map(|reply| reply.status);
    Ok(Json(TestResult {
        success: status.is_some_and(|status| endpoint.profile.policy.classify(status) == Verdict::Delivered),
        status,
        error: match &result {
            Ok(reply) => (300..400).contains(&reply.status).then(|| reply.describe()),
            Err(failure) => Some(failure.to_string()),
        },
        response: result.ok().map(|reply| endpoint.mask_credentials(reply.body)),
        duration_ms: started.elapsed().as_millis() as u64,
    }))
}
