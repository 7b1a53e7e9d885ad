//! Whether this process can do its work.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_runtime::link::Link;
use hookladder_runtime::lock;

/// The connections that the running roles need.
#[derive(Default)]
pub struct Health {
    links: Mutex<Vec<Arc<Link>>>,
}

impl Health {
    pub fn link(&self, service: &'static str, purpose: impl Into<String>) -> Arc<Link> {
        let link = Link::new(service, purpose);
        lock(&self.links).push(link.clone());
        link
    }

    /// Waits until every connection is up.
    pub async fn ready(&self) {
        while self.services().values().any(|up| !up) {
            tokio::time::sleep(QUICK_POLL).await;
        }
    }

    /// For each service, whether all connections to it are up.
    pub fn services(&self) -> BTreeMap<&'static str, bool> {
        let mut services = BTreeMap::new();
        for link in lock(&self.links).iter() {
            *services.entry(link.service).or_insert(true) &= link.is_up();
        }
        services
    }
}
