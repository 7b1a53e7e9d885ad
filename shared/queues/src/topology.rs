//! Declares the exchanges and queues.
//!
//! Redeclaring a queue with other arguments is an error, so these arguments are a stored format.
//! None of them depends on RabbitMQ's version, and one that depends on a setting is in the queue's name.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::BrokerError;
use hookladder_amqp::names::{IntakeQueue, Namespace};
use hookladder_amqp::probe::{depth, exchange_exists};
use hookladder_amqp::publisher::Declare;
use hookladder_model::message::ARCHIVE_DAYS;
use hookladder_shared::time;
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, Connection, ExchangeKind};
use tokio::sync::{Mutex, watch};

use crate::rungs::Rungs;

/// How often an event may go back to the intake queue before it is quarantined.
pub const INTAKE_DELIVERY_LIMIT: u32 = 10;

/// RabbitMQ 4 drops a message after 20 returns by default, and 3.x has no way to say "never".
const NO_DELIVERY_LIMIT: i64 = 1_000_000_000;

pub const ARCHIVE_SEGMENT_BYTES: usize = 32 << 20;

/// Creating a dozen quorum queues on a busy cluster takes longer than other requests.
const DECLARE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Topology {
    pub namespace: Namespace,
    pub rungs: Rungs,
    shards: usize,
    /// The limit of the history queue. Without a database there is none.
    history_bytes: Option<usize>,
    /// Those that are known to exist. There are more shared ones than `shards` once that has been lowered.
    intake_queues: watch::Sender<BTreeSet<IntakeQueue>>,
    /// Held while declaring, as RabbitMQ copes badly with two declarations of one new queue at the same
    /// time. The value says whether this node has declared everything once already.
    declaring: Mutex<bool>,
}

fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}

fn table(entries: impl IntoIterator<Item = (&'static str, AMQPValue)>) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in entries {
        table.insert(name.into(), value);
    }
    table
}

fn quorum(delivery_limit: i64) -> Vec<(&'static str, AMQPValue)> {
    vec![("x-queue-type", text("quorum")), ("x-delivery-limit", delivery_limit.into())]
}

/// Keeps a message until the next queue has confirmed it. `reject-publish` is part of that:
/// under the default overflow, RabbitMQ silently falls back to at-most-once.
fn forwarding_to(exchange: &str) -> Vec<(&'static str, AMQPValue)> {
    vec![
        ("x-dead-letter-exchange", text(exchange)),
        ("x-dead-letter-strategy", text("at-least-once")),
        ("x-overflow", text("reject-publish")),
    ]
}

