//! Puts dead letters back in the archive if the broker has lost them with its power.
//!
//! The archive is a stream, which RabbitMQ leaves to the operating system to write to disk. Each dead letter therefore
//! has a copy in a queue, which is held here until that has happened. If the channel that brought the copy is older than
//! the dead letter, the broker has been running all along. Otherwise the archive is searched for it.

use std::collections::HashMap;
use std::time::Duration;

use hookladder_amqp::{BrokerError, timed};
use hookladder_history::archive::Archive;
use hookladder_history::archive::stream::Start;
use hookladder_model::archive::Item;
use hookladder_model::message::{DeadLetter, Summary};
use hookladder_node::Node;
use hookladder_queues::consumer::Consumer;
use hookladder_queues::dead_letters;
use hookladder_queues::prefetch::{ByteBudget, Unfinished};
use hookladder_queues::subscription::Incoming;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time::{self, Millis};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;

/// Linux writes a changed page within 35 seconds.
const TIME_UNTIL_ON_DISK: Duration = Duration::from_secs(45);

/// By how much the clocks of the nodes and the broker may differ.
const CLOCK_MARGIN: Millis = 10_000;

const PREFETCH: usize = 1000;
const MAX_BYTES_HELD: usize = 8 << 20;

pub async fn run(node: &Node, archive: &Archive) {
    let (queue, budget) = (node.topology.namespace.recent_dead_letters(), ByteBudget::new(MAX_BYTES_HELD));
    let consumer = Consumer {
        // Its messages wait on purpose, so it reports no stalls.
        unfinished: Unfinished::new(budget.clone(), 0, None),
        ..node.consumer(queue, PREFETCH, budget, archive.publisher.clone())
    };
    let (never, (sender, copies)) = (CancellationToken::new(), unbounded_channel());
    tokio::join!(
        consumer.run(&never, |copy| drop(sender.send(copy))),
        release_when_safe(node, archive, copies)
    );
}

async fn release_when_safe(node: &Node, archive: &Archive, mut copies: UnboundedReceiver<Incoming>) {
    let (mut channel, mut channel_known_since, mut written_by, mut batch) = (None, 0, 0, Vec::new());
    // When lost letters were last written again. Their new copies come after the start of that.
    let mut last_restore = 0..0;
    while copies.recv_many(&mut batch, PREFETCH).await > 0 {
        let (mut in_doubt, mut receipts) = (HashMap::new(), Vec::new());
        for Incoming { properties, body, origin, receipt, .. } in batch.drain(..) {
            if channel.replace(origin.channel) != Some(origin.channel) {
                channel_known_since = origin.received_at;
            }
            if let Some(letter) = dead_letters::decode(&properties, &body) {
                let failed_at = letter.summary.failed_at.saturating_mul(1000).min(origin.received_at);
                // One that was made during an outage was written when that had ended.
                written_by = written_by.max(failed_at).max(channel_known_since);
                if origin.received_at >= last_restore.start {
                    written_by = written_by.max(last_restore.end);
                }
                if failed_at < channel_known_since + CLOCK_MARGIN {
                    in_doubt.insert(letter.summary.id.clone(), letter);
                }
            }
            receipts.push(receipt);
        }
        tokio::time::sleep(TIME_UNTIL_ON_DISK.saturating_sub(time::between(written_by, time::now()))).await;
        let began_at = time::now();
        if retry_forever(|| restore_missing(node, archive, &in_doubt)).await {
            last_restore = began_at..time::now();
        }
        receipts.into_iter().for_each(|receipt| receipt.ack());
    }
}

/// Returns whether any was missing.
async fn restore_missing(
    node: &Node,
    archive: &Archive,
    letters: &HashMap<String, DeadLetter>,
) -> Result<bool, BrokerError> {
    let is_kept = |summary: &Summary| !summary.has_expired(time::now());
    let mut missing: HashMap<_, _> = letters.iter().filter(|(_, letter)| is_kept(&letter.summary)).collect();
    let Some(oldest) = missing.values().map(|letter| letter.summary.failed_at).min() else {
        return Ok(false);
    };
    let end = archive.end().await?;
    let mut reader = archive.reader(Start::Time(oldest - time::seconds(CLOCK_MARGIN))).await?;
    while !missing.is_empty() {
        let entry = timed(reader.next()).await?;
        if let Item::Letter(letter) = &entry.item {
            missing.remove(&letter.summary.id);
        }
        if entry.offset >= end {
            break;
        }
    }
    if missing.is_empty() {
        return Ok(false);
    }
    tracing::warn!(count = missing.len(), "the archive has lost dead letters; writing them again");
    let namespace = &node.topology.namespace;
    let messages =
        missing.into_values().flat_map(|letter| dead_letters::for_keeping(letter.clone(), namespace));
    archive.publisher.publish(Vec::from_iter(messages)).await.map(|()| true)
}
