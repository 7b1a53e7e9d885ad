//! What has happened: events, deliveries and dead letters. Internal to Hookladder.
//!
//! Redis and the broker can still hold a payload that has been erased since, or a field that the catalogue now redacts.
//! Whatever this crate hands out is without those, and so fit to show or to send. Nothing else reads history.

#![doc(hidden)]

pub mod archive;
mod deliveries;
pub mod ending;
mod erasure;
mod events;
pub mod replay;
pub mod search;

use std::sync::Arc;

use hookladder_apps::registry::{AppView, Registry};
use hookladder_model::event_type::Catalogue;
use hookladder_queues::topology::Topology;
pub use hookladder_store::history::{Attempts, HistoryPage};
pub use hookladder_store::log::{Direction, LogPage, Logged, PageSize};
use hookladder_store::{Store, StoreError};

pub use events::QueuedEvent;

#[derive(Clone)]
pub struct History {
    store: Store,
    registry: Arc<Registry>,
    topology: Arc<Topology>,
}

/// One app's history. It goes by the erasures and the catalogue of the moment when it was made, so do not keep it.
pub struct AppHistory {
    history: History,
    pub view: Arc<AppView>,
    catalogue: Arc<Catalogue>,
}

impl History {
    pub fn new(store: Store, registry: Arc<Registry>, topology: Arc<Topology>) -> Self {
        Self { store, registry, topology }
    }

    /// `None` if there is no such app.
    pub async fn of_app(&self, app_id: &str) -> Result<Option<AppHistory>, StoreError> {
        match self.registry.current(app_id).await? {
            Some(view) => self.of_view(view).await.map(Some),
            None => Ok(None),
        }
    }

    /// `view` must be current.
    pub async fn of_view(&self, view: Arc<AppView>) -> Result<AppHistory, StoreError> {
        Ok(AppHistory { history: self.clone(), view, catalogue: self.registry.catalogue().await? })
    }
}

impl AppHistory {
    fn store(&self) -> &Store {
        &self.history.store
    }

    fn app_id(&self) -> &str {
        &self.view.app.id
    }

    pub fn is_erased(&self, event_id: &str) -> bool {
        self.view.erasures.covers(event_id)
    }
}
