//! Keeps each alias to one app.
//!
//! An app's record and the list of aliases are in different Cluster slots, so they cannot change together. An alias is
//! therefore reserved in the list first, and written to its app afterwards.

use std::sync::Arc;

use hookladder_apps::registry::AppView;
use hookladder_shared::{ids, time};
use hookladder_store::aliases::AliasEntry;

use crate::problem::Result;
use crate::state::Api;

/// The id of the app that has `alias`, or is about to get it. If there is none, the alias is reserved for `app_id`.
pub async fn reserve(api: &Api, alias: &str, app_id: &str) -> Result<String> {
    let store = &api.node.store;
    if ids::is_app_id(alias) && store.apps().get(alias).await?.is_some() {
        return Ok(alias.into());
    }
    loop {
        let (entry, now) = (store.aliases().entry(alias).await?, time::now());
        if let Some(other) = entry.as_ref().filter(|entry| entry.app_id != app_id)
            && store.aliases().holds_alias(other, alias).await?
        {
            return Ok(other.app_id.clone());
        }
        let reserved = AliasEntry { app_id: app_id.into(), written_at: now };
        if store.aliases().replace(alias, entry.as_ref(), Some(&reserved)).await? {
            return Ok(reserved.app_id);
        }
    }
}

/// Frees an alias that the app no longer has, or has not got after all.
pub async fn release(api: &Api, alias: &str, app_id: &str) -> Result<()> {
    let store = &api.node.store;
    if let Some(entry) = store.aliases().entry(alias).await?.filter(|entry| entry.app_id == app_id)
        && !store.aliases().has_alias(app_id, alias).await?
    {
        store.aliases().replace(alias, Some(&entry), None).await?;
    }
    Ok(())
}

/// The app that has `name` as its id or its alias.
pub async fn find_app(api: &Api, name: &str) -> Result<Option<Arc<AppView>>> {
    let registry = &api.node.registry;
    let has_name = |view: &Arc<AppView>| view.app.alias.as_deref() == Some(name);
    if let Some(app_id) = api.app_ids_by_alias.get(name) {
        match registry.current(&app_id).await?.filter(has_name) {
            Some(view) => return Ok(Some(view)),
            None => api.app_ids_by_alias.invalidate(name),
        }
    }
    if let Some(view) = registry.current(name).await? {
        return Ok(Some(view));
    }
    if !ids::is_alias(name) {
        return Ok(None);
    }
    let Some(entry) = api.node.store.aliases().entry(name).await? else { return Ok(None) };
    let view = registry.reload(&entry.app_id).await?.filter(has_name);
    if view.is_some() {
        api.app_ids_by_alias.insert(name.into(), entry.app_id);
    }
    Ok(view)
}
