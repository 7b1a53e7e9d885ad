//! Asks the broker questions that it answers by closing the channel if the answer is no.

use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};
use lapin::types::{FieldTable, ShortString};
use lapin::{Channel, Connection, ErrorKind, ExchangeKind};

fn is_soft_error(error: &lapin::Error, kind: AMQPSoftError) -> bool {
    matches!(error.kind(), ErrorKind::ProtocolError(error) if *error.kind() == AMQPErrorKind::Soft(kind))
}

fn found<T>(result: lapin::Result<T>) -> lapin::Result<Option<T>> {
    match result {
        Err(error) if is_soft_error(&error, AMQPSoftError::NOTFOUND) => Ok(None),
        other => other.map(Some),
    }
}

/// For a user who may only publish. Some versions of RabbitMQ do not let such a user ask, and the
/// exchange is then not known to be missing.
pub async fn exchange_is_missing(connection: &Connection, name: ShortString) -> lapin::Result<bool> {
    match exchange_exists(connection, name).await {
        Err(error) if is_soft_error(&error, AMQPSoftError::ACCESSREFUSED) => Ok(false),
        exists => Ok(!exists?),
    }
}

/// The queue's numbers of messages and consumers, or `None` if it is missing. (That closes the channel.)
pub async fn inspect(channel: &Channel, queue: ShortString) -> lapin::Result<Option<lapin::Queue>> {
    let passive = QueueDeclareOptions::default().passive();
    found(channel.queue_declare(queue, passive, FieldTable::default()).await)
}

/// How many messages are ready in `queue`, or `None` if it is missing. (That closes the channel.)
pub async fn depth(channel: &Channel, queue: ShortString) -> lapin::Result<Option<u32>> {
    Ok(inspect(channel, queue).await?.map(|queue| queue.message_count()))
}

pub async fn exchange_exists(connection: &Connection, name: ShortString) -> lapin::Result<bool> {
    finds_exchange(&connection.create_channel().await?, name).await
}

/// Not finding it closes the channel.
pub async fn finds_exchange(channel: &Channel, name: ShortString) -> lapin::Result<bool> {
    let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
    let declared = channel.exchange_declare(name, ExchangeKind::Topic, passive, FieldTable::default());
    Ok(found(declared.await)?.is_some())
}
