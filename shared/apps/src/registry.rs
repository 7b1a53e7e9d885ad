//! This node's cache of apps and of the catalogue.
//!
//! A change counts on every node from the moment that the API answers it. Two rules make it so:
//!
//! 1. A node uses a cached app only if it has checked the app's version in Redis within [`MAX_CACHE_AGE`].
//! 2. After a change, the API waits for that long before it answers.
//!
//! Every claim returns the version, so a busy dispatcher needs no extra call for the check.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_egress::endpoint::{Endpoint, Unusable};
use hookladder_model::app::App;
use hookladder_model::erasures::Erasures;
use hookladder_model::event_type::{Catalogue, Entry};
use hookladder_model::webhook::Webhook;
use hookladder_runtime::link::Link;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_runtime::throttle::Throttle;
use hookladder_runtime::{lock, shares};
use hookladder_shared::ids;
use hookladder_shared::time::{HOUR, Millis};
use hookladder_store::apps::Snapshot;
use hookladder_store::catalogue::StoredType;
use hookladder_store::{Store, StoreError};

use crate::config_file;
use hookladder_audit::AuditTrail;
use hookladder_settings::Settings;

pub const MAX_CACHE_AGE: Duration = Duration::from_millis(100);

/// The cache's size, in records of a usual size. A larger record counts for as many as it is long.
const CAPACITY: u64 = 200_000;
const USUAL_RECORD_BYTES: usize = 512;

/// A webhook, ready to be sent to.
pub struct Target {
    pub webhook: Webhook,
    /// Or why this node cannot send to it.
    pub endpoint: Result<Arc<Endpoint>, Unusable>,
}

/// An app and its webhooks, as this node has cached them.
pub struct AppView {
    pub version: String,
    pub app: App,
    /// Oldest first.
    pub targets: Vec<Target>,
    pub has_ordered_webhook: bool,
    pub erasures: Erasures,
    /// When an earlier app with this id was deleted.
    pub predecessor_deleted_at: Option<Millis>,
    /// The size of its records in Redis.
    pub bytes: usize,
    by_id: HashMap<String, usize>,
    checked_at: Mutex<Instant>,
}

impl AppView {
    pub fn target(&self, webhook_id: &str) -> Option<&Target> {
        self.targets.get(*self.by_id.get(webhook_id)?)
    }

    /// Whether the app that was created at `app_epoch` has been deleted, and this is a later one with its id.
    pub fn has_replaced(&self, app_epoch: Millis) -> bool {
        self.app.created_at != app_epoch && self.predecessor_deleted_at.is_some_and(|at| at >= app_epoch)
    }

    pub fn is_current(&self) -> bool {
        lock(&self.checked_at).elapsed() < MAX_CACHE_AGE
    }

    /// Notes that Redis held this version when asked at `asked_at`.
    pub fn confirm(&self, asked_at: Instant) {
        let mut checked_at = lock(&self.checked_at);
        *checked_at = asked_at.max(*checked_at);
    }
}

#[derive(Clone)]
struct CatalogueView {
    version: String,
    catalogue: Arc<Catalogue>,
    /// Its stored entries by the digests of their records, so that a change to one type loads only that.
    by_digest: Arc<HashMap<String, Arc<Entry>>>,
    checked_at: Instant,
}

pub struct Registry {
    store: Store,
    settings: Arc<Settings>,
    audit: AuditTrail,
    apps: moka::sync::Cache<String, Arc<AppView>>,
    /// Callers that want the same app share one trip to Redis.
    loading: FairSemaphore,
    catalogue: Mutex<Option<CatalogueView>>,
    loading_catalogue: tokio::sync::Mutex<()>,
}

