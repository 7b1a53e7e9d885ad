//! The messages of one subscription. Every consumer subscribes here, so that every subscription ends in the same way.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::{Stream, StreamExt};
use hookladder_amqp::{BrokerError, timed};
use lapin::message::Delivery;
use lapin::types::{FieldTable, ShortString};
use lapin::{Channel, Consumer};
use tokio::runtime::Handle;

/// Dropping it closes its channel, which gives back all that was not acknowledged.
///
/// Left to itself, the AMQP client would cancel the subscription first, which can strand what it holds. And if a slow queue
/// granted the subscription after our timeout, the client would keep the channel open for it, with messages that nobody reads.
pub struct Messages {
    channel: Channel,
    /// `None` until the broker has granted the subscription.
    consumer: Option<Consumer>,
}

impl Messages {
    /// The broker sends up to `prefetch` messages that have not been acknowledged. A failure closes the channel.
    pub async fn subscribe(
        channel: &Channel,
        queue: ShortString,
        prefetch: u16,
        arguments: FieldTable,
    ) -> Result<Self, BrokerError> {
        let mut messages = Self { channel: channel.clone(), consumer: None };
        timed(channel.basic_qos(prefetch, Default::default())).await?;
        messages.consumer =
            Some(timed(channel.basic_consume(queue, "".into(), Default::default(), arguments)).await?);
        Ok(messages)
    }
}

impl Stream for Messages {
    type Item = lapin::Result<Delivery>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.consumer.as_mut().map_or(Poll::Ready(None), |consumer| consumer.poll_next_unpin(context))
    }
}

impl Drop for Messages {
    fn drop(&mut self) {
        let Ok(runtime) = Handle::try_current() else { return };
        let (channel, consumer) = (self.channel.clone(), self.consumer.take());
        runtime.spawn(async move {
            // This fails only if the channel is closed already.
            let _ = channel.close(200, "done".into()).await;
            drop(consumer);
        });
    }
}
