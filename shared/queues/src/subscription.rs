//! Beginning and ending a subscription to a queue.

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use hookladder_amqp::{BrokerError, timed};
use lapin::Channel;
use lapin::message::Delivery;
use lapin::options::BasicRejectOptions;
use lapin::types::{FieldTable, ShortString};

/// The broker sends up to `prefetch` messages that have not been acknowledged. If `tag` is empty, it chooses one.
pub async fn subscribe(
    channel: &Channel,
    queue: &ShortString,
    prefetch: u16,
    tag: &str,
) -> Result<lapin::Consumer, BrokerError> {
    timed(channel.basic_qos(prefetch, Default::default())).await?;
    timed(channel.basic_consume(queue.clone(), tag.into(), Default::default(), FieldTable::default())).await
}

/// Ends the subscription, and passes `handle` the messages that were still on their way. The broker's answer
/// comes behind those, so they are read meanwhile, however long that takes.
pub async fn cancel(
    channel: &Channel,
    messages: &mut lapin::Consumer,
    mut handle: impl FnMut(Delivery),
) -> Result<(), BrokerError> {
    let tag = messages.tag();
    let cancel = async { Ok(channel.basic_cancel(tag, Default::default()).await?) };
    let drain = async {
        while let Some(message) = timed(async { messages.next().await.transpose() }).await? {
            handle(message);
        }
        Ok(())
    };
    tokio::try_join!(cancel, drain).map(drop)
}

/// Returns the messages with these delivery tags to their queue, in this order.
pub async fn requeue(channel: &Channel, tags: impl Iterator<Item = u64>) -> Result<(), BrokerError> {
    let rejections = tags.map(|tag| channel.basic_reject(tag, BasicRejectOptions { requeue: true }));
    timed(try_join_all(rejections)).await.map(drop)
}
