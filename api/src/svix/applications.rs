//! Applications.

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use hookladder_model::app::{App, AppChange};
use hookladder_model::token::Right;
use hookladder_model::{Invalid, Metadata, nullable, nullable_map};
use hookladder_store::Order;
use hookladder_store::apps::position;
use serde::{Deserialize, Serialize};

use super::access::{InApp, find_app, id_or_alias};
use super::paging::{ListOut, Paging};
use super::query::Query;
use super::rfc3339;
use crate::auth::{Caller, Managing, Operator, Reading};
use crate::idempotency::NewId;
use crate::input::Body;
use crate::operations::apps::{self, Created};
use crate::params::path_param;
use crate::problem::Result;
use crate::state::{Api, State};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApplicationIn {
    name: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    uid: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable_map")]
    metadata: Option<Option<Metadata>>,
    #[serde(default, deserialize_with = "nullable")]
    throttle_rate: Option<Option<f64>>,
    /// The name that SDKs of version 1 use.
    #[serde(default, deserialize_with = "nullable")]
    rate_limit: Option<Option<f64>>,
}

impl ApplicationIn {
    /// Fields that are absent stay as they are.
    fn into_patch(self) -> AppChange {
        AppChange {
            name: self.name.map(Some),
            alias: self.uid,
            metadata: self.metadata,
            webhook_rate_limit: self.throttle_rate.or(self.rate_limit),
            ..AppChange::default()
        }
    }

    /// Fields that are absent are cleared.
    fn into_whole(self) -> Result<AppChange, Invalid> {
        Invalid::unless(self.name.is_some(), "name", "is required")?;
        let patch = self.into_patch();
        Ok(AppChange {
            alias: Some(patch.alias.clone().flatten()),
            metadata: Some(patch.metadata.clone().flatten()),
            webhook_rate_limit: Some(patch.webhook_rate_limit.flatten()),
            ..patch
        })
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ApplicationOut {
    id: String,
    uid: Option<String>,
    name: String,
    metadata: Metadata,
    throttle_rate: Option<u32>,
    rate_limit: Option<u32>,
    created_at: String,
    updated_at: String,
}

/// Svix's rates are whole numbers, and its Java SDK reads them as 16 bits with a sign.
pub fn whole_rate(rate: Option<f64>) -> Option<u32> {
    rate.map(|rate| rate.ceil().min(i16::MAX.into()) as u32)
}

impl From<App> for ApplicationOut {
    fn from(app: App) -> Self {
        let rate = whole_rate(app.webhook_rate_limit);
        Self {
            id: app.id,
            uid: app.alias,
            name: app.name,
            metadata: app.metadata,
            throttle_rate: rate,
            rate_limit: rate,
            created_at: rfc3339(app.created_at),
            updated_at: rfc3339(app.updated_at),
        }
    }
}

async fn create_from(api: &Api, caller: &Caller, new_id: &NewId, change: AppChange) -> Result<Created> {
    caller.require_in_all_apps(Right::Write)?;
    let profile = Some(Some(api.node.settings.svix_profile.clone()));
    apps::create(api, &caller.actor(), new_id, AppChange { profile, ..change }).await
}

/// Creates the application that a path names and that does not exist, for a request that brings its description along.
pub async fn create_on_first_use(
    api: &Api,
    caller: &Caller,
    name: &str,
    application: ApplicationIn,
) -> Result<App> {
    let change = application.into_whole()?;
    Invalid::unless(
        change.alias.iter().flatten().all(|uid| uid == name),
        "application.uid",
        "must be the one in the path",
    )?;
    let change = AppChange { alias: Some(Some(name.into())), ..change };
    let (Created::New(app) | Created::Taken(app)) =
        create_from(api, caller, &NewId::generate(), change).await?;
    Ok(app)
}

pub async fn list(api: State, _: Operator<Reading>, query: Query) -> Result<Json<ListOut<ApplicationOut>>> {
    for filter in ["exclude_apps_with_no_endpoints", "exclude_apps_with_disabled_endpoints"] {
        query.refuse(filter)?;
    }
    let paging = Paging::ordered(&query, Order::OldestFirst)?;
    let (apps, next) =
        api.node.store.apps().list(paging.order, paging.after.as_deref(), paging.limit).await?;
    Ok(Json(paging.page(apps.into_iter().map(|app| (position(&app), app.into())).collect(), next)))
}

pub async fn create(
    api: State,
    caller: Caller,
    new_id: NewId,
    query: Query,
    request: Request,
) -> Result<(StatusCode, Json<ApplicationOut>)> {
    caller.require_in_all_apps(Right::Write)?;
    let Body(body) = Body::<ApplicationIn>::from_request(request, &api.0).await?;
    let (get_if_exists, uid) = (query.flag("get_if_exists", false)?, body.uid.clone().flatten());
    match create_from(&api, &caller, &new_id, body.into_whole()?).await? {
        Created::New(app) => Ok((StatusCode::CREATED, Json(app.into()))),
        Created::Taken(app) if get_if_exists => Ok((StatusCode::OK, Json(app.into()))),
        Created::Taken(app) => Err(apps::name_taken(&uid.unwrap_or(app.id))),
    }
}

pub async fn get(it: InApp<Reading>) -> Json<ApplicationOut> {
    Json(it.access.app.into())
}

pub async fn put(api: State, caller: Caller, request: Request) -> Result<(StatusCode, Json<ApplicationOut>)> {
    let (mut parts, body) = request.into_parts();
    let name = path_param(&mut parts, "app").await?;
    let found = find_app(&api, &caller, &name).await?;
    caller.require_in_all_apps(Right::Write)?;
    let Body(body) = Body::<ApplicationIn>::from_request(Request::from_parts(parts, body), &api.0).await?;
    let mut change = body.into_whole()?;
    let (id, alias) = match &found {
        Some(view) => (None, Some(name.clone()).filter(|name| *name != view.app.id)),
        None => id_or_alias(&name, "app_"),
    };
    // Unless the body gives another `uid`, the one in the path stays.
    change.alias = Some(change.alias.flatten().or(alias));
    let app_id = match found {
        Some(view) => view.app.id.clone(),
        None => {
            match create_from(&api, &caller, &NewId::generate(), AppChange { id, ..change.clone() }).await? {
                Created::New(app) => return Ok((StatusCode::CREATED, Json(app.into()))),
                Created::Taken(app) if app.id == name || app.alias.as_ref() == Some(&name) => app.id,
                Created::Taken(app) => return Err(apps::name_taken(&app.alias.unwrap_or(app.id))),
            }
        }
    };
    Ok((
        StatusCode::OK,
        Json(apps::update(&api, &caller.actor(), "app.updated", &app_id, &change).await?.into()),
    ))
}

pub async fn patch(
    api: State,
    it: InApp<Managing>,
    Body(body): Body<ApplicationIn>,
) -> Result<Json<ApplicationOut>> {
    Ok(Json(
        apps::update(&api, &it.access.actor, "app.updated", it.app_id(), &body.into_patch()).await?.into(),
    ))
}

pub async fn delete(api: State, it: InApp<Managing>) -> Result<StatusCode> {
    apps::delete(&api, &it.access).await.map(|()| StatusCode::NO_CONTENT)
}
