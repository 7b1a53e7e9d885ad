//! What has happened: events, deliveries and dead letters. Internal to Hookladder.
//!
//! Redis and the broker can still hold a payload that has been erased since, or a field that the catalogue now redacts.
//! Whatever this crate hands out is without those, and so fit to show or to send. Nothing else reads history.
//!
//! With a database, lists come from that alone. One event or delivery is looked for in both stores, as Redis has it first.

#![doc(hidden)]

pub mod all_apps;
pub mod archive;
mod criteria;
mod deliveries;
pub mod ending;
mod erasure;
pub mod erasure_jobs;
mod events;
mod long;
pub mod replay;
pub mod search;

use std::sync::Arc;

use hookladder_apps::registry::{AppView, Registry};
use hookladder_database::record::AppIdentity;
use hookladder_database::{Database, Selection};
use hookladder_model::event_type::Catalogue;
use hookladder_queues::topology::Topology;
use hookladder_settings::Settings;
pub use hookladder_store::history::{Attempts, HistoryPage};
pub use hookladder_store::log::{Direction, LogPage, Logged, PageSize};
use hookladder_store::{Store, StoreError};

pub use criteria::Criteria;
pub use erasure::Noted;
pub use events::QueuedEvent;
pub use long::LongHistory;

#[derive(Clone)]
pub struct History {
    store: Store,
    long: Option<Arc<LongHistory>>,
    registry: Arc<Registry>,
    topology: Arc<Topology>,
    settings: Arc<Settings>,
}

/// One app's history. It goes by the erasures and the catalogue of the moment when it was made, so do not keep it.
pub struct AppHistory {
    history: History,
    pub view: Arc<AppView>,
    catalogue: Arc<Catalogue>,
}

impl History {
    pub fn new(
        store: Store,
        long: Option<Arc<LongHistory>>,
        registry: Arc<Registry>,
        topology: Arc<Topology>,
        settings: Arc<Settings>,
    ) -> Self {
        Self { store, long, registry, topology, settings }
    }

    /// `None` without `database_url`.
    pub fn long(&self) -> Option<&Arc<LongHistory>> {
        self.long.as_ref()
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

    fn database(&self) -> Option<&Database> {
        self.history.long().map(|long| &long.database)
    }

    fn name(&self) -> AppIdentity {
        (&self.view.app).into()
    }

    /// All that the database may hand out of this app.
    fn selection(&self) -> Selection<'static> {
        Selection { app: Some(self.name()), since: Some(self.view.app.kept_since()), ..Selection::default() }
    }

    pub fn is_erased(&self, event_id: &str) -> bool {
        self.view.erasures.covers(event_id)
    }
}
