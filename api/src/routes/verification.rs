//! The endpoint challenge.

use std::sync::Arc;

use axum::{Extension, Json};
use base64::prelude::*;
use hookladder_egress::endpoint::Endpoint;
use hookladder_egress::{Failure, Reply};
use hookladder_shared::profile::challenge::{ANSWER_HEADER, HEADER};
use hookladder_shared::secret::Secret;
use hookladder_shared::{ids, time};
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Writing};
use crate::input::NoFields;
use crate::operations::test_sends::reserve_place;
use crate::operations::webhooks;
use crate::params::Id;
use crate::problem::Result;
use crate::shares::Visit;
use crate::state::State;
use crate::views::webhook::endpoint;

#[derive(Serialize, ToSchema)]
pub struct Verification {
    success: bool,
    /// Why it did not pass.
    error: Option<String>,
}

/// Why a receiver has not passed the challenge.
#[derive(Debug, thiserror::Error)]
enum Unverified {
    #[error(transparent)]
    NoResponse(#[from] Failure),
    #[error("{}", .0.describe())]
    Refused(Box<Reply>),
    #[error("the response has no `{ANSWER_HEADER}` header")]
    NoAnswer,
    #[error(
        "`{ANSWER_HEADER}` is wrong; it must be one answer, made with this webhook's secret or public key"
    )]
    WrongAnswer,
}

fn judge(
    result: Result<Reply, Failure>,
    endpoint: &Endpoint,
    right_answers: &[Secret],
) -> Result<(), Unverified> {
    let reply = result?;
    if !reply.is_accepted() {
        return Err(Unverified::Refused(reply.into()));
    }
    // A queue or a bucket cannot answer. That it has let the webhook's credentials write shows that its owner agrees.
    if endpoint.is_destination() {
        return Ok(());
    }
    match Vec::from_iter(reply.headers.get_all(ANSWER_HEADER))[..] {
        [] => Err(Unverified::NoAnswer),
        [answer] if right_answers.iter().any(|right| right.is(answer.as_bytes())) => Ok(()),
        _ => Err(Unverified::WrongAnswer),
    }
}

/// Send the endpoint challenge
///
/// If the receiver passes, the deliveries that `require_verification` has held are sent. A failure changes nothing.
#[utoipa::path(post, path = "/apps/{app}/webhooks/{id}/verify", tag = "Webhooks", responses((status = 200, body = Verification)))]
pub async fn verify_webhook(
    api: State,
    access: Access<Writing>,
    Id(id): Id,
    Extension(visit): Extension<Visit>,
    _: NoFields,
) -> Result<Json<Verification>> {
    let (app, now) = (&access.app, time::now());
    let webhook = webhooks::find(&api, &app.id, &id).await?.value;
    let (endpoint, _place) = (endpoint(&api, app, &webhook)?, reserve_place(&api, &app.id)?);
    visit.end_turn();

    let mut event = endpoint.profile.test_event.clone();
    event.complete(now);
    let delivery_id = ids::delivery(&app.id, event.key(), &id);
    let mut request = endpoint.request(app, &Arc::new(event), None, &delivery_id, now);
    request.is_test = true;
    let challenge = BASE64_STANDARD.encode(rand::random::<[u8; 32]>());
    request
        .headers_mut()
        .extend(challenge.parse().map(|value| (axum::http::HeaderName::from_static(HEADER), value)));
    let result = api.node.sender.send(request, endpoint.timeout).await;
    let error = judge(result, &endpoint, &endpoint.answers_to(challenge.as_bytes(), now))
        .err()
        .map(|it| it.to_string());
    if error.is_none() {
        webhooks::mark_verified(&api, &access, &webhook).await?;
    }
    Ok(Json(Verification { success: error.is_none(), error }))
}
