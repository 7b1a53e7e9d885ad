//! The state of the installation.

use axum::Json;
use hookladder_doctor as doctor;
use hookladder_doctor::Check;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::Admin;
use crate::state::State;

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
