//! Takes messages from one queue, for as long as the process runs.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::{Broker, BrokerError, bundle, timed};
use hookladder_model::compression;
use hookladder_runtime::link::Link;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time;
use hookladder_shared::time::Millis;
use lapin::message::Delivery;
use lapin::types::ShortString;
use lapin::{BasicProperties, Channel, Connection};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::acks::Answer;
use crate::prefetch::{ByteBudget, MESSAGE_OVERHEAD, Prefetch, Unfinished};
use crate::receipt::Receipt;
use crate::topology::{INTAKE_DELIVERY_LIMIT, Topology};
use crate::{acks, raw, subscription};

/// After a message could not be parsed, messages are taken one at a time for this long, to isolate it.
const ISOLATION_TIME: Duration = Duration::from_secs(3);

/// The longest that a finished message waits to be acknowledged together with others.
const MAX_ACK_DELAY: Duration = Duration::from_millis(100);

/// A subscription that stays idle for a whole period of this length is replaced, as it may be dead.
///
/// If a queue is deleted and declared again at once, RabbitMQ does not cancel its subscriptions. It assigns messages to
/// them but never sends those, and they return to the queue only when the channel closes. To us, that looks the same
/// as an empty queue.
const IDLE_PERIOD: Duration = Duration::from_secs(30);

/// No setting lets an event be inflated to more, whatever size it states.
const LARGEST_INFLATED: usize = 9 << 20;

pub struct Incoming {
    pub routing_key: ShortString,
    pub properties: BasicProperties,
    pub body: Vec<u8>,
    pub origin: Origin,
    pub receipt: Receipt,
}

/// When and how a message reached this node.
#[derive(Clone, Copy)]
pub struct Origin {
    pub received_at: Millis,
    /// A random id of the channel. One channel gets a queue's messages in order, unless redelivered.
    pub channel: u64,
    pub redelivered: bool,
}

pub struct Consumer {
    pub broker: Broker,
    pub topology: Arc<Topology>,
    pub link: Arc<Link>,
    pub queue: ShortString,
    /// The most messages to hold.
    pub prefetch: u16,
    pub budget: Arc<ByteBudget>,
}

/// A channel with its subscription, and the connection that it is on.
pub(crate) struct Session {
    connection: Arc<Connection>,
    channel: Channel,
    queue: ShortString,
    messages: lapin::Consumer,
    acker: JoinHandle<()>,
    pub handover: Handover,
}

/// Turns the broker's messages into [`Incoming`] ones.
pub(crate) struct Handover {
    channel_id: u64,
    acks: mpsc::UnboundedSender<Answer>,
    /// The tags of the message that did not fit the budget and of all after it, whose bodies were dropped.
    pub overflow: Vec<u64>,
}

/// Why a session ended.
enum End {
    Shutdown,
    IsolationOver,
    Unparsable,
    Failed(BrokerError),
}

impl From<BrokerError> for End {
    fn from(error: BrokerError) -> Self {
        if error.is_unparsable_message() { Self::Unparsable } else { Self::Failed(error) }
    }
}

