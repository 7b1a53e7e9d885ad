//! The one way in which a consumer holds a message: under a live subscription, until it is acknowledged or its channel closes.
//!
//! Nothing here cancels a subscription or rejects a message. When a broker node dies, a quorum queue takes back only
//! the messages of consumers that were still subscribed, so a message that is held after a cancel can be stranded.
//!
//! A channel has one subscription, with one prefetch. With a second, the broker would deal the messages out to both,
//! and their order would be lost. So changing the prefetch takes a new channel.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use hookladder_amqp::envelope::{Envelope, header};
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{BrokerError, TIMEOUT, bundle, timed};
use hookladder_model::compression;
use hookladder_shared::time::{self, Millis};
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::acks;
use crate::messages::Messages;
use crate::prefetch::{MESSAGE_OVERHEAD, Unfinished};
use crate::receipt::{ChannelHandle, Receipt};

/// A policy can give any queue a delivery limit, and RabbitMQ drops a message that has come back more often than that.
/// The usual limit is 20. So a message that has come back this often is published anew, with a count of 0.
pub const MAX_RETURNS: u64 = 8;

/// A subscription that stays idle for a whole period of this length is ended, as it may be dead.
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

/// How a consumer publishes a message anew; see [`MAX_RETURNS`].
#[derive(Clone)]
pub struct Renewal {
    pub publisher: Publisher,
    pub namespace: Namespace,
    pub after_returns: u64,
}

/// What a subscription is asked to do.
pub struct Terms {
    pub prefetch: u16,
    pub unfinished: Arc<Unfinished>,
    /// `None` for a queue that has a quarantine for the messages that keep coming back.
    pub renewal: Option<Renewal>,
    /// Cancel it to end the subscription. The subscription cancels it too, when it ends for any other reason.
    pub closing: CancellationToken,
    /// How long the channel then stays open for the messages that it has handed out.
    pub patience: Duration,
}

/// Why a subscription ended, other than by a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It was asked to, or it was idle.
    Closed,
    /// A message did not fit the budget. It had come back this many times before.
    Overflowed { returns: u64 },
}

pub struct Subscription {
    channel: Channel,
    messages: Messages,
    terms: Terms,
}

/// How many times the message has gone back to its queue.
pub fn returns_of(message: &Delivery) -> u64 {
    let count = header(&message.properties, "x-delivery-count").and_then(AMQPValue::as_long_long_int);
    if message.redelivered { count.map_or(1, i64::unsigned_abs) } else { 0 }
}

impl Subscription {
    pub async fn begin(channel: Channel, queue: ShortString, terms: Terms) -> Result<Self, BrokerError> {
        let messages = Messages::subscribe(&channel, queue, terms.prefetch, FieldTable::default()).await?;
        terms.unfinished.subscribed_with(terms.prefetch);
        Ok(Self { channel, messages, terms })
    }

    /// Passes each message to `handle`, and returns once the channel is closed and all that was not acknowledged is
    /// on its way back to the queue. `handle` cannot wait, as the AMQP client buffers whatever is not read.
    pub async fn run(self, handle: impl FnMut(Incoming)) -> Result<Ending, BrokerError> {
        let Self { channel, mut messages, terms } = self;
        let (acks, inbox) = mpsc::unbounded_channel();
        let acker = channel.clone();
        let mut acker = tokio::spawn(async move { acks::run(&acker, terms.prefetch, inbox).await });
        let renewals = TaskTracker::new();
        let ending = hand_out(&mut messages, &terms, acks, &renewals, handle).await;
        renewals.close();
        terms.closing.cancel();
        // From here on, what arrives is dropped. The broker gives it to the next consumer.
        if ending.is_ok() {
            // A message that is being published anew must not go back to its queue yet again.
            let patience = renewals.wait().then(|()| sleep(terms.patience));
            tokio::select! {
                _ = &mut acker => {}
                () = patience => {}
                () = async { while let Some(Ok(_)) = messages.next().await {} } => {}
            }
        }
        acker.abort();
        let closed = close(&channel, &mut messages).await;
        ending.and_then(|ending| closed.map(|()| ending))
    }
}

/// Hands messages over until the subscription has to end.
async fn hand_out(
    messages: &mut Messages,
    terms: &Terms,
    acks: mpsc::UnboundedSender<acks::Finished>,
    renewals: &TaskTracker,
    mut handle: impl FnMut(Incoming),
) -> Result<Ending, BrokerError> {
    let channel = Arc::new(ChannelHandle { acks, closing: terms.closing.clone() });
    let (channel_id, mut closing) = (rand::random(), pin!(terms.closing.cancelled()));
    loop {
        let held_nothing = terms.unfinished.messages() == 0;
        let next = tokio::select! {
            biased;
            () = &mut closing => return Ok(Ending::Closed),
            next = timeout(IDLE_PERIOD, messages.next()) => next,
        };
        let message = match next {
            // If there is none, the broker has cancelled the subscription: the queue or its node is gone.
            Ok(message) => message.ok_or(BrokerError::Closed)??,
            Err(_) if held_nothing => return Ok(Ending::Closed),
            Err(_) => continue,
        };
        let returns = returns_of(&message);
        let Some(counted) = terms.unfinished.admit(size_in_memory(&message.data)) else {
            return Ok(Ending::Overflowed { returns });
        };
        let receipt = Receipt::new(message.delivery_tag, channel.clone(), counted);
        if let Some(renewal) = terms.renewal.as_ref().filter(|renewal| returns >= renewal.after_returns) {
            renewals.spawn(renewal.clone().publish_anew(message, receipt));
            continue;
        }
        let Delivery { routing_key, properties, data: body, redelivered, .. } = message;
        let origin = Origin { received_at: time::now(), channel: channel_id, redelivered };
        handle(Incoming { routing_key, properties, body, origin, receipt });
    }
}

fn size_in_memory(body: &[u8]) -> usize {
    let inflated = compression::stated_size(body).unwrap_or(0).min(LARGEST_INFLATED);
    body.len() + inflated + bundle::count_events(body) * MESSAGE_OVERHEAD
}

/// The broker's answer comes behind the messages that are still on their way, so the timeout counts from the last of those.
async fn close(channel: &Channel, messages: &mut Messages) -> Result<(), BrokerError> {
    let mut closed = pin!(channel.close(200, "done".into()));
    loop {
        tokio::select! {
            biased;
            result = &mut closed => return Ok(result?),
            next = timeout(TIMEOUT, messages.next()) => match next {
                Ok(Some(Ok(_))) => {}
                Ok(_) => return timed(closed).await,
                Err(_) => return Err(BrokerError::Timeout),
            },
        }
    }
}

impl Renewal {
    /// The copy goes the way that the message came, and so to the tail of the same queue.
    async fn publish_anew(self, message: Delivery, receipt: Receipt) {
        let Delivery { exchange, routing_key, properties, data, .. } = message;
        let envelope = Envelope { salvaged: true, ..Envelope::read(&properties) };
        let copy = Outgoing { exchange, ..envelope.wrap(&self.namespace, routing_key.as_str(), data) };
        self.publisher.publish_until_confirmed([copy]).await;
        receipt.ack();
    }
}
