//! Links to the portal, and ending them.

use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use hookladder_model::Invalid;
use hookladder_model::audit::Action;
use hookladder_model::token::{Right, Scope};
use hookladder_shared::time::{DAY, Period};
use serde::{Deserialize, Serialize};

use super::access::find_app;
use super::applications::{ApplicationIn, create_on_first_use};
use crate::auth::{Access, Caller};
use crate::idempotency::NewId;
use crate::input::Body;
use crate::operations::tokens::{self, NewToken};
use crate::params::path_param;
use crate::problem::{Problem, Result};
use crate::state::{State, wait_for_caches};

const LONGEST_EXPIRY: Duration = DAY.saturating_mul(7);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AccessIn {
    application: Option<ApplicationIn>,
    read_only: Option<bool>,
    capabilities: Option<Vec<String>>,
    /// In seconds.
    expiry: Option<u64>,
    session_id: Option<String>,
}

#[derive(Serialize)]
pub struct AccessOut {
    url: Option<String>,
    token: String,
}

pub async fn app_portal_access(
    api: State,
    caller: Caller,
    new_id: NewId,
    request: Request,
) -> Result<Json<AccessOut>> {
    let (mut parts, body) = request.into_parts();
    let name = path_param(&mut parts, "app").await?;
    let found = find_app(&api, &caller, &name).await?;
    caller.require_in_all_apps(Right::Write)?;
    let Body(body) = Body::<AccessIn>::from_request(Request::from_parts(parts, body), &api.0).await?;
    let expiry = body.expiry.map_or(LONGEST_EXPIRY, Duration::from_secs);
    Invalid::unless(expiry <= LONGEST_EXPIRY, "expiry", "must be at most 7 days")?;
    let app = match (found, body.application) {
        (Some(view), _) => view.app.clone(),
        (None, Some(application)) => create_on_first_use(&api, &caller, &name, application).await?,
        (None, None) => return Err(Problem::not_found("application")),
    };
    // We have nothing between reading and changing an endpoint, so anything less than that gets only reading.
    let may_write = body.read_only != Some(true)
        && body.capabilities.is_none_or(|all| all.iter().any(|it| it == "ManageEndpoint"));
    let scopes = vec![if may_write { Scope::Write } else { Scope::Read }];
    let new = NewToken { name: body.session_id, scopes, expires_in: Some(Period(expiry)) };
    let issued = tokens::create(&api, &Access::grant(&caller, app)?, new_id, new).await?;
    Ok(Json(AccessOut { url: issued.portal_url, token: issued.text }))
}

/// Revokes the caller's own token, if that is an app's.
pub async fn logout(api: State, caller: Caller) -> Result<StatusCode> {
    if let Caller::App { app_id, token } = &caller {
        let action = Action::new(&caller.actor(), "token.revoked", Some(app_id), &token.id);
        api.node.audit.record_write(action, api.node.store.tokens().revoke(app_id, &token.id)).await?;
        wait_for_caches().await;
    }
    Ok(StatusCode::NO_CONTENT)
}