impl Consumer {
    /// Passes each message to `handle`, reconnecting as often as it takes. After `shutdown` it
    /// takes no more, and returns once every receipt has been acknowledged or dropped.
    ///
    /// `handle` cannot wait, because the AMQP client buffers without limit whatever is not read.
    pub async fn run(self, shutdown: &CancellationToken, mut handle: impl FnMut(Incoming)) {
        let mut prefetch = Prefetch::new(self.prefetch, self.budget.clone());
        // A message whose properties are not UTF-8 breaks the connection, and each broken
        // connection counts against every prefetched message. Taking them singly lets the culprit
        // alone reach the queue's delivery limit.
        let mut parse_failures = 0;
        loop {
            let is_isolating = parse_failures > 0;
            let open = retry_forever(|| async {
                let count = if is_isolating { 1 } else { prefetch.wanted() };
                self.open(count, &prefetch.unfinished).await
            });
            let Some(mut session) = shutdown.run_until_cancelled(open).await else { return };
            let Err(end) = session.feed(shutdown, is_isolating, &mut prefetch, &mut handle).await;
            match end {
                End::Shutdown => return session.close().await,
                End::IsolationOver => {
                    parse_failures = 0;
                    session.close().await;
                }
                End::Unparsable => {
                    session.acker.abort();
                    if IntakeQueue::parse(self.topology.short_name(self.queue.as_str())).is_some() {
                        parse_failures = (parse_failures + 1) % (INTAKE_DELIVERY_LIMIT + 1);
                    } else if let Err(error) =
                        raw::republish_unparsable(&self.broker, &self.queue, self.prefetch).await
                    {
                        self.link.down(&error);
                    }
                }
                End::Failed(error) => self.abandon(session, &error).await,
            }
        }
    }

    pub(crate) async fn abandon(&self, session: Session, error: &BrokerError) {
        session.acker.abort();
        self.link.down(error);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }

    /// It declares the queues first if the last session failed, as they may be gone.
    pub(crate) async fn open(
        &self,
        prefetch: u16,
        unfinished: &Arc<Unfinished>,
    ) -> Result<Session, BrokerError> {
        self.connect(prefetch, unfinished)
            .await
            .inspect(|_| self.link.up())
            .inspect_err(|error| self.link.down(error))
    }

    async fn connect(&self, prefetch: u16, unfinished: &Arc<Unfinished>) -> Result<Session, BrokerError> {
        unfinished.half_free().await;
        let connection = self.broker.connect(&self.link.purpose).await?;
        if self.link.has_failed() || !self.topology.has_been_declared().await {
            self.topology.declare(&connection).await?;
        }
        Session::begin(Arc::new(connection), self.queue.clone(), prefetch, unfinished).await
    }
}

async fn subscribe(
    channel: &Channel,
    queue: &ShortString,
    prefetch: u16,
    unfinished: &Unfinished,
) -> Result<lapin::Consumer, BrokerError> {
    unfinished.subscribed_with(prefetch);
    subscription::subscribe(channel, queue, prefetch, "").await
}

impl Session {
    async fn begin(
        connection: Arc<Connection>,
        queue: ShortString,
        prefetch: u16,
        unfinished: &Arc<Unfinished>,
    ) -> Result<Self, BrokerError> {
        let channel = timed(connection.create_channel()).await?;
        let messages = subscribe(&channel, &queue, prefetch, unfinished).await?;
        let (acks, inbox) = mpsc::unbounded_channel();
        let acker = tokio::spawn(acks::run(channel.clone(), unfinished.clone(), MAX_ACK_DELAY, inbox));
        let handover = Handover { channel_id: rand::random(), acks, overflow: Vec::new() };
        Ok(Self { connection, channel, queue, messages, acker, handover })
    }

    /// Returns `None` after an [`IDLE_PERIOD`] in which no message came and none was held. The caller then
    /// calls [`Session::replace_channel`].
    pub async fn next_message(&mut self, unfinished: &Unfinished) -> Result<Option<Delivery>, BrokerError> {
        loop {
            // This is noted before the wait, so that the last acknowledgements have been sent by its end.
            let holds_nothing = unfinished.messages() == 0;
            match tokio::time::timeout(IDLE_PERIOD, self.messages.next()).await {
                Ok(Some(message)) => return Ok(Some(message?)),
                // The broker has cancelled the subscription: the queue or its node is gone.
                Ok(None) => return Err(BrokerError::Closed),
                Err(_) if holds_nothing => return Ok(None),
                Err(_) => {}
            }
        }
    }

    /// Closes an idle session's channel, and subscribes again on a new one. A message that was just on its way
    /// goes back to the queue.
    pub async fn replace_channel(&mut self, unfinished: &Arc<Unfinished>) -> Result<(), BrokerError> {
        timed(self.channel.close(200, "idle".into())).await?;
        let (connection, queue) = (self.connection.clone(), self.queue.clone());
        *self = Self::begin(connection, queue, unfinished.prefetch(), unfinished).await?;
        Ok(())
    }

