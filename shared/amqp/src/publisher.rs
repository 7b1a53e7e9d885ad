//! Publishing that succeeds only once the broker has routed and confirmed every message.

use std::sync::Arc;

use futures_util::future::{BoxFuture, try_join_all};
use hookladder_runtime::intervals::{CHECK, POLL};
use hookladder_runtime::link::Link;
use hookladder_runtime::retry::retry_forever;
use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::ShortString;
use lapin::{BasicProperties, Channel, Confirmation, Connection};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::{Broker, BrokerError, timed};

/// How many batches can be waiting for their confirms, each on a channel of its own.
///
/// When the broker returns an unroutable message, the AMQP client may report that on another message of
/// the same channel. So a return fails every message on its channel, and one batch a channel limits that.
const CHANNELS: usize = 4;
const BATCH_MESSAGES: usize = 256;
const BATCH_BYTES: usize = 4 << 20;
const QUEUED_REQUESTS: usize = 1024;

/// A persistent message. Its properties are always built afresh: a copied `expiration`,
/// `user_id` or `x-death` would change its fate.
#[derive(Clone)]
pub struct Outgoing {
    pub exchange: ShortString,
    pub routing_key: ShortString,
    pub body: Vec<u8>,
    pub properties: BasicProperties,
    /// If true, the publish succeeds even when no queue is bound to take the message.
    pub optional: bool,
}

impl Outgoing {
    pub fn new(exchange: ShortString, routing_key: ShortString, body: Vec<u8>) -> Self {
        let properties = BasicProperties::default().with_delivery_mode(2);
        Self { exchange, routing_key, body, properties, optional: false }
    }

    pub fn to_queue(queue: ShortString, body: Vec<u8>) -> Self {
        Self::new(ShortString::default(), queue, body)
    }
}

/// Creates the exchanges and queues. It runs on each new connection and after each failure.
pub type Declare =
    Arc<dyn for<'a> Fn(&'a Connection) -> BoxFuture<'a, Result<(), BrokerError>> + Send + Sync>;

struct Request {
    messages: Arc<[Outgoing]>,
    reply: oneshot::Sender<Result<(), BrokerError>>,
}

/// A handle on a connection of its own, which is opened again whenever it breaks. (An alarm
/// blocks a connection that publishes, acknowledgements included, so consumers never share it.)
#[derive(Clone)]
pub struct Publisher {
    requests: mpsc::Sender<Request>,
}

impl Publisher {
    pub fn start(broker: Broker, link: Arc<Link>, declare: Option<Declare>) -> Self {
        let (requests, inbox) = mpsc::channel(QUEUED_REQUESTS);
        tokio::spawn(Worker { broker, link, declare, inbox }.run());
        Self { requests }
    }

    /// After an error, any of the messages may have been published all the same.
    pub async fn publish(&self, messages: impl Into<Arc<[Outgoing]>>) -> Result<(), BrokerError> {
        let (reply, confirmed) = oneshot::channel();
        let request = Request { messages: messages.into(), reply };
        timed(async {
            self.requests.send(request).await.map_err(|_| BrokerError::Closed)?;
            confirmed.await.map_err(|_| BrokerError::Closed)?
        })
        .await
    }

    /// Publishes until the broker confirms, however long it is unavailable.
    pub async fn publish_until_confirmed(&self, messages: impl Into<Arc<[Outgoing]>>) {
        let messages = messages.into();
        retry_forever(|| self.publish(messages.clone())).await;
    }
}

struct Worker {
    broker: Broker,
    link: Arc<Link>,
    declare: Option<Declare>,
    inbox: mpsc::Receiver<Request>,
}

impl Worker {
    async fn run(mut self) {
        while let Err(error) = self.serve().await {
            self.link.down(&error);
            // Callers hear of the outage at once instead of waiting out their timeout.
            let refuse = async {
                while let Some(request) = self.inbox.recv().await {
                    let _ = request.reply.send(Err(error.clone()));
                }
            };
            if tokio::time::timeout(POLL, refuse).await.is_ok() {
                return;
            }
        }
    }