impl Registry {
    pub fn new(store: Store, settings: Arc<Settings>, audit: AuditTrail) -> Self {
        let weigh = |_: &String, view: &Arc<AppView>| {
            u32::try_from(view.bytes.div_ceil(USUAL_RECORD_BYTES)).unwrap_or(u32::MAX)
        };
        Self {
            audit,
            store,
            settings,
            apps: moka::sync::Cache::builder()
                .max_capacity(CAPACITY)
                .weigher(weigh)
                .time_to_idle(HOUR)
                .build(),
            loading: FairSemaphore::new(tokio::sync::Semaphore::MAX_PERMITS, 1),
            catalogue: Mutex::new(None),
            loading_catalogue: tokio::sync::Mutex::new(()),
        }
    }

    /// The app as last seen, however long ago. A claim has to confirm it.
    pub fn cached(&self, app_id: &str) -> Option<Arc<AppView>> {
        self.apps.get(app_id)
    }

    /// The app, with every change that the API has answered.
    pub async fn current(&self, app_id: &str) -> Result<Option<Arc<AppView>>, StoreError> {
        match self.cached(app_id).filter(|view| view.is_current()) {
            Some(view) => Ok(Some(view)),
            None => Box::pin(self.reload(app_id)).await,
        }
    }

    /// Whether the payload of the app's event with this id has been erased.
    pub async fn is_erased(&self, app_id: &str, event_id: &str) -> Result<bool, StoreError> {
        Ok(self.current(app_id).await?.is_some_and(|view| view.erasures.covers(event_id)))
    }

    /// The app as Redis has it now.
    pub async fn reload(&self, app_id: &str) -> Result<Option<Arc<AppView>>, StoreError> {
        if !ids::is_app_id(app_id) {
            return Ok(None);
        }
        let wanted_at = Instant::now();
        let _turn = self.loading.acquire(app_id, 1).await;
        let asked_at = Instant::now();
        if let Some(view) = self.cached(app_id) {
            if *lock(&view.checked_at) >= wanted_at {
                return Ok(Some(view));
            }
            let is_unchanged = match self.store.apps().version(app_id).await {
                // Every delivery reads the system app, and nobody can change it now.
                Err(StoreError::ShardDown) if app_id == ids::SYSTEM_APP => true,
                version => version?.as_ref() == Some(&view.version),
            };
            if is_unchanged {
                view.confirm(asked_at);
                return Ok(Some(view));
            }
            self.apps.invalidate(app_id);
        }
        let mut snapshot = self.store.apps().snapshot(app_id).await?;
        // Another node may have deleted an app that only this node's config file defines.
        if snapshot.is_none() && config_file::apply(&self.store, &self.settings, &self.audit, app_id).await? {
            snapshot = self.store.apps().snapshot(app_id).await?;
        }
        let Some(snapshot) = snapshot else { return Ok(None) };
        let deleted_at = self.store.tombstones().app_deleted_at(app_id).await?;
        let view = Arc::new(shares::compute(snapshot.bytes, || self.prepare(snapshot, deleted_at, asked_at)));
        self.apps.insert(app_id.to_owned(), view.clone());
        Ok(Some(view))
    }

    fn prepare(
        &self,
        snapshot: Snapshot,
        predecessor_deleted_at: Option<Millis>,
        checked_at: Instant,
    ) -> AppView {
        static UNUSABLE: Throttle = Throttle::new(5);
        let Snapshot { version, app, webhooks, erasures, bytes } = snapshot;
        let by_id = webhooks.iter().map(|webhook| webhook.id.clone()).zip(0..).collect();
        let target = |webhook: Webhook| {
            let endpoint = Endpoint::new(&app, &webhook, self.settings.rules()).map(Arc::new);
            if let Err(cause) = &endpoint
                && UNUSABLE.allows()
            {
                tracing::error!(
                    app_id = app.id,
                    webhook_id = webhook.id,
                    %cause,
                    "a webhook is unusable; its deliveries wait"
                );
            }
            Target { webhook, endpoint }
        };
        let has_ordered_webhook = webhooks.iter().any(|webhook| webhook.ordered);
        let targets = webhooks.into_iter().map(target).collect();
        AppView {
            version,
            app,
            targets,
            has_ordered_webhook,
            erasures,
            predecessor_deleted_at,
            bytes,
            by_id,
            checked_at: Mutex::new(checked_at),
        }
    }

