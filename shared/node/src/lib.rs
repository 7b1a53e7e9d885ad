//! What the roles of one process share: this wires the other crates together, and runs the chores that every node has.
//! Internal to Hookladder.

#![doc(hidden)]

mod queue_watch;
pub mod stalls;
pub mod startup;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use hookladder_amqp::Broker;
use hookladder_amqp::publisher::Publisher;
use hookladder_apps::registry::Registry;
use hookladder_apps::routing::Routing;
use hookladder_audit::AuditTrail;
use hookladder_database::{Database, DatabaseError, Recorder};
use hookladder_egress::Sender;
use hookladder_egress::template::Renderer;
use hookladder_history::History;
use hookladder_history::LongHistory;
use hookladder_history::archive::Archive;
use hookladder_journal::{Journal, JournalQueue};
use hookladder_queues::consumer::Consumer;
use hookladder_queues::prefetch::{ByteBudget, Unfinished};
use hookladder_queues::routes::Routes;
use hookladder_queues::topology::Topology;
use hookladder_runtime::chores::Chores;
use hookladder_schemas::SchemaChecker;
use hookladder_store::Store;
use hookladder_store::address::RedisAddress;
use hookladder_store::connection::Redis;
use hookladder_telemetry::health::Health;
use hookladder_telemetry::metrics::METRICS;
use lapin::types::ShortString;
use stalls::Stalls;

use hookladder_settings::Settings;

/// The settings that every role needs.
pub const REQUIRED: [&str; 3] = ["amqp_url", "redis_url", "encryption_key"];

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("HOOKLADDER_AMQP_URL and HOOKLADDER_REDIS_URL are required")]
    NoServiceUrls,
    #[error(transparent)]
    Sender(#[from] hookladder_egress::SetupError),
    #[error("PostgreSQL: {0}")]
    Database(#[from] DatabaseError),
}

pub struct Node {
    pub settings: Arc<Settings>,
    pub broker: Broker,
    pub topology: Arc<Topology>,
    pub routes: Arc<Routes>,
    pub routing: Routing,
    pub redis_address: RedisAddress,
    pub store: Store,
    pub journal: Arc<Journal>,
    pub audit: AuditTrail,
    pub registry: Arc<Registry>,
    pub history: History,
    pub sender: Sender,
    pub renderer: Renderer,
    pub schemas: SchemaChecker,
    pub health: Health,
    pub stalls: Stalls,
    pub chores: Chores,
    /// When the depths of all queues were last sampled, or 0.
    pub queues_counted_at: AtomicI64,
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
        let history_bytes = settings.database_url.as_ref().map(|_| settings.history_queue_bytes);
        let topology =
            Topology::new(settings.namespace.clone(), settings.rungs(), settings.shards, history_bytes);
        let journal_link = health.link("rabbitmq", "journal publisher");
        let journal_queue = Arc::new(JournalQueue::new(broker.clone(), topology.clone(), journal_link));
        let store = Store::new(
            Redis::start(redis_address.clone(), probe_key, health.link("redis", "state")),
            settings.store_options(),
            hookladder_journal::appender(journal_queue.clone(), settings.clone()),
        );
        let routes = Arc::new(Routes::new(broker.clone(), topology.clone()));
        let long_history = match &settings.database_url {
            Some(address) => {
                // It declares nothing, or a full queue's every refusal would have it declare all queues again.
                let publisher =
                    Publisher::start(broker.clone(), health.link("rabbitmq", "history publisher"), None);
                let recorder = Recorder::start(
                    broker.clone(),
                    publisher,
                    settings.namespace.history(settings.history_queue_bytes),
                    store.clone(),
                );
                Some(Arc::new(LongHistory {
                    database: Database::new(address, settings.database_options())?,
                    recorder,
                }))
            }
            None => None,
        };
        let audit = AuditTrail::new(
            store.clone(),
            long_history.as_ref().map(|it| it.recorder.clone()),
            settings.clone(),
        );
        let registry = Arc::new(Registry::new(store.clone(), settings.clone(), audit.clone()));
        Ok(Arc::new(Self {
            routing: Routing {
                routes: routes.clone(),
                topology: topology.clone(),
                store: store.clone(),
                registry: registry.clone(),
            },
            history: History::new(
                store.clone(),
                long_history,
                registry.clone(),
                topology.clone(),
                settings.clone(),
            ),
            routes,
            broker,
            topology,
            sender: Sender::new(settings.sender_options())?,
            renderer: Renderer::default(),
            schemas: SchemaChecker::default(),
            journal: Arc::new(Journal::new(journal_queue, store.clone(), settings.clone())),
            audit,
            registry,
            redis_address,
            store,
            settings,
            health,
            stalls: Stalls::default(),
            chores: Chores::default(),
            queues_counted_at: 0.into(),
        }))
    }

    /// A publisher on a connection of its own, so that one role's backlog is not another's.
    pub fn publisher(&self, role: &str) -> Publisher {
        let link = self.health.link("rabbitmq", format!("{role} publisher"));
        Publisher::start(self.broker.clone(), link, Some(self.topology.declarer()))
    }

    /// How many messages were ready in the queue a few seconds ago.
    pub fn depth_gauge(&self, queue: &ShortString) -> prometheus::IntGauge {
        METRICS.queue_depth.with_label_values(&[self.topology.short_name(queue.as_str())])
    }

    pub fn archive(&self, publisher: Publisher) -> Archive {
        Archive::new(self.history.clone(), self.broker.clone(), publisher)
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