    /// Uses one connection until it fails, or until every handle is gone.
    async fn serve(&mut self) -> Result<(), BrokerError> {
        let connection = self.broker.connect(&self.link.purpose).await?;
        let mut idle: Vec<Channel> = Vec::new();
        let mut busy = JoinSet::new();
        let mut checks = tokio::time::interval(CHECK);
        self.declare(&connection).await?;
        let error = loop {
            tokio::select! {
                _ = checks.tick() => match connection.status() {
                    status if !status.connected() => break BrokerError::Closed,
                    status if status.blocked() => self.link.down(&BrokerError::Blocked),
                    _ => self.link.up(),
                },
                Some(sent) = busy.join_next() => match sent.unwrap_or(Err(BrokerError::Closed)) {
                    Ok(channel) => idle.push(channel),
                    Err(_) if connection.status().blocked() => {}
                    Err(error @ (BrokerError::Timeout | BrokerError::Closed)) => break error,
                    Err(error) => {
                        self.link.warn(&error);
                        if let Err(error) = self.declare(&connection).await {
                            break error;
                        }
                    }
                },
                request = self.inbox.recv(), if busy.len() < CHANNELS => {
                    let Some(request) = request else {
                        busy.join_all().await;
                        let _ = timed(connection.close(200, "done".into())).await;
                        return Ok(());
                    };
                    // A blocked connection would buffer without limit.
                    if connection.status().blocked() {
                        let _ = request.reply.send(Err(BrokerError::Blocked));
                        continue;
                    }
                    let channel = match idle.pop() {
                        Some(channel) => channel,
                        None => match open_channel(&connection).await {
                            Ok(channel) => channel,
                            Err(error) => break error,
                        },
                    };
                    busy.spawn(send(channel, self.gather(request)));
                }
            }
        };
        busy.detach_all();
        Err(error)
    }

    async fn declare(&self, connection: &Connection) -> Result<(), BrokerError> {
        match &self.declare {
            Some(declare) => declare(connection).await,
            None => Ok(()),
        }
    }

    /// `first` and the requests that are queued behind it, up to the size of a batch.
    fn gather(&mut self, first: Request) -> Vec<Request> {
        let (mut batch, mut messages, mut bytes) = (Vec::new(), 0, 0);
        let mut next = Some(first);
        while let Some(request) = next.take() {
            if !request.reply.is_closed() {
                messages += request.messages.len();
                bytes += request.messages.iter().map(|m| m.body.len()).sum::<usize>();
                batch.push(request);
            }
            if messages < BATCH_MESSAGES && bytes < BATCH_BYTES {
                next = self.inbox.try_recv().ok();
            }
        }
        batch
    }
}

async fn open_channel(connection: &Connection) -> Result<Channel, BrokerError> {
    let channel = timed(connection.create_channel()).await?;
    timed(channel.confirm_select(ConfirmSelectOptions::default())).await?;
    Ok(channel)
}

/// Answers every request in `batch`, and gives the channel back if it can still be trusted.
async fn send(channel: Channel, batch: Vec<Request>) -> Result<Channel, BrokerError> {
    let messages = batch.iter().flat_map(|request| request.messages.iter());
    let confirms: Vec<_> = messages.map(|message| publish(&channel, message)).collect();
    let result = timed(try_join_all(confirms)).await.map(drop);
    for request in batch {
        let _ = request.reply.send(result.clone());
    }
    result.map(|()| channel)
}

async fn publish(channel: &Channel, message: &Outgoing) -> Result<(), BrokerError> {
    // Without `mandatory`, a message that no queue takes is confirmed like any other.
    let options = BasicPublishOptions { mandatory: !message.optional, ..Default::default() };
    let Outgoing { exchange, routing_key, body, properties, optional } = message;
    let (exchange, routing_key) = (exchange.clone(), routing_key.clone());
    let confirm = channel.basic_publish(exchange, routing_key, options, body, properties.clone());
    match confirm.await?.await? {
        Confirmation::Ack(None) => Ok(()),
        Confirmation::Nack(None) if *optional => Ok(()),
        Confirmation::Ack(Some(_)) => Err(BrokerError::Unroutable),
        Confirmation::Nack(_) | Confirmation::NotRequested => Err(BrokerError::Refused),
    }
}
