//! The broker's side of backlogs: declaring, counting and reading their queues.

use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::lazy::LazyConnection;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::Publisher;
use hookladder_amqp::{Broker, BrokerError, probe, timed};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::prefetch::Unfinished;
use crate::subscription::{Incoming, MAX_RETURNS, Renewal, Subscription, Terms};
use crate::{raw, topology};

/// The longest that closing a channel waits for the deliveries that were started from it, and then for the broker to take
/// back the rest. Those that it does not wait for come back too, and their claims treat them like any other copy.
const MAX_CLOSING_WAIT: Duration = Duration::from_secs(1);

/// All of a dispatcher's backlogs share its connection.
pub struct BacklogQueues {
    broker: Broker,
    namespace: Namespace,
    publisher: Publisher,
    connection: LazyConnection,
}

impl BacklogQueues {
    pub fn new(broker: Broker, namespace: Namespace, publisher: Publisher) -> Self {
        Self { connection: LazyConnection::new(broker.clone(), "backlogs"), broker, namespace, publisher }
    }

    /// Fails if the broker cannot be reached.
    pub async fn connect(&self) -> Result<(), BrokerError> {
        self.connection.get().await.map(drop)
    }

    /// How many backlog queues exist. They are numbered from 0, with no gaps.
    pub async fn count_existing(&self) -> Result<usize, BrokerError> {
        let (channel, mut count) = (self.connection.channel().await?, 0);
        while timed(probe::depth(&channel, self.namespace.backlog(count))).await?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    /// Makes sure that the queue exists, and counts it. A quorum queue also counts 0 while it is slow or has no leader.
    pub async fn declare(&self, number: usize) -> Result<lapin::Queue, BrokerError> {
        timed(topology::declare_backlog(&self.connection.channel().await?, self.namespace.backlog(number)))
            .await
    }

    /// Passes the queue's messages to `handle` until `closing`, which it also cancels itself if it has to stop.
    pub async fn read(
        self: Arc<Self>,
        number: usize,
        prefetch: u16,
        unfinished: Arc<Unfinished>,
        closing: CancellationToken,
        handle: impl FnMut(Incoming),
    ) -> Result<(), BrokerError> {
        let _closed_on_return = closing.clone().drop_guard();
        let (queue, publisher, namespace) =
            (self.namespace.backlog(number), self.publisher.clone(), self.namespace.clone());
        let renewal = Some(Renewal { publisher, namespace, after_returns: MAX_RETURNS });
        let terms = Terms { prefetch, unfinished, renewal, closing, patience: MAX_CLOSING_WAIT };
        // Consumers on a broker node that has died are still counted.
        let other_consumers = self.declare(number).await?.consumer_count();
        let subscription =
            Subscription::begin(self.connection.channel().await?, queue.clone(), terms).await?;
        match subscription.run(handle).await {
            Err(error) if error.is_unparsable_message() => {
                return raw::republish_unparsable(&self.broker, &self.publisher, &queue, prefetch).await;
            }
            ending => ending?,
        };
        // The broker takes the messages back a moment after it has answered. Until then, later ones could pass them.
        let deadline = Instant::now() + MAX_CLOSING_WAIT;
        while self.declare(number).await?.consumer_count() > other_consumers && Instant::now() < deadline {
            sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }
}