    /// The catalogue, with every change that the API has answered.
    pub async fn catalogue(&self) -> Result<Arc<Catalogue>, StoreError> {
        let wanted_at = Instant::now();
        match self.catalogue_for(wanted_at) {
            Some(catalogue) => Ok(catalogue),
            None => Box::pin(self.check_catalogue(wanted_at)).await,
        }
    }

    /// Checks the catalogue and the system app, which every delivery reads, unless that has just been done. Beside
    /// a claim, this saves two trips to Redis later. If it fails, they are checked when they are needed.
    pub async fn refresh_shared(&self) {
        let _ = tokio::join!(self.catalogue(), self.current(ids::SYSTEM_APP));
    }

    fn catalogue_for(&self, wanted_at: Instant) -> Option<Arc<Catalogue>> {
        let view = lock(&self.catalogue);
        view.as_ref()
            .filter(|view| view.checked_at + MAX_CACHE_AGE > wanted_at)
            .map(|view| view.catalogue.clone())
    }

    async fn check_catalogue(&self, wanted_at: Instant) -> Result<Arc<Catalogue>, StoreError> {
        let _turn = self.loading_catalogue.lock().await;
        if let Some(catalogue) = self.catalogue_for(wanted_at) {
            return Ok(catalogue);
        }
        let (checked_at, known) = (Instant::now(), lock(&self.catalogue).clone());
        let view = match (self.store.catalogue().version().await, known) {
            (Ok(version), Some(known)) if known.version == version => CatalogueView { checked_at, ..known },
            (Ok(version), known) => self.load_catalogue(version, known, checked_at).await?,
            // Nobody can change it now, so the apps on other primaries go on.
            (Err(StoreError::ShardDown), Some(known)) => CatalogueView { checked_at, ..known },
            (Err(error), _) => return Err(error),
        };
        Ok(lock(&self.catalogue).insert(view).catalogue.clone())
    }

    async fn load_catalogue(
        &self,
        version: String,
        before: Option<CatalogueView>,
        checked_at: Instant,
    ) -> Result<CatalogueView, StoreError> {
        let (known, mut by_digest) = (before.map(|view| view.by_digest).unwrap_or_default(), HashMap::new());
        let mut catalogue = Catalogue {
            is_strict: self.settings.strict_event_types,
            entries: self.settings.fixed.event_types.clone(),
            unreadable: Vec::new(),
        };
        let stored = self.store.catalogue().event_types(known.keys().map(String::as_str).collect()).await?;
        for StoredType { name, digest, record } in stored {
            let entry = known.get(&digest).cloned().or_else(|| record?.into_entry(false).ok().map(Arc::new));
            by_digest.extend(entry.clone().map(|entry| (digest, entry)));
            match entry {
                _ if catalogue.entries.contains_key(&name) => {}
                Some(entry) => drop(catalogue.entries.insert(name, entry)),
                None => {
                    tracing::error!(
                        event_type = name,
                        "an entry of the catalogue is unreadable; its events are refused"
                    );
                    catalogue.unreadable.push(name);
                }
            }
        }
        Ok(CatalogueView {
            version,
            catalogue: Arc::new(catalogue),
            by_digest: Arc::new(by_digest),
            checked_at,
        })
    }

    /// Brings Redis in line with the config file, and creates the system app.
    pub async fn apply_fixed(&self, link: &Link) {
        for app_id in self.settings.fixed.apps.keys().map(String::as_str).chain([ids::SYSTEM_APP]) {
            let apply = || async {
                config_file::apply(&self.store, &self.settings, &self.audit, app_id).await.inspect_err(
                    |error| {
                        if let StoreError::Unreadable(_) = error {
                            link.down(error);
                        }
                    },
                )
            };
            retry_forever(apply).await;
        }
        if self.settings.fixed.is_from_file {
            retry_forever(|| config_file::release_removed_apps(&self.store, &self.settings, &self.audit))
                .await;
        }
    }
}
