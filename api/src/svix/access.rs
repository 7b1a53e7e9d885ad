//! Finds what a path names, by id or by alias, for a caller who may use it.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use hookladder_apps::registry::AppView;
use hookladder_history::AppHistory;
use hookladder_model::webhook::Webhook;

use crate::auth::{Access, Caller, Need};
use crate::operations::aliases;
use crate::problem::{Problem, Result};
use crate::shares::Visit;
use crate::state::Api;

/// The app called `name`. An app's token finds only its own.
pub async fn find_app(api: &Api, caller: &Caller, name: &str) -> Result<Option<Arc<AppView>>> {
    let Some(own) = caller.app_id() else { return aliases::find_app(api, name).await };
    let view = api.node.registry.current(own).await?;
    let view = view.filter(|view| own == name || view.app.alias.as_deref() == Some(name));
    view.map(Some).ok_or_else(|| Problem::not_found("application"))
}

/// A request about the application in its path, by a caller who may do `N` with it.
pub struct InApp<N> {
    pub access: Access<N>,
    pub caller: Caller,
    /// As it is now.
    pub view: Arc<AppView>,
    pub visit: Visit,
    names: HashMap<String, String>,
}

impl<N: Need> FromRequestParts<Arc<Api>> for InApp<N> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let (caller, absent) =
            (Caller::from_request_parts(parts, api).await?, || Problem::not_found("application"));
        let Path(names) =
            Path::<HashMap<String, String>>::from_request_parts(parts, api).await.map_err(|_| absent())?;
        let found = find_app(api, &caller, names.get("app").ok_or_else(absent)?).await?.ok_or_else(absent)?;
        // The cache may lack an endpoint that has only just been created.
        let view = api.node.registry.reload(&found.app.id).await?.ok_or_else(absent)?;
        let access = Access::grant(&caller, view.app.clone())?;
        Ok(Self { access, caller, view, visit: Visit::of(&parts.extensions), names })
    }
}

impl<N> InApp<N> {
    pub fn app_id(&self) -> &str {
        &self.view.app.id
    }

    /// What the path has for this parameter; empty if it has none.
    pub fn name(&self, parameter: &str) -> &str {
        self.names.get(parameter).map_or("", String::as_str)
    }

    pub fn webhooks(&self) -> impl Iterator<Item = &Webhook> {
        self.view.targets.iter().map(|target| &target.webhook)
    }

    pub fn webhook_called(&self, name: &str) -> Result<&Webhook> {
        let by_id = self.view.target(name).map(|target| &target.webhook);
        by_id
            .or_else(|| self.webhooks().find(|webhook| webhook.is_called(name)))
            .ok_or_else(|| Problem::not_found("endpoint"))
    }

    /// The endpoint in the path.
    pub fn webhook(&self) -> Result<&Webhook> {
        self.webhook_called(self.name("endpoint"))
    }
}

/// What a PUT makes of a name that is unknown. One that looks like an id of Svix's becomes the id, so that an import keeps
/// its ids. Any other becomes the alias. Returns the id and the alias.
pub fn id_or_alias(name: &str, id_prefix: &str) -> (Option<String>, Option<String>) {
    let is_id = name.starts_with(id_prefix) && hookladder_shared::ids::is_name(name);
    (is_id.then(|| name.into()), (!is_id).then(|| name.into()))
}

impl<N> InApp<N> {
    /// For a route that shows payloads or responses: of this event, or without one, of any.
    pub async fn record_viewing(&self, api: &Api, event_id: Option<&str>) -> Result<()> {
        Ok(api.node.audit.record_viewing(&self.access.actor, self.app_id(), event_id).await?)
    }

    pub async fn history(&self, api: &Api) -> Result<AppHistory> {
        Ok(api.node.history.of_view(self.view.clone()).await?)
    }
}
