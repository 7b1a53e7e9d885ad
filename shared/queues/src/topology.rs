//! Declares the exchanges and queues.
//!
//! Redeclaring a queue with other arguments is an error, so these arguments are a stored format.
//! None of them depends on a setting or on RabbitMQ's version.

use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::BrokerError;
use hookladder_amqp::names::Namespace;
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
    /// How many intake queues exist: more than `shards` once that has been lowered.
    intake_queues: watch::Sender<usize>,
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

/// Declares a backlog queue, and returns how many messages are ready in it.
pub(crate) async fn declare_backlog(channel: &Channel, name: ShortString) -> lapin::Result<u32> {
    let declared =
        channel.queue_declare(name, QueueDeclareOptions::durable(), table(quorum(NO_DELIVERY_LIMIT)));
    Ok(declared.await?.message_count())
}

async fn exchange(channel: &Channel, name: ShortString, kind: ExchangeKind) -> lapin::Result<()> {
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    channel.exchange_declare(name, kind, durable, FieldTable::default()).await
}

async fn bind(channel: &Channel, queue: ShortString, to: ShortString, key: &str) -> lapin::Result<()> {
    channel.queue_bind(queue, to, key.into(), Default::default(), FieldTable::default()).await
}

impl Topology {
    pub fn new(namespace: Namespace, rungs: Rungs, shards: usize) -> Arc<Self> {
        let intake_queues = watch::Sender::new(shards);
        Arc::new(Self { namespace, rungs, shards, intake_queues, declaring: Mutex::new(false) })
    }

    pub fn intake_queues(&self) -> watch::Receiver<usize> {
        self.intake_queues.subscribe()
    }

    /// Another node has used this many intake queues, so any of them may hold events.
    pub fn learn_of_intake_queues(&self, count: usize) {
        self.intake_queues.send_if_modified(|known| count > std::mem::replace(known, count.max(*known)));
    }

    /// Every queue but the archive and the backlogs.
    pub fn queues(&self) -> Vec<ShortString> {
        let names = &self.namespace;
        let intake = (0..*self.intake_queues.borrow()).map(|shard| names.intake(shard));
        let rungs = self.rungs.all().iter().map(|ttl| names.rung(*ttl));
        intake.chain([names.retries(), names.due()]).chain(rungs).chain([names.quarantine()]).collect()
    }

    pub fn is_intake(&self, queue: &ShortString) -> bool {
        (0..*self.intake_queues.borrow()).any(|shard| self.namespace.intake(shard) == *queue)
    }

    pub fn exchanges(&self) -> Vec<ShortString> {
        let names = &self.namespace;
        let shards = (self.shards > 1).then(|| names.shards());
        [names.events(), names.dead(), names.quarantine()].into_iter().chain(shards).collect()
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
        for name in [names.retries(), names.due(), names.quarantine()] {
            queue(channel, name, quorum(NO_DELIVERY_LIMIT)).await?;
        }
        exchange(channel, names.quarantine(), ExchangeKind::Fanout).await?;
        bind(channel, names.quarantine(), names.quarantine(), "").await?;

        let stream = vec![
            ("x-queue-type", text("stream")),
            ("x-max-age", text(&format!("{ARCHIVE_DAYS}D"))),
            // Old entries go a segment at a time, so small segments keep the age limit honest.
            ("x-stream-max-segment-size-bytes", AMQPValue::LongLongInt(ARCHIVE_SEGMENT_BYTES as i64)),
        ];
        queue(channel, names.archive(), stream).await?;
        exchange(channel, names.dead(), ExchangeKind::Topic).await?;

        for ttl in self.rungs.all() {
            let expiry = vec![
                ("x-message-ttl", time::millis(*ttl).into()),
                ("x-dead-letter-routing-key", text(names.due().as_str())),
            ];
            let arguments = [quorum(NO_DELIVERY_LIMIT), forwarding_to(""), expiry].concat();
            queue(channel, names.rung(*ttl), arguments).await?;
        }
        self.declare_intake(connection, channel, has_declared).await
    }

    /// Nodes with different `shards` may run this in any interleaving, and the events exchange
    /// never lacks a route: the direct binding goes only after the hash exchange is bound, which
    /// is then never unbound, and the first queue stays bound to it.
    async fn declare_intake(
        &self,
        connection: &Connection,
        channel: &Channel,
        has_declared: bool,
    ) -> lapin::Result<()> {
        let (names, known) = (&self.namespace, *self.intake_queues.borrow());
        for shard in 0..known {
            let quarantine = forwarding_to(names.quarantine().as_str());
            let arguments = [quorum(INTAKE_DELIVERY_LIMIT.into()), quarantine].concat();
            queue(channel, names.intake(shard), arguments).await?;
        }
        exchange(channel, names.events(), ExchangeKind::Topic).await?;
        if self.shards == 1 && !exchange_exists(connection, names.shards()).await? {
            return bind(channel, names.intake(0), names.events(), "#").await;
        }

        exchange(channel, names.shards(), ExchangeKind::Custom("x-consistent-hash".into())).await?;
        for shard in 0..self.shards {
            bind(channel, names.intake(shard), names.shards(), "1").await?;
        }
        let none = FieldTable::default;
        channel.exchange_bind(names.shards(), names.events(), "#".into(), Default::default(), none()).await?;
        channel.queue_unbind(names.intake(0), names.events(), "#".into(), none()).await?;

        // Unbind the queues beyond `shards`. Only a node that is starting does this, so that in a rolling
        // restart the newest setting wins.
        if has_declared {
            return Ok(());
        }
        let (probe, mut existing) = (connection.create_channel().await?, self.shards);
        while depth(&probe, names.intake(existing)).await?.is_some() {
            channel.queue_unbind(names.intake(existing), names.shards(), "1".into(), none()).await?;
            existing += 1;
        }
        self.learn_of_intake_queues(existing);
        Ok(())
    }
}