    /// Hands messages over until the session has to end, and says why.
    async fn feed(
        &mut self,
        shutdown: &CancellationToken,
        is_isolating: bool,
        prefetch: &mut Prefetch,
        handle: &mut impl FnMut(Incoming),
    ) -> Result<Infallible, End> {
        let until = Instant::now() + ISOLATION_TIME;
        let mut stopped = std::pin::pin!(async {
            tokio::select! {
                () = shutdown.cancelled() => End::Shutdown,
                () = tokio::time::sleep_until(until.into()), if is_isolating => End::IsolationOver,
            }
        });
        loop {
            let next = tokio::select! {
                biased;
                end = &mut stopped => {
                    self.unsubscribe(prefetch, handle).await?;
                    return Err(end);
                }
                next = self.next_message(&prefetch.unfinished) => next?,
            };
            let Some(message) = next else {
                self.replace_channel(&prefetch.unfinished).await?;
                continue;
            };
            self.handover.pass(message, prefetch, handle);
            let is_outdated = !is_isolating && prefetch.wanted() != prefetch.unfinished.prefetch();
            if is_outdated || !self.handover.overflow.is_empty() {
                self.unsubscribe(prefetch, handle).await?;
                tokio::select! {
                    end = &mut stopped => return Err(end),
                    () = prefetch.unfinished.half_free() => {}
                }
                let count = if is_isolating { 1 } else { prefetch.wanted() };
                self.messages = subscribe(&self.channel, &self.queue, count, &prefetch.unfinished).await?;
            }
        }
    }

    /// Cancels the subscription, hands over what was on its way, and puts back what does not fit.
    async fn unsubscribe(
        &mut self,
        prefetch: &mut Prefetch,
        handle: &mut impl FnMut(Incoming),
    ) -> Result<(), BrokerError> {
        let handover = &mut self.handover;
        subscription::cancel(&self.channel, &mut self.messages, |message| {
            handover.pass(message, prefetch, handle)
        })
        .await?;
        // They must be back before the next subscription, or later messages would overtake them.
        subscription::requeue(&self.channel, handover.overflow.iter().copied()).await?;
        for tag in handover.overflow.drain(..) {
            let _ = handover.acks.send(Answer::AlreadyRequeued(tag));
        }
        Ok(())
    }

    /// Waits until every receipt has been acknowledged or dropped. Messages that arrive meanwhile go back to the
    /// queue when the channel closes.
    pub async fn close(mut self) {
        drop(self.handover);
        let discard = async {
            while let Some(Ok(_)) = self.messages.next().await {}
            std::future::pending().await
        };
        tokio::select! {
            _ = self.acker => {}
            () = discard => {}
        }
        let _ = timed(self.channel.close(200, "done".into())).await;
        let _ = timed(self.connection.close(200, "done".into())).await;
    }
}

impl Handover {
    pub fn pass(&mut self, message: Delivery, prefetch: &mut Prefetch, handle: &mut impl FnMut(Incoming)) {
        let Delivery { delivery_tag: tag, routing_key, properties, data: body, redelivered, .. } = message;
        let inflated = compression::stated_size(&body).unwrap_or(0).min(LARGEST_INFLATED);
        let size = body.len() + inflated + (bundle::count_events(&body) - 1) * MESSAGE_OVERHEAD;
        let counted = if self.overflow.is_empty() { prefetch.admit(size) } else { None };
        let Some(counted) = counted else { return self.overflow.push(tag) };
        let origin = Origin { received_at: time::now(), channel: self.channel_id, redelivered };
        let receipt = Receipt::new(tag, self.acks.clone(), counted);
        handle(Incoming { routing_key, properties, body, origin, receipt });
    }
}
