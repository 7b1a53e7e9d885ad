//! Takes messages from one queue, for as long as the process runs: one [`Subscription`] after another.
//!
//! It begins with its full prefetch. If large messages overflow its budget, the next channel gets a prefetch that suits
//! them. That grows again once messages are small, and those that went back to the queue have passed.

use std::sync::Arc;
use std::time::Duration;

use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Publisher;
use hookladder_amqp::{Broker, BrokerError, timed};
use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_runtime::link::Link;
use hookladder_runtime::retry::retry_forever;
use lapin::Connection;
use lapin::types::ShortString;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::prefetch::{MIN_GROWTH, Unfinished};
use crate::raw;
use crate::subscription::{Ending, Incoming, MAX_RETURNS, Renewal, Subscription, Terms};
use crate::topology::{INTAKE_DELIVERY_LIMIT, Topology};

/// After a message could not be parsed, messages are taken one at a time for this long, to isolate it.
const ISOLATION_TIME: Duration = Duration::from_secs(3);

/// How long a closing channel waits for its messages to finish. One that is stuck, as under a memory alarm, must not keep
/// the consumer from taking others.
const MAX_CLOSING_WAIT: Duration = Duration::from_secs(10);

/// RabbitMQ puts a returned message behind any that were returned before and have not been taken again. So that this
/// cannot reorder an ordered queue, its consumers begin with this prefetch, and each takes all returned messages at once.
/// It is no setting, as all nodes must agree on it.
const ORDERED_PREFETCH: u16 = 1024;

/// Publishing an ordered event anew costs it its turn, so that is left until the usual delivery limit of 20 is near.
const MAX_RETURNS_IN_ORDER: u64 = 18;

pub struct Consumer {
    pub broker: Broker,
    pub topology: Arc<Topology>,
    pub link: Arc<Link>,
    pub publisher: Publisher,
    pub queue: ShortString,
    /// The most messages to hold.
    pub prefetch: u16,
    pub unfinished: Arc<Unfinished>,
}

/// What a queue does with a message that keeps coming back.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// An intake queue that moves it to a quarantine.
    Events,
    /// These two have no quarantine, so the consumer has to look after it.
    OrderedEvents,
    Deliveries,
}

impl Consumer {
    /// Passes each message to `handle`, which cannot wait, and reconnects as often as it takes. After `shutdown` it
    /// takes no more, and returns once its channel has closed.
    pub async fn run(self, shutdown: &CancellationToken, mut handle: impl FnMut(Incoming)) {
        let (mut connection, mut prefetch) = (None, self.full_prefetch());
        // A message whose properties are not UTF-8 breaks the connection, and each broken
        // connection counts against every prefetched message. Taking them singly lets the culprit
        // alone reach the queue's delivery limit.
        let mut parse_failures = 0;
        loop {
            let (closing, is_isolating) = (shutdown.child_token(), parse_failures > 0);
            let count = if is_isolating { 1 } else { prefetch };
            let subscribing = retry_forever(|| self.subscribe(connection.take(), count, closing.clone()));
            let Some((used, subscription)) = shutdown.run_until_cancelled(subscribing).await else { return };
            let handle_and_grow = |message: Incoming| {
                let is_new = !message.origin.redelivered;
                handle(message);
                if is_new && !is_isolating && self.should_grow() {
                    closing.cancel();
                }
            };
            let end_isolation = async {
                sleep(ISOLATION_TIME).await;
                closing.cancel();
                std::future::pending().await
            };
            let ending = tokio::select! {
                ending = subscription.run(handle_and_grow) => ending,
                never = end_isolation, if is_isolating => never,
            };
            match ending {
                Ok(_) if shutdown.is_cancelled() => return self.disconnect(used).await,
                Ok(ending) => {
                    (connection, prefetch, parse_failures) = (Some(used), self.prefetch_after(ending), 0);
                }
                Err(error) if error.is_unparsable_message() && self.kind() == Kind::Events => {
                    parse_failures = (parse_failures + 1) % (INTAKE_DELIVERY_LIMIT + 1);
                }
                Err(error) => self.recover_from(error, shutdown).await,
            }
        }
    }

