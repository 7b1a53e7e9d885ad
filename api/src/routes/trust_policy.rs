//! The policy that lets Hookladder assume a customer's AWS role.

use axum::{Extension, Json};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::auth::{Access, Writing};
use crate::operations::destinations::own_arn;
use crate::problem::Result;
use crate::shares::Visit;
use crate::state::State;

#[derive(Serialize, ToSchema)]
pub struct TrustPolicy {
    /// An IAM policy document; `null` if Hookladder has no AWS identity, so that destinations need access keys.
    #[schema(value_type = Option<std::collections::BTreeMap<String, Value>>)]
    policy: Option<Value>,
}

/// Get the trust policy for a destination's role
///
/// It lets Hookladder assume the role for this app, and for no other.
#[utoipa::path(get, path = "/apps/{app}/trust-policy", tag = "Webhooks", responses((status = 200, body = TrustPolicy)))]
pub async fn get_trust_policy(
    api: State,
    access: Access<Writing>,
    Extension(visit): Extension<Visit>,
) -> Result<Json<TrustPolicy>> {
    let Some(sts) = &api.node.sender.sts else { return Ok(Json(TrustPolicy { policy: None })) };
    visit.end_turn();
    let statement = json!({
        "Effect": "Allow",
        "Principal": {"AWS": own_arn(sts, &access.app.id).await?},
        "Action": "sts:AssumeRole",
        "Condition": {"StringEquals": {"sts:ExternalId": access.app.external_id()}},
    });
    Ok(Json(TrustPolicy { policy: Some(json!({"Version": "2012-10-17", "Statement": [statement]})) }))
}
