//! Apps.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::app::{App, AppChange};
use hookladder_model::{Subscription, app};
use hookladder_node::fences;
use hookladder_shared::event::filter::Filters;
use hookladder_shared::{ids, time};
use hookladder_store::apps::Written;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Admin, Managing, Reading, find_app};
use crate::input::{Body, Edited, NoFields};
use crate::paging;
use crate::paging::Page;
use crate::params::Params;
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State, wait_for_caches};

#[derive(Serialize, ToSchema)]
#[schema(as = App)]
pub struct AppView {
    id: String,
    name: String,
    profile: String,
    client_id: String,
    /// Only on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
    events: Vec<String>,
    #[schema(value_type = Object)]
    filters: Filters,
    /// Whether the config file defines it.
    fixed: bool,
    created_at: i64,
    updated_at: i64,
}

impl From<App> for AppView {
    fn from(app: App) -> Self {
        Self {
            id: app.id,
            name: app.name,
            profile: app.profile,
            client_id: app.client_id,
            client_secret: None,
            events: app.subscription.events,
            filters: app.subscription.filters,
            fixed: app.fixed,
            created_at: time::seconds(app.created_at),
            updated_at: time::seconds(app.updated_at),
        }
    }
}

/// Create an app
#[utoipa::path(post, path = "/apps", tag = "Apps", request_body = AppChange, responses((status = 201, body = AppView)))]
pub async fn create_app(
    api: State,
    _: Admin,
    Body(change): Body<AppChange>,
) -> Result<(StatusCode, Json<AppView>)> {
    let settings = &api.node.settings;
    let mut app = App::create(change, settings.rules(), time::now())?;
    app.subscription.check_size(&Subscription::default())?;
    api.node.journal.require_broker()?;
    app.fences = fences::for_new_app(&api.node, &app.id).await?;
    if api.node.store.create_app(&app).await? != Written::Ok {
        return Err(Code::AlreadyExists.because(format!("there is an app with the id {} already", app.id)));
    }
    if !app.fences.is_empty() {
        publish_fences(&api, &app).await;
    }
    let client_secret = Some(settings.encryption_key.open(&app.id, &app.client_secret)?.reveal());
    Ok((StatusCode::CREATED, Json(AppView { client_secret, ..app.into() })))
}

/// Publishes the fences of an app whose id was used before. It returns once what the new owner
/// publishes next is clearly behind them, on every dispatcher's clock.
async fn publish_fences(api: &Api, app: &App) {
    let messages = fences::messages(app, &api.node.settings.namespace);
    let publisher = api.archive.publisher.clone();
    // The app exists by now, so this goes on even if the broker is away or the client leaves.
    let published = tokio::spawn(async move { publisher.publish_until_confirmed(messages).await });
    let _ = tokio::time::timeout(hookladder_amqp::TIMEOUT, published).await;
    tokio::time::sleep(Duration::from_millis(time::CLOCK_SKEW.unsigned_abs())).await;
    wait_for_caches().await;
}

#[derive(Serialize, ToSchema)]
pub struct AppPage {
    apps: Vec<AppView>,
    next_cursor: Option<String>,
}

/// List apps
///
/// The reserved app `_system` is left out.
#[utoipa::path(get, path = "/apps", tag = "Apps", params(Page), responses((status = 200, body = AppPage)))]
pub async fn list_apps(api: State, _: Admin, Params(page): Params<Page>) -> Result<Json<AppPage>> {
    let (apps, next) = api.node.store.apps(page.position::<String>()?.as_deref(), page.limit()).await?;
    Ok(Json(AppPage {
        apps: apps.into_iter().map(Into::into).collect(),
        next_cursor: next.map(paging::cursor),
    }))
}

/// Get an app
#[utoipa::path(get, path = "/apps/{app}", tag = "Apps", responses((status = 200, body = AppView)))]
pub async fn get_app(access: Access<Reading>) -> Json<AppView> {
    Json(access.app.into())
}

/// Applies `change` to the app as it is, again if someone else changed it meanwhile.
async fn update(api: &Api, app_id: &str, change: &AppChange) -> Result<App> {
    loop {
        let mut app = find_app(api, app_id).await?;
        if app.value.fixed {
            return Err(Problem::fixed("app"));
        }
        let before = app.value.subscription.clone();
        app.value.change(change.clone(), api.node.settings.rules(), time::now())?;
        app.value.subscription.check_size(&before)?;
        if api.node.store.update_app(&app).await? == Written::Ok {
            wait_for_caches().await;
            return Ok(app.value);
        }
    }
}

/// Change an app
#[utoipa::path(patch, path = "/apps/{app}", tag = "Apps", request_body = AppChange, responses((status = 200, body = AppView)))]
pub async fn change_app(api: State, access: Access<Managing>, body: Edited) -> Result<Json<AppView>> {
    let change =
        body.into_change(&["fixed", "created_at", "updated_at"], &AppView::from(access.app.clone()))?;
    Ok(Json(update(&api, &access.app.id, &change).await?.into()))
}

#[derive(Serialize, ToSchema)]
pub struct ClientSecret {
    client_secret: String,
}

/// Replace an app's client secret
///
/// Streams that used the old one end, and webhooks that sign with it use the new one at once.
#[utoipa::path(post, path = "/apps/{app}/client-secret/rotate", tag = "Apps", responses((status = 200, body = ClientSecret)))]
pub async fn rotate_client_secret(
    api: State,
    access: Access<Managing>,
    _: NoFields,
) -> Result<Json<ClientSecret>> {
    api.node.journal.require_broker()?;
    let client_secret = app::generate_client_secret().reveal();
    let change = AppChange { client_secret: Some(client_secret.clone()), ..AppChange::default() };
    update(&api, &access.app.id, &change).await?;
    Ok(Json(ClientSecret { client_secret }))
}

/// Delete an app
///
/// Its webhooks, tokens, history, log and dead letters go with it, and its pending deliveries are cancelled.
#[utoipa::path(delete, path = "/apps/{app}", tag = "Apps", responses((status = 204, description = "Deleted")))]
pub async fn delete_app(api: State, Access { app, .. }: Access<Managing>, _: NoFields) -> Result<StatusCode> {
    if app.id == ids::SYSTEM_APP {
        return Err(Code::Forbidden.because("the system app cannot be deleted"));
    }
    if api.node.settings.fixed.apps.contains_key(&app.id) {
        return Err(Problem::fixed("app"));
    }
    api.archive.purge(&app.id).await?;
    api.node.store.delete_app(&app).await?;
    // A binding that stays does no harm: it is corrected when the id's next app has an event.
    let _ = api.node.correct_route(&app.id).await;
    wait_for_caches().await;
    Ok(StatusCode::NO_CONTENT)
}
