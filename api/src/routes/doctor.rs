//! The state of the installation.

use axum::Json;
use hookladder_shared::node::doctor::{self, Check};
use serde::Serialize;
use utoipa::ToSchema;

use crate::State;
use crate::auth::Admin;

#[derive(Serialize, ToSchema)]
pub struct Diagnosis {
    ok: bool,
    checks: Vec<Check>,
}

/// Check for what would lose data
#[utoipa::path(get, path = "/doctor", tag = "Operations", responses((status = 200, body = Diagnosis)))]
pub async fn examine(api: State, _: Admin) -> Json<Diagnosis> {
    let checks = doctor::examine(&api.node).await;
    Json(Diagnosis { ok: checks.iter().all(|check| check.ok), checks })
}
