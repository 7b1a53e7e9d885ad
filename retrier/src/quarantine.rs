//! Recovers the events that an intake queue gave up on.
//!
//! Most carry a property that broke the dispatchers' connections, or were only in hand during a
//! run of crashes. Each is published once more with fresh properties. One that comes back a second
//! time is itself the trouble, and becomes a dead letter. A bundle is taken apart, so that none of its events shares
//! the fate of another.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::lapin::types::ShortString;
use hookladder_amqp::probe::depth;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{BrokerError, bundle, timed};
use hookladder_model::message::DeadLetter;
use hookladder_node::Node;
use hookladder_queues::dead_letters;
use hookladder_queues::raw::{RawConnection, RawMessage};
use hookladder_runtime::intervals::until_tick;
use hookladder_runtime::progress::Progress;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::throttle::Throttle;
use hookladder_telemetry::metrics::METRICS;

const LOOK_EVERY: Duration = Duration::from_secs(2);

pub async fn run(node: Arc<Node>, publisher: Publisher) {
    retry_forever(|| watch(&node, &publisher)).await;
}

async fn watch(node: &Node, publisher: &Publisher) -> Result<Infallible, BrokerError> {
    let connection = node.broker.connect("quarantine").await?;
    let channel = timed(connection.create_channel()).await?;
    let watched = |queue: ShortString| {
        let progress = node.stalls.watch(node.topology.short_name(queue.as_str()));
        (queue, progress)
    };
    let quarantines = [node.topology.namespace.quarantine()].map(watched);
    loop {
        tokio::time::sleep(until_tick(LOOK_EVERY)).await;
        for (queue, progress) in &quarantines {
            if timed(depth(&channel, queue.clone())).await? > Some(0) {
                recover_all(node, publisher, queue, progress).await?;
            }
        }
    }
}

async fn recover_all(
    node: &Node,
    publisher: &Publisher,
    queue: &ShortString,
    progress: &Progress,
) -> Result<(), BrokerError> {
    let mut raw = RawConnection::open(&node.broker).await?;
    while let Some(message) = raw.get(queue.clone()).await? {
        let tag = message.tag;
        // Giving up would return the message, and each return counts towards any delivery limit.
        publisher.publish_until_confirmed(successors(node, message)).await;
        METRICS.set_aside("quarantined");
        raw.ack(tag).await?;
        progress.note_move();
    }
    Ok(())
}

fn successors(node: &Node, message: RawMessage) -> Vec<Outgoing> {
    static LOG: Throttle = Throttle::new(10);
    let RawMessage { routing_key, properties, parsable, body, .. } = message;
    let (envelope, names) = (Envelope::read(&properties), &node.topology.namespace);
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
