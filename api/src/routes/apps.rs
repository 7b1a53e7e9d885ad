//! Apps.

use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use hookladder_model::app::{App, AppChange};
use hookladder_model::audit::{Action, Actor, Fields};
use hookladder_model::{Invalid, Metadata, Subscription, app};
use hookladder_node::fences;
use hookladder_shared::event::filter::Filters;
use hookladder_shared::{ids, time};
use hookladder_store::apps::{Written, position};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Access, Caller, Managing, Operator, Reading, find_app, permitted_app};
use crate::idempotency::NewId;
use crate::input::{Body, Edited, NoFields};
use crate::paging;
use crate::paging::Page;
use crate::params::{Params, given};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, State, wait_for_caches};

const READ_ONLY: [&str; 3] = ["fixed", "created_at", "updated_at"];

/// A search reads this many apps at a time, and answers after so many such reads.
const APPS_PER_READ: usize = 250;
const READS_PER_SEARCH: usize = 20;

#[derive(Serialize, ToSchema)]
#[schema(as = App)]
pub struct AppView {
    id: String,
    name: String,
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    metadata: Metadata,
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
            metadata: app.metadata,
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
    Operator { actor, .. }: Operator<Managing>,
    new_id: NewId,
    Body(change): Body<AppChange>,
) -> Result<(StatusCode, Json<AppView>)> {
    let generated_id = new_id.with_prefix("app");
    let id = change.id.clone().unwrap_or_else(|| generated_id.clone());
    let app = match create(&api, &actor, AppChange { id: Some(id.clone()), ..change }).await? {
        Some(app) => app,
        // An earlier try of this same request has created it.
        None if id == generated_id => find_app(&api, &id).await?.value,
        None => return Err(Code::AlreadyExists.because(format!("there is an app with the id {id} already"))),
    };
    created(&api, app)
}

/// Returns `None` if the id is taken.
async fn create(api: &Api, actor: &Actor, change: AppChange) -> Result<Option<App>> {
    let node = &api.node;
    let mut app = App::create(change, node.settings.rules(), time::now())?;
    app.subscription.check_size(&Subscription::default())?;
    node.journal.require_broker()?;
    app.fences = fences::for_new_app(node, &app.id).await?;
    let action = Action::new(actor, "app.created", Some(&app.id), &app.id);
    let action = action.changing(&Fields::default(), &node.audit.app_fields(&app));
    if node.audit.record_write(action, node.store.create_app(&app)).await? != Written::Ok {
        return Ok(None);
    }
    if !app.fences.is_empty() {
        publish_fences(api, &app).await;
    }
    Ok(Some(app))
}

fn created(api: &Api, app: App) -> Result<(StatusCode, Json<AppView>)> {
    let client_secret = Some(api.node.settings.encryption_key.open(&app.id, &app.client_secret)?.reveal());
    Ok((StatusCode::CREATED, Json(AppView { client_secret, ..app.into() })))
}

/// Create an app, or change it
///
/// If the app exists, the fields that are left out stay as they are.
#[utoipa::path(
    put, path = "/apps/{app}", tag = "Apps", request_body = AppChange,
    responses((status = 200, description = "Changed", body = AppView), (status = 201, description = "Created", body = AppView))
)]
pub async fn put_app(api: State, caller: Caller, request: Request) -> Result<(StatusCode, Json<AppView>)> {
    let (mut parts, body) = request.into_parts();
    let (id, actor) = (permitted_app(&mut parts, &caller, &[]).await?, caller.actor());
    let body = Edited::from_request(Request::from_parts(parts, body), &api.0).await?;
    let current = api.node.store.app(&id).await?.map(|app| AppView::from(app.value));
    let change: AppChange = body.into_change(&READ_ONLY, &current)?;
    Invalid::unless(
        change.id.as_ref().is_none_or(|given| *given == id),
        "id",
        "must be the one in the path",
    )?;
    if current.is_none()
        && let Some(app) = create(&api, &actor, AppChange { id: Some(id.clone()), ..change.clone() }).await?
    {
        return created(&api, app);
    }
    Ok((StatusCode::OK, Json(update(&api, &actor, "app.updated", &id, &change).await?.into())))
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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// Text to find in the id or the name, whatever its case.
    q: Option<String>,
}

