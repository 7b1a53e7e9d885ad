//! Talks to RabbitMQ as a publisher or an operator would.

use lapin::options::{BasicGetOptions, BasicPublishOptions, QueueDeclareOptions};
use lapin::types::{FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, Connection};
use serde_json::Value;

use crate::eventually;

pub struct Amqp {
    pub channel: Channel,
    pub connection: Connection,
    namespace: String,
}

/// An operator's queue on the dead-letter exchange.
pub struct Tap {
    amqp: Amqp,
    queue: ShortString,
}

impl Amqp {
    pub async fn connect(url: &str, namespace: &str) -> Self {
        Self::try_connect(url, namespace).await.unwrap()
    }

    pub async fn try_connect(url: &str, namespace: &str) -> Result<Self, hookladder_amqp::BrokerError> {
        let connection = url.parse::<hookladder_amqp::Broker>().unwrap().connect("test").await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        Ok(Self { channel, connection, namespace: namespace.into() })
    }

    pub fn name(&self, suffix: &str) -> ShortString {
        format!("{}.{suffix}", self.namespace).into()
    }

    pub async fn send(
        &self,
        exchange: ShortString,
        key: ShortString,
        body: &[u8],
        properties: BasicProperties,
    ) {
        let options = BasicPublishOptions { mandatory: true, ..Default::default() };
        let confirm =
            self.channel.basic_publish(exchange, key, options, body, properties.with_delivery_mode(2));
        assert_eq!(confirm.await.unwrap().await.unwrap(), Confirmation::Ack(None));
    }

    pub async fn publish(&self, app: &str, body: impl AsRef<[u8]>) {
        self.publish_with(app, body, BasicProperties::default()).await;
    }

    pub async fn publish_with(&self, app: &str, body: impl AsRef<[u8]>, properties: BasicProperties) {
        self.send(self.name("events"), app.into(), body.as_ref(), properties).await;
    }

    /// Publishes in this order on one channel, and waits for the confirms only at the end.
    pub async fn publish_all(
        &self,
        app: &str,
        bodies: impl IntoIterator<Item = String>,
    ) -> lapin::Result<bool> {
        let (mut confirms, properties) = (Vec::new(), BasicProperties::default().with_delivery_mode(2));
        for body in bodies {
            let options = BasicPublishOptions { mandatory: true, ..Default::default() };
            confirms.push(
                self.channel
                    .basic_publish(
                        self.name("events"),
                        app.into(),
                        options,
                        body.as_bytes(),
                        properties.clone(),
                    )
                    .await?,
            );
        }
        Ok(futures_util::future::try_join_all(confirms)
            .await?
            .iter()
            .all(|confirm| *confirm == Confirmation::Ack(None)))
    }

    pub async fn put(&self, queue: &str, body: impl AsRef<[u8]>) {
        self.send("".into(), self.name(queue), body.as_ref(), BasicProperties::default()).await;
    }

    /// Removes and returns the queue's first message.
    pub async fn take(&self, queue: &str) -> Vec<u8> {
        let get = async || {
            self.channel.basic_get(self.name(queue), BasicGetOptions { no_ack: true }).await.unwrap()
        };
        eventually(queue, get).await.delivery.data
    }

    /// The messages that are ready in the queue.
    pub async fn depth(&self, queue: &str) -> u32 {
        hookladder_amqp::probe::depth(&self.channel, self.name(queue)).await.unwrap().expect(queue)
    }

    pub async fn consumers(&self, queue: &str) -> u32 {
        let found = hookladder_amqp::probe::inspect(&self.channel, self.name(queue)).await.unwrap();
        found.expect(queue).consumer_count()
    }

    pub async fn tap_dead_letters(self) -> Tap {
        let (channel, none) = (&self.channel, FieldTable::default);
        let queue = channel
            .queue_declare("".into(), QueueDeclareOptions::exclusive(), none())
            .await
            .unwrap()
            .name()
            .clone();
        channel
            .queue_bind(queue.clone(), self.name("dead"), "#".into(), Default::default(), none())
            .await
            .unwrap();
        Tap { amqp: self, queue }
    }
}

impl Tap {
    pub async fn try_next(&self) -> Option<lapin::message::Delivery> {
        let message = self.amqp.channel.basic_get(self.queue.clone(), BasicGetOptions { no_ack: true }).await;
        message.unwrap().map(|message| message.delivery)
    }

    /// The next dead letter's routing key and JSON.
    pub async fn next(&self) -> (String, Value) {
        let message = eventually("a dead letter", async || self.try_next().await).await;
        (message.routing_key.to_string(), serde_json::from_slice(&message.data).unwrap())
    }
}
