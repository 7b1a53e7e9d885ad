//! Empties the far rung when a rate limit has changed.
//!
//! A long backlog would cost too much if all of it came round every few minutes, so its far end
//! waits in a longer rung. The rest notices a change and requests a recall, which stays in Redis
//! until a retrier has seen it through. Whatever else is in the rung goes on with its wait.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hookladder_amqp::probe::depth;
use hookladder_amqp::{BrokerError, timed};
use hookladder_queues::consumer::Consumer;
use hookladder_runtime::link::Link;
use hookladder_runtime::retry::retry_forever;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::delays::{Delays, PREFETCH, PREFETCH_BYTES, Source};

const REQUEST_POLL: Duration = Duration::from_secs(2);
const DEPTH_POLL: Duration = Duration::from_millis(250);

pub async fn run(delays: Arc<Delays>) {
    let node = &delays.node;
    let Some(far) = node.topology.rungs.far() else { return std::future::pending().await };
    loop {
        sleep(REQUEST_POLL).await;
        if let Some(number) = retry_forever(|| node.store.open_recall()).await {
            retry_forever(|| empty(&delays, far)).await;
            retry_forever(|| node.store.finish_recall(number)).await;
        }
    }
}

async fn empty(delays: &Arc<Delays>, ttl: Duration) -> Result<(), BrokerError> {
    let (node, rung) = (&delays.node, delays.node.topology.namespace.rung(ttl));
    let connection = node.broker.connect("recall").await?;
    let channel = timed(connection.create_channel()).await?;
    let waiting = || async { timed(depth(&channel, rung.clone())).await.map(Option::unwrap_or_default) };
    let at_first = waiting().await?;
    if at_first > 0 {
        // Readiness does not depend on this link.
        let (link, taken, over) =
            (Link::new("rabbitmq", "recall"), AtomicU32::new(0), CancellationToken::new());
        let watch = async {
            let _over = over.drop_guard_ref();
            // What arrives meanwhile may keep the rung from ever being empty. The margin is for
            // messages that a broken connection makes us take twice.
            let enough = at_first.saturating_add(4 * u32::from(PREFETCH));
            // The depth leaves out what a consumer has in hand, so it counts only while ours is connected.
            while taken.load(Relaxed) < enough && (waiting().await? > 0 || !link.is_up()) {
                sleep(DEPTH_POLL).await;
            }
            Ok::<_, BrokerError>(())
        };
        let (broker, topology, queue) = (node.broker.clone(), node.topology.clone(), rung.clone());
        let consumer = Consumer {
            broker,
            topology,
            link: link.clone(),
            queue,
            prefetch: PREFETCH,
            max_bytes: PREFETCH_BYTES,
        };
        let take = |message| {
            taken.fetch_add(1, Relaxed);
            delays.take(message, Source::Recall)
        };
        tokio::join!(watch, consumer.run(&over, take)).0?;
    }
    let _ = timed(connection.close(200, "done".into())).await;
    Ok(())
}
