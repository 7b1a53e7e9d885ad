//! A connection that is opened when it is first needed, and again whenever it is found broken.

use std::sync::Arc;

use lapin::{Channel, Connection, ErrorKind};
use tokio::sync::Mutex;

use crate::{Broker, BrokerError, timed};

/// Do not publish on it: an alarm would then block its other uses.
pub struct LazyConnection {
    broker: Broker,
    purpose: &'static str,
    /// There is more than one only if the first has had as many channels as the broker allows.
    connections: Mutex<Vec<Arc<Connection>>>,
}

impl LazyConnection {
    /// `purpose` shows in RabbitMQ's connection list.
    pub fn new(broker: Broker, purpose: &'static str) -> Self {
        Self { broker, purpose, connections: Mutex::default() }
    }

    pub async fn get(&self) -> Result<Arc<Connection>, BrokerError> {
        self.connection_at(0).await
    }

    /// A new channel, on the first connection that has room for one.
    pub async fn channel(&self) -> Result<Channel, BrokerError> {
        let mut index = 0;
        loop {
            match timed(self.connection_at(index).await?.create_channel()).await {
                Err(BrokerError::Amqp(error)) if matches!(error.kind(), ErrorKind::ChannelsLimitReached) => {
                    index += 1
                }
                result => return result,
            }
        }
    }

    /// Opens a further connection if there is none at `index`.
    async fn connection_at(&self, index: usize) -> Result<Arc<Connection>, BrokerError> {
        let mut connections = self.connections.lock().await;
        connections.retain(|connection| connection.status().connected());
        if let Some(connection) = connections.get(index) {
            return Ok(connection.clone());
        }
        let connection = Arc::new(self.broker.connect(self.purpose).await?);
        connections.push(connection.clone());
        Ok(connection)
    }
}