/// List or search apps
///
/// The reserved app `_system` is left out. A search looks at 5,000 apps, and then answers with a cursor.
#[utoipa::path(get, path = "/apps", tag = "Apps", params(Search, Page), responses((status = 200, body = AppPage)))]
pub async fn list_apps(
    api: State,
    _: Operator<Reading>,
    Params(search): Params<Search>,
    Params(page): Params<Page>,
) -> Result<Json<AppPage>> {
    let after = page.position::<String>()?;
    let (apps, next) = match given(&search.q) {
        Some(text) => search_apps(&api, &text.to_lowercase(), after, page.limit()).await?,
        None => api.node.store.apps(after.as_deref(), page.limit()).await?,
    };
    Ok(Json(AppPage {
        apps: apps.into_iter().map(Into::into).collect(),
        next_cursor: next.map(paging::cursor),
    }))
}

/// The apps that have `text` in their id or name, and where to go on from.
async fn search_apps(
    api: &Api,
    text: &str,
    mut after: Option<String>,
    limit: usize,
) -> Result<(Vec<App>, Option<String>)> {
    let has_text = |app: &App| [&app.id, &app.name].iter().any(|field| field.to_lowercase().contains(text));
    let mut found = Vec::new();
    for _ in 0..READS_PER_SEARCH {
        let (apps, next) = api.node.store.apps(after.as_deref(), APPS_PER_READ).await?;
        found.extend(apps.into_iter().filter(has_text));
        after = next;
        if after.is_none() || found.len() >= limit {
            break;
        }
    }
    if found.len() > limit {
        found.truncate(limit);
        after = found.last().map(position);
    }
    Ok((found, after))
}

/// Get an app
#[utoipa::path(get, path = "/apps/{app}", tag = "Apps", responses((status = 200, body = AppView)))]
pub async fn get_app(access: Access<Reading>) -> Json<AppView> {
    Json(access.app.into())
}

/// Applies `change` to the app as it is, again if someone else changed it meanwhile.
async fn update(
    api: &Api,
    actor: &Actor,
    action: &'static str,
    app_id: &str,
    change: &AppChange,
) -> Result<App> {
    let audit = &api.node.audit;
    loop {
        let mut app = find_app(api, app_id).await?;
        if app.value.fixed {
            return Err(Problem::fixed("app"));
        }
        let before = app.value.clone();
        app.value.change(change.clone(), api.node.settings.rules(), time::now())?;
        app.value.subscription.check_size(&before.subscription)?;
        let action = Action::new(actor, action, Some(app_id), app_id);
        let action = action.changing(&audit.app_fields(&before), &audit.app_fields(&app.value));
        if audit.record_write(action, api.node.store.update_app(&app)).await? == Written::Ok {
            wait_for_caches().await;
            return Ok(app.value);
        }
    }
}

/// Change an app
#[utoipa::path(patch, path = "/apps/{app}", tag = "Apps", request_body = AppChange, responses((status = 200, body = AppView)))]
pub async fn change_app(api: State, access: Access<Managing>, body: Edited) -> Result<Json<AppView>> {
    let change = body.into_change(&READ_ONLY, &AppView::from(access.app.clone()))?;
    Ok(Json(update(&api, &access.actor, "app.updated", &access.app.id, &change).await?.into()))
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
    update(&api, &access.actor, "app.client_secret_rotated", &access.app.id, &change).await?;
    Ok(Json(ClientSecret { client_secret }))
}

/// Delete an app
///
/// Its webhooks, tokens, history, log and dead letters go with it, and its pending deliveries are cancelled.
#[utoipa::path(delete, path = "/apps/{app}", tag = "Apps", responses((status = 204, description = "Deleted")))]
pub async fn delete_app(api: State, access: Access<Managing>, _: NoFields) -> Result<StatusCode> {
    let (app, audit) = (&access.app, &api.node.audit);
    if app.id == ids::SYSTEM_APP {
        return Err(Code::Forbidden.because("the system app cannot be deleted"));
    }
    if api.node.settings.fixed.apps.contains_key(&app.id) {
        return Err(Problem::fixed("app"));
    }
    api.archive.purge(&app.id).await?;
    let action = access.action("app.deleted", &app.id).changing(&audit.app_fields(app), &Fields::default());
    audit.record_write(action, api.node.store.delete_app(app)).await?;
    // A binding that stays does no harm: it is corrected when the id's next app has an event.
    let _ = api.node.correct_route(&app.id).await;
    wait_for_caches().await;
    Ok(StatusCode::NO_CONTENT)
}
