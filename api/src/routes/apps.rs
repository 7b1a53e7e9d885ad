//! Apps.

use axum::Json;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use hookladder_model::app::{App, AppChange, Limits};
use hookladder_model::references::fold;
use hookladder_model::token::Right;
use hookladder_model::{Invalid, Metadata, app};
use hookladder_shared::event::filter::Filters;
use hookladder_shared::time::Period;
use hookladder_shared::{ids, time};
use hookladder_store::Order;
use hookladder_store::apps::position;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::auth::{Access, Caller, Managing, Observing, Operator, Writing, permitted_app};
use crate::idempotency::NewId;
use crate::input::{Body, Edited, NoFields};
use crate::operations::apps::{self, Created};
use crate::paging;
use crate::paging::Page;
use crate::params::{Params, given, path_param};
use crate::problem::{Code, Result};
use crate::state::{Api, State};

const READ_ONLY: [&str; 4] = ["external_id", "fixed", "created_at", "updated_at"];

/// A search reads this many apps at a time, and answers after so many such reads.
const APPS_PER_READ: usize = 250;
const READS_PER_SEARCH: usize = 20;

#[derive(Serialize, ToSchema)]
#[schema(as = App)]
pub struct AppView {
    id: String,
    alias: Option<String>,
    name: String,
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    metadata: Metadata,
    profile: String,
    webhook_rate_limit: Option<f64>,
    /// Seconds; `null` where the setting applies.
    #[schema(value_type = Option<f64>)]
    retention: Option<Period>,
    limits: Limits,
    contact_emails: Vec<String>,
    portal_page_url: Option<String>,
    /// What the trust policy of a destination's role must demand. Nobody can choose it.
    external_id: String,
    client_id: String,
    /// Only on creation.
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
    events: Vec<String>,
    #[schema(value_type = BTreeMap<String, BTreeMap<String, Vec<serde_json::Value>>>)]
    filters: Filters,
    /// Whether the config file defines it.
    fixed: bool,
    created_at: i64,
    updated_at: i64,
}

impl From<App> for AppView {
    fn from(app: App) -> Self {
        Self {
            external_id: app.external_id(),
            id: app.id,
            alias: app.alias,
            webhook_rate_limit: app.webhook_rate_limit,
            retention: app.retention,
            limits: app.limits,
            contact_emails: app.contact_emails,
            portal_page_url: app.portal_page_url,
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
    let (id, alias) = (change.id.clone(), change.alias.clone().flatten());
    match apps::create(&api, &actor, &new_id, change).await? {
        Created::New(app) => created(&api, app),
        Created::Taken(other) if id.as_ref() == Some(&other.id) => {
            Err(Code::AlreadyExists.because(format!("there is an app with the id {} already", other.id)))
        }
        Created::Taken(other) => Err(apps::name_taken(&other.alias.or(alias).unwrap_or_default())),
    }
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
    if caller.require_in_all_apps(Right::Write).is_ok() {
        let is_id = ids::is_app_id(&path_param(&mut parts, "app").await?);
        Invalid::unless(
            is_id,
            "id",
            &format!("in the path must be {}; any other name can be the app's `alias`", ids::APP_ID_RULE),
        )?;
    }
    let (id, actor) = (permitted_app(&mut parts, &caller, &[]).await?, caller.actor());
    let body = Edited::from_request(Request::from_parts(parts, body), &api.0).await?;
    let current = api.node.store.apps().get(&id).await?.map(|app| AppView::from(app.value));
    let change: AppChange = body.into_change(&READ_ONLY, &current)?;
    Invalid::unless(
        change.id.as_ref().is_none_or(|given| *given == id),
        "id",
        "must be the one in the path",
    )?;
    if current.is_none() {
        match apps::create(
            &api,
            &actor,
            &NewId::generate(),
            AppChange { id: Some(id.clone()), ..change.clone() },
        )
        .await?
        {
            Created::New(app) => return created(&api, app),
            Created::Taken(other) if other.id == id => {}
            Created::Taken(other) => return Err(apps::name_taken(&other.alias.unwrap_or(other.id))),
        }
    }
    Ok((StatusCode::OK, Json(apps::update(&api, &actor, "app.updated", &id, &change).await?.into())))
}

#[derive(Serialize, ToSchema)]
pub struct AppPage {
    apps: Vec<AppView>,
    next_cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// Text to find in the id, the alias or the name, whatever its case.
    q: Option<String>,
}

/// List or search apps
///
/// The reserved app `_system` is left out. A search looks at 5,000 apps, and then answers with a cursor.
#[utoipa::path(get, path = "/apps", tag = "Apps", params(Search, Page), responses((status = 200, body = AppPage)))]
pub async fn list_apps(
    api: State,
    _: Operator<Observing>,
    Params(search): Params<Search>,
    Params(page): Params<Page>,
) -> Result<Json<AppPage>> {
    let after = page.position::<String>()?;
    let (apps, next) = match given(&search.q) {
        Some(text) => search_apps(&api, &fold(text), after, page.limit()).await?,
        None => api.node.store.apps().list(Order::NewestFirst, after.as_deref(), page.limit()).await?,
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
    let has_text = |app: &App| {
        [&app.id, &app.name].into_iter().chain(&app.alias).any(|field| fold(field).contains(text))
    };
    let mut found = Vec::new();
    for _ in 0..READS_PER_SEARCH {
        let (apps, next) =
            api.node.store.apps().list(Order::NewestFirst, after.as_deref(), APPS_PER_READ).await?;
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
pub async fn get_app(access: Access<Observing>) -> Json<AppView> {
    Json(access.app.into())
}

/// Change an app
#[utoipa::path(patch, path = "/apps/{app}", tag = "Apps", request_body = AppChange, responses((status = 200, body = AppView)))]
pub async fn change_app(api: State, access: Access<Managing>, body: Edited) -> Result<Json<AppView>> {
    let change = body.into_change(&READ_ONLY, &AppView::from(access.app.clone()))?;
    Ok(Json(apps::update(&api, &access.actor, "app.updated", &access.app.id, &change).await?.into()))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Contacts {
    #[schema(max_items = 5)]
    contact_emails: Vec<String>,
}

/// Set who is told by e-mail of failing webhooks
///
/// This is the one field of an app that its own tokens can change.
#[utoipa::path(put, path = "/apps/{app}/contacts", tag = "Apps", request_body = Contacts, responses((status = 200, body = Contacts)))]
pub async fn put_contacts(
    api: State,
    access: Access<Writing>,
    Body(contacts): Body<Contacts>,
) -> Result<Json<Contacts>> {
    let change = AppChange { contact_emails: Some(Some(contacts.contact_emails)), ..AppChange::default() };
    let app = apps::update(&api, &access.actor, "app.updated", &access.app.id, &change).await?;
    Ok(Json(Contacts { contact_emails: app.contact_emails }))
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
    apps::update(&api, &access.actor, "app.client_secret_rotated", &access.app.id, &change).await?;
    Ok(Json(ClientSecret { client_secret }))
}

/// Delete an app
///
/// Its webhooks, tokens, history, log and dead letters go with it, and its pending deliveries are cancelled.
#[utoipa::path(delete, path = "/apps/{app}", tag = "Apps", responses((status = 204, description = "Deleted")))]
pub async fn delete_app(api: State, access: Access<Managing>, _: NoFields) -> Result<StatusCode> {
    apps::delete(&api, &access).await?;
    Ok(StatusCode::NO_CONTENT)
}
