//! The settings, and what the roles of one process share: its connections, its cache of apps, and the
//! archive of dead letters. Internal to Hookladder.
#![doc(hidden)]

pub mod archive;
pub mod audit;
pub mod doctor;
pub mod fences;
mod fixed;
pub mod journal;
pub mod registry;
mod routing;
pub mod schemas;
pub mod settings;
pub mod stalls;
pub mod startup;
pub mod system;
mod watch;

use std::sync::Arc;

use audit::AuditTrail;
use hookladder_amqp::Broker;
use hookladder_amqp::publisher::Publisher;
use hookladder_egress::Sender;
use hookladder_egress::template::Renderer;
use hookladder_queues::consumer::Consumer;
use hookladder_queues::journal::JournalQueue;
use hookladder_queues::prefetch::{ByteBudget, Unfinished};
use hookladder_queues::routes::Routes;
use hookladder_queues::topology::Topology;
use hookladder_store::Store;
use hookladder_store::address::RedisAddress;
use hookladder_store::connection::Redis;
use hookladder_telemetry::health::Health;
use journal::Journal;
use lapin::types::ShortString;
use registry::Registry;
use schemas::SchemaChecker;
use stalls::Stalls;

use crate::settings::Settings;

/// The settings that every role needs.
pub const REQUIRED: [&str; 3] = ["amqp_url", "redis_url", "encryption_key"];

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("HOOKLADDER_AMQP_URL and HOOKLADDER_REDIS_URL are required")]
    NoServiceUrls,
    #[error(transparent)]
    Sender(#[from] hookladder_egress::SetupError),
}

/// RabbitMQ or Redis has failed. The connection has logged why.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error(transparent)]
    Broker(#[from] hookladder_amqp::BrokerError),
    #[error(transparent)]
    Store(#[from] hookladder_store::StoreError),
}

pub struct Node {
    pub settings: Arc<Settings>,
    pub broker: Broker,
    pub topology: Arc<Topology>,
    pub routes: Routes,
    pub redis_address: RedisAddress,
    pub store: Store,
    pub journal: Journal,
    pub audit: AuditTrail,
    pub registry: Registry,
    pub sender: Sender,
    pub renderer: Renderer,
    pub schemas: SchemaChecker,
    pub health: Health,
    pub stalls: Stalls,
}

impl Node {
    /// Connections are made in the background, so the services need not be up yet.
    pub fn new(settings: Settings) -> Result<Arc<Self>, SetupError> {
        let settings = Arc::new(settings);
        let (Some(broker), Some(redis_address)) = (settings.amqp_url.clone(), settings.redis_url.clone())
        else {
            return Err(SetupError::NoServiceUrls);
        };
        let redis_address = redis_address.trusting(settings.service_ca_file.clone());
        let health = Health::default();
        let probe_key = format!("{}:probe", settings.namespace);
        let broker = broker.trusting(settings.service_ca_file.clone());
        let topology = Topology::new(settings.namespace.clone(), settings.rungs(), settings.shards);
        let journal_link = health.link("rabbitmq", "journal publisher");
        let journal_queue = Arc::new(JournalQueue::new(broker.clone(), topology.clone(), journal_link));
        let store = Store::new(
            Redis::start(redis_address.clone(), probe_key, health.link("redis", "state")),
            settings.store_options(),
            journal::appender(journal_queue.clone(), settings.clone()),
        );
        Ok(Arc::new(Self {
            routes: Routes::new(broker.clone(), topology.clone()),
            broker,
            topology,
            sender: Sender::new(settings.sender_options())?,
            renderer: Renderer::default(),
            schemas: SchemaChecker::default(),
            journal: Journal::new(journal_queue, store.clone(), settings.clone()),
            audit: AuditTrail::new(store.clone(), settings.clone()),
            registry: Registry::new(store.clone(), settings.clone()),
            redis_address,
            store,
            settings,
            health,
            stalls: Stalls::default(),
        }))
    }

    /// A publisher on a connection of its own, so that one role's backlog is not another's.
    pub fn publisher(&self, role: &str) -> Publisher {
        let link = self.health.link("rabbitmq", format!("{role} publisher"));
        Publisher::start(self.broker.clone(), link, Some(self.topology.declarer()))
    }

    pub fn consumer(
        &self,
        queue: ShortString,
        prefetch: usize,
        budget: Arc<ByteBudget>,
        publisher: Publisher,
    ) -> Consumer {
        let progress = self.stalls.watch(self.topology.short_name(queue.as_str()));
        Consumer {
            broker: self.broker.clone(),
            topology: self.topology.clone(),
            link: self.health.link("rabbitmq", format!("consumer of {queue}")),
            publisher,
            queue,
            prefetch: u16::try_from(prefetch).unwrap_or(u16::MAX),
            unfinished: Unfinished::new(budget, 0, Some(progress)),
        }
    }
}