    fn kind(&self) -> Kind {
        match IntakeQueue::parse(self.topology.short_name(self.queue.as_str())) {
            Some(IntakeQueue::Ordered(_)) => Kind::OrderedEvents,
            Some(_) => Kind::Events,
            None => Kind::Deliveries,
        }
    }

    fn full_prefetch(&self) -> u16 {
        if self.kind() == Kind::OrderedEvents { ORDERED_PREFETCH } else { self.prefetch }
    }

    fn should_grow(&self) -> bool {
        let (present, full) = (self.unfinished.prefetch(), self.full_prefetch());
        present < full && self.unfinished.fitting(full) >= present.saturating_mul(MIN_GROWTH).min(full)
    }

    /// An ordered queue keeps its full prefetch through an overflow, and fetches the same large events several times.
    /// Once an event has come back [`MAX_RETURNS`] times, it takes the returned events singly, which cannot overflow.
    fn prefetch_after(&self, ending: Ending) -> u16 {
        match (self.kind(), ending) {
            (Kind::OrderedEvents, Ending::Overflowed { returns }) if returns >= MAX_RETURNS => 1,
            (Kind::OrderedEvents, _) => ORDERED_PREFETCH,
            _ => self.unfinished.fitting(self.full_prefetch()),
        }
    }

    async fn subscribe(
        &self,
        connection: Option<Connection>,
        prefetch: u16,
        closing: CancellationToken,
    ) -> Result<(Connection, Subscription), BrokerError> {
        self.unfinished.half_free().await;
        let after_returns = match self.kind() {
            Kind::Events => None,
            Kind::OrderedEvents => Some(MAX_RETURNS_IN_ORDER),
            Kind::Deliveries => Some(MAX_RETURNS),
        };
        let (publisher, namespace) = (self.publisher.clone(), self.topology.namespace.clone());
        let renewal = after_returns.map(|after_returns| Renewal { publisher, namespace, after_returns });
        let terms = Terms {
            prefetch,
            unfinished: self.unfinished.clone(),
            renewal,
            closing,
            patience: MAX_CLOSING_WAIT,
        };
        let subscribing = async {
            let connection = match connection {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let channel = timed(connection.create_channel()).await?;
            Ok((connection, Subscription::begin(channel, self.queue.clone(), terms).await?))
        };
        subscribing.await.inspect(|_| self.link.up()).inspect_err(|error| self.link.down(error))
    }

    /// It declares the queues first if the last subscription failed, as they may be gone.
    async fn connect(&self) -> Result<Connection, BrokerError> {
        let connection = self.broker.connect(&self.link.purpose).await?;
        if self.link.has_failed() || !self.topology.has_been_declared().await {
            self.topology.declare(&connection).await?;
        }
        Ok(connection)
    }

    async fn disconnect(&self, connection: Connection) {
        if let Err(error) = timed(connection.close(200, "done".into())).await {
            self.link.warn(&error);
        }
    }

    /// Without a quarantine, an unparsable message would stay at the head of its queue for ever.
    async fn recover_from(&self, error: BrokerError, shutdown: &CancellationToken) {
        self.link.down(&error);
        sleep(QUICK_POLL).await;
        if !error.is_unparsable_message() {
            return;
        }
        let Self { broker, publisher, queue, topology, .. } = self;
        let republishing = async {
            match self.kind() {
                Kind::OrderedEvents => {
                    raw::republish_unparsable_events(
                        broker,
                        publisher,
                        &topology.namespace,
                        queue,
                        ORDERED_PREFETCH,
                    )
                    .await
                }
                _ => raw::republish_unparsable(broker, publisher, queue, self.prefetch).await,
            }
        };
        if let Some(Err(error)) = shutdown.run_until_cancelled(republishing).await {
            self.link.down(&error);
        }
    }
}