async fn queue(
    channel: &Channel,
    name: ShortString,
    arguments: Vec<(&'static str, AMQPValue)>,
) -> lapin::Result<()> {
    channel.queue_declare(name, QueueDeclareOptions::durable(), table(arguments)).await.map(drop)
}

pub(crate) async fn declare_backlog(channel: &Channel, name: ShortString) -> lapin::Result<lapin::Queue> {
    channel.queue_declare(name, QueueDeclareOptions::durable(), table(quorum(NO_DELIVERY_LIMIT))).await
}

/// The exchange passes what it cannot route to `alternate`.
async fn exchange(
    channel: &Channel,
    name: ShortString,
    kind: ExchangeKind,
    alternate: Option<ShortString>,
) -> lapin::Result<()> {
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    let arguments = table(alternate.map(|alternate| ("alternate-exchange", text(alternate.as_str()))));
    channel.exchange_declare(name, kind, durable, arguments).await
}

pub(crate) async fn bind(
    channel: &Channel,
    queue: ShortString,
    to: ShortString,
    key: &str,
) -> lapin::Result<()> {
    channel.queue_bind(queue, to, key.into(), Default::default(), FieldTable::default()).await
}

pub(crate) async fn unbind(
    channel: &Channel,
    queue: ShortString,
    from: ShortString,
    key: &str,
) -> lapin::Result<()> {
    channel.queue_unbind(queue, from, key.into(), FieldTable::default()).await
}

impl Topology {
    pub fn new(namespace: Namespace, rungs: Rungs, shards: usize, history_bytes: Option<usize>) -> Arc<Self> {
        let intake_queues = (0..shards).map(IntakeQueue::Shared).chain([IntakeQueue::Lane(0)]);
        Arc::new(Self {
            namespace,
            rungs,
            shards,
            history_bytes,
            intake_queues: watch::Sender::new(intake_queues.collect()),
            declaring: Mutex::new(false),
        })
    }

    pub fn intake_queues(&self) -> watch::Receiver<BTreeSet<IntakeQueue>> {
        self.intake_queues.subscribe()
    }

    /// These queues are in use, so any of them may hold events.
    pub fn learn_of(&self, queues: impl IntoIterator<Item = IntakeQueue>) {
        self.intake_queues.send_if_modified(|known| {
            let before = known.len();
            known.extend(queues);
            known.len() > before
        });
    }

    /// Every queue but those of dead letters, the backlogs and the journal.
    pub fn queues(&self) -> Vec<ShortString> {
        let names = &self.namespace;
        let intake = Vec::from_iter(self.intake_queues.borrow().iter().map(|queue| names.intake(*queue)));
        let rungs = self.rungs.all().iter().map(|ttl| names.rung(*ttl));
        intake
            .into_iter()
            .chain([names.retries(), names.due()])
            .chain(rungs)
            .chain([names.quarantine()])
            .chain(self.history_bytes.map(|bytes| names.history(bytes)))
            .collect()
    }

    pub fn exchanges(&self) -> Vec<ShortString> {
        let names = &self.namespace;
        let routes = [names.events(), names.ordered_routes(), names.lane_routes(), names.shared_route()];
        let others = [names.dead(), names.quarantine(), names.lane_quarantine()];
        routes.into_iter().chain(others).chain((self.shards > 1).then(|| names.shards())).collect()
    }

    /// A queue's name without the namespace, such as `delay.5m`.
    pub fn short_name<'a>(&self, queue: &'a str) -> &'a str {
        queue.strip_prefix(&format!("{}.", self.namespace)).unwrap_or(queue)
    }

    pub fn declarer(self: &Arc<Self>) -> Declare {
        let topology = self.clone();
        Arc::new(move |connection| {
            let topology = topology.clone();
            Box::pin(async move { topology.declare(connection).await })
        })
    }

    pub async fn has_been_declared(&self) -> bool {
        *self.declaring.lock().await
    }

    pub async fn declare(&self, connection: &Connection) -> Result<(), BrokerError> {
        let mut has_declared = self.declaring.lock().await;
        let declared =
            tokio::time::timeout(DECLARE_TIMEOUT, self.declare_all(connection, *has_declared)).await;
        declared.map_err(|_| BrokerError::Timeout)??;
        *has_declared = true;
        Ok(())
    }

    /// Targets come before what forwards to them: RabbitMQ looks for a missing target again only
    /// after three minutes.
    async fn declare_all(&self, connection: &Connection, has_declared: bool) -> lapin::Result<()> {
        let (names, channel) = (&self.namespace, &connection.create_channel().await?);
        for name in
            [names.journal(), names.retries(), names.due(), names.recent_dead_letters(), names.quarantine()]
        {
            queue(channel, name, quorum(NO_DELIVERY_LIMIT)).await?;
        }
        for name in [names.quarantine(), names.lane_quarantine()] {
            exchange(channel, name.clone(), ExchangeKind::Fanout, None).await?;
            bind(channel, names.quarantine(), name, "").await?;
        }
        if let Some(bytes) = self.history_bytes {
            let limit = vec![
                ("x-max-length-bytes", AMQPValue::LongLongInt(bytes as i64)),
                ("x-overflow", text("reject-publish")),
                ("x-single-active-consumer", true.into()),
            ];
            queue(channel, names.history(bytes), [quorum(NO_DELIVERY_LIMIT), limit].concat()).await?;
        }
        let stream = vec![
            ("x-queue-type", text("stream")),
            ("x-max-age", text(&format!("{ARCHIVE_DAYS}D"))),
            // Old entries go a segment at a time, so small segments keep the age limit honest.
            ("x-stream-max-segment-size-bytes", AMQPValue::LongLongInt(ARCHIVE_SEGMENT_BYTES as i64)),
        ];
        queue(channel, names.archive(), stream).await?;
        exchange(channel, names.dead(), ExchangeKind::Topic, None).await?;

        for ttl in self.rungs.all() {
            let expiry = vec![
                ("x-message-ttl", time::millis(*ttl).into()),
                ("x-dead-letter-routing-key", text(names.due().as_str())),
            ];
            let arguments = [quorum(NO_DELIVERY_LIMIT), forwarding_to(""), expiry].concat();
            queue(channel, names.rung(*ttl), arguments).await?;
        }
        let intake_queues = self.intake_queues.borrow().clone();
        for intake_queue in intake_queues {
            self.declare_intake_queue(channel, intake_queue).await?;
        }
        self.declare_shared_route(connection, channel).await?;
        exchange(channel, names.lane_routes(), ExchangeKind::Direct, Some(names.shared_route())).await?;
        exchange(channel, names.ordered_routes(), ExchangeKind::Direct, Some(names.lane_routes())).await?;
        exchange(channel, names.events(), ExchangeKind::Topic, None).await?;
        let (all, none) = ("#".into(), FieldTable::default());
        channel.exchange_bind(names.ordered_routes(), names.events(), all, Default::default(), none).await?;
        // Only a node that is starting does this, so that in a rolling restart the newest setting wins.
        if !has_declared {
            self.remove_retired_bindings(channel).await?;
            self.unbind_extra_shards(connection, channel).await?;
        }
        Ok(())
    }

    pub(crate) async fn declare_intake_queue(
        &self,
        channel: &Channel,
        intake_queue: IntakeQueue,
    ) -> lapin::Result<()> {
        let names = &self.namespace;
        if intake_queue.is_on_demand() {
            exchange(channel, names.on_demand_marker(), ExchangeKind::Fanout, None).await?;
        }
        let with_quarantine =
            |name: ShortString| [quorum(INTAKE_DELIVERY_LIMIT.into()), forwarding_to(name.as_str())].concat();
        let arguments = match intake_queue {
            IntakeQueue::Shared(_) | IntakeQueue::Parked => with_quarantine(names.quarantine()),
            IntakeQueue::Lane(_) => with_quarantine(names.lane_quarantine()),
            // It has no quarantine, as an event that went there would lose its turn.
            IntakeQueue::Ordered(_) => {
                [quorum(NO_DELIVERY_LIMIT), vec![("x-single-active-consumer", true.into())]].concat()
            }
        };
        queue(channel, names.intake(intake_queue), arguments).await?;
        if intake_queue == IntakeQueue::Parked {
            exchange(channel, names.parked_route(), ExchangeKind::Fanout, None).await?;
            bind(channel, names.intake(intake_queue), names.parked_route(), "").await?;
        }
        Ok(())
    }

    /// Nodes with different `shards` may run this in any interleaving, and the shared route never leads
    /// nowhere: the direct binding goes only after the hash exchange is bound, which is then never unbound, and
    /// the first queue stays bound to it.
    async fn declare_shared_route(&self, connection: &Connection, channel: &Channel) -> lapin::Result<()> {
        let names = &self.namespace;
        let shard = |number| names.intake(IntakeQueue::Shared(number));
        exchange(channel, names.shared_route(), ExchangeKind::Fanout, None).await?;
        if self.shards == 1 && !exchange_exists(connection, names.shards()).await? {
            return bind(channel, shard(0), names.shared_route(), "").await;
        }
        exchange(channel, names.shards(), ExchangeKind::Custom("x-consistent-hash".into()), None).await?;
        for number in 0..self.shards {
            bind(channel, shard(number), names.shards(), "1").await?;
        }
        let none = FieldTable::default();
        channel
            .exchange_bind(names.shards(), names.shared_route(), "".into(), Default::default(), none)
            .await?;
        unbind(channel, shard(0), names.shared_route(), "").await
    }

    /// Earlier versions have left bindings in the broker by which a message would now reach two queues.
    async fn remove_retired_bindings(&self, channel: &Channel) -> lapin::Result<()> {
        let names = &self.namespace;
        let [_, bundle_quarantine] = names.retired_queues();
        unbind(channel, bundle_quarantine, names.lane_quarantine(), "").await?;
        unbind(channel, names.intake(IntakeQueue::Shared(0)), names.events(), "#").await?;
        let (all, none) = ("#".into(), FieldTable::default());
        channel.exchange_unbind(names.shards(), names.events(), all, Default::default(), none).await
    }

    /// Stops routing to the shared queues beyond `shards`. They are still read.
    async fn unbind_extra_shards(&self, connection: &Connection, channel: &Channel) -> lapin::Result<()> {
        let (names, probe) = (&self.namespace, connection.create_channel().await?);
        for queue in (self.shards..).map(IntakeQueue::Shared) {
            if depth(&probe, names.intake(queue)).await?.is_none() {
                break;
            }
            unbind(channel, names.intake(queue), names.shards(), "1").await?;
            self.learn_of([queue]);
        }
        Ok(())
    }
}
