//! Recovers the events that an intake queue gave up on.
//!
//! Most carry a property that broke the dispatchers' connections, or were only in hand during a
//! run of crashes. Each is published once more with fresh properties. One that comes back a second
//! time is itself the trouble, and becomes a dead letter. A bundle is taken apart, so that none of its events shares
//! the fate of another.
//!
//! It also empties the two queues in which version 0.2.0 kept bundles, for as long as they exist.

use std::sync::Arc;

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::lapin::types::ShortString;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{BrokerError, bundle};
use hookladder_model::message::DeadLetter;
use hookladder_node::Node;
use hookladder_queues::dead_letters;
use hookladder_queues::raw::{RawConnection, RawMessage};
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::progress::Progress;
use hookladder_runtime::throttle::Throttle;
use hookladder_telemetry::metrics::METRICS;

pub struct Quarantine {
    node: Arc<Node>,
    publisher: Publisher,
    progress: Arc<Progress>,
    /// Those that may still exist. Nodes of version 0.2.0 publish to them until they stop, so one look is not enough.
    retired_queues: Vec<ShortString>,
}

impl Chore for Quarantine {
    const SCHEDULE: Schedule = chores::QUARANTINE;

    async fn round(&mut self) -> RoundResult {
        let quarantine = self.node.topology.namespace.quarantine();
        let depth = self.node.depth_gauge(&quarantine);
        if depth.get() > 0 {
            self.empty(&quarantine, |message| successors(&self.node, message)).await?;
            depth.set(0);
        }
        for queue in self.retired_queues.clone() {
            match self.node.routes.depth(queue.clone()).await? {
                None => self.retired_queues.retain(|other| *other != queue),
                Some(0) => {}
                Some(_) => self.empty(&queue, |message| to_present_route(&self.node, message)).await?,
            }
        }
        Ok(())
    }
}

impl Quarantine {
    pub fn new(node: Arc<Node>, publisher: Publisher) -> Self {
        let names = &node.topology.namespace;
        let progress = node.stalls.watch(node.topology.short_name(names.quarantine().as_str()));
        Self { retired_queues: names.retired_queues().into(), node, publisher, progress }
    }

    /// Publishes what `replace` makes of each of the queue's messages, in its place.
    async fn empty(
        &self,
        queue: &ShortString,
        replace: impl Fn(RawMessage) -> Vec<Outgoing>,
    ) -> Result<(), BrokerError> {
        let mut raw = RawConnection::open(&self.node.broker).await?;
        while let Some(message) = raw.get(queue.clone()).await? {
            let tag = message.tag;
            // Giving up would return the message, and each return counts towards any delivery limit.
            self.publisher.publish_until_confirmed(replace(message)).await;
            raw.ack(tag).await?;
            self.progress.note_move();
        }
        Ok(())
    }
}

fn to_present_route(
    node: &Node,
    RawMessage { routing_key, properties, body, .. }: RawMessage,
) -> Vec<Outgoing> {
    let (envelope, names) =
        (Envelope { salvaged: true, ..Envelope::read(&properties) }, &node.topology.namespace);
    vec![envelope.wrap(names, &routing_key, body)]
}

fn successors(node: &Node, message: RawMessage) -> Vec<Outgoing> {
    static LOG: Throttle = Throttle::new(10);
    let RawMessage { routing_key, properties, parsable, body, .. } = message;
    let (envelope, names) = (Envelope::read(&properties), &node.topology.namespace);
    METRICS.set_aside("quarantined");
    if LOG.allows() {
        tracing::warn!(routing_key, parsable, again = envelope.salvaged, "an event was quarantined");
    }
    if let Some(mut events) = bundle::unpack(&routing_key, &body) {
        events.iter_mut().for_each(|event| event.envelope.salvaged = true);
        return events.into_iter().map(|event| event.into_message(names)).collect();
    }
    if !envelope.salvaged {
        return vec![Envelope { salvaged: true, ..envelope }.wrap(names, &routing_key, body)];
    }
    let mut letter = DeadLetter::invalid(&routing_key, "dispatchers kept failing to take it".into(), body);
    letter.content.message_id = envelope.message_id;
    dead_letters::messages(letter, names)
}
