//! Sending a test event to a webhook.

use axum::{Extension, Json};

use crate::auth::{Access, Writing};
use crate::input::OptionalBody;
use crate::operations::test_sends::{Sample, TestResult, TestSend};
use crate::params::Id;
use crate::problem::Result;
use crate::shares::Visit;
use crate::state::State;

/// Send a test event, or a sample of a type
///
/// One signed request, now. It is not retried, logged or kept in the history.
#[utoipa::path(post, path = "/apps/{app}/webhooks/{id}/test", tag = "Webhooks", request_body = Option<Sample>, responses((status = 200, body = TestResult)))]
pub async fn test_webhook(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    Extension(visit): Extension<Visit>,
    OptionalBody(sample): OptionalBody<Sample>,
) -> Result<Json<TestResult>> {
    let test = TestSend::prepare(&api, &access, &id, sample).await?;
    visit.end_turn();
    Ok(Json(test.send(&api).await))
}
