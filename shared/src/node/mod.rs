//! What the roles in one process share.

pub mod doctor;
mod fixed;
pub mod registry;
pub mod system;
mod watch;

use std::sync::Arc;

use lapin::types::ShortString;

use crate::broker::Broker;
use crate::broker::consumer::Consumer;
use crate::broker::publisher::Publisher;
use crate::broker::topology::Topology;
use crate::sender::Sender;
use crate::settings::Settings;
use crate::store::Store;
use crate::store::address::RedisAddress;
use crate::store::connection::Redis;
use crate::telemetry::health::Health;
use registry::Registry;

/// The settings that every role needs.
pub const REQUIRED: [&str; 3] = ["amqp_url", "redis_url", "encryption_key"];

pub struct Node {
    pub settings: Arc<Settings>,
    pub broker: Broker,
    pub topology: Arc<Topology>,
    pub redis_address: RedisAddress,
    pub store: Store,
    pub registry: Registry,
    pub sender: Sender,
    pub health: Health,
}

impl Node {
    /// Connections are made in the background, so the services need not be up yet.
    pub fn new(settings: Settings) -> Result<Arc<Self>, String> {
        let settings = Arc::new(settings);
        let (Some(broker), Some(redis_address)) = (settings.amqp_url.clone(), settings.redis_url.clone())
        else {
            return Err("HOOKLADDER_AMQP_URL and HOOKLADDER_REDIS_URL are required".into());
        };
        let redis_address = redis_address.trusting(settings.service_ca_file.clone());
        let health = Health::default();
        let probe_key = format!("{}:probe", settings.namespace);
        let store = Store::new(
            Redis::start(redis_address.clone(), probe_key, health.link("redis", "state")),
            settings.clone(),
        );
        Ok(Arc::new(Self {
            broker: broker.trusting(settings.service_ca_file.clone()),
            topology: Topology::new(settings.namespace.clone(), settings.rungs(), settings.shards),
            sender: Sender::new(&settings).map_err(|error| format!("cannot set up HTTP: {error}"))?,
            registry: Registry::new(store.clone(), settings.clone()),
            redis_address,
            store,
            settings,
            health,
        }))
    }

    /// Starts what every node does whatever its roles: applying the config file, warning of
    /// risks, and watching the queues. The node is not ready until the file is applied.
    pub fn start(self: &Arc<Self>) {
        let (node, link) = (self.clone(), self.health.link("redis", "config file"));
        tokio::spawn(async move {
            node.registry.apply_fixed(&link).await;
            link.up();
            doctor::warn_at_start(&node).await;
        });
        tokio::spawn(watch::run(self.clone()));
    }

    /// A publisher on a connection of its own, so that one role's backlog is not another's.
    pub fn publisher(&self, role: &str) -> Publisher {
        let link = self.health.link("rabbitmq", format!("{role} publisher"));
        Publisher::start(self.broker.clone(), link, Some(self.topology.declarer()))
    }

    pub fn consumer(&self, queue: ShortString, prefetch: usize, max_bytes: usize) -> Consumer {
        Consumer {
            broker: self.broker.clone(),
            topology: self.topology.clone(),
            link: self.health.link("rabbitmq", format!("consumer of {queue}")),
            queue,
            prefetch: u16::try_from(prefetch).unwrap_or(u16::MAX),
            max_bytes,
        }
    }
}
