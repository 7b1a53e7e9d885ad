//! A connection that is opened when it is first needed, and again whenever it is found broken.

use std::sync::Arc;

use lapin::{Channel, Connection};
use tokio::sync::Mutex;

use crate::{Broker, BrokerError, timed};

/// Do not publish on it: an alarm would then block its other uses.
pub struct LazyConnection {
    broker: Broker,
    purpose: &'static str,
    current: Mutex<Option<Arc<Connection>>>,
}

impl LazyConnection {
    /// `purpose` shows in RabbitMQ's connection list.
    pub fn new(broker: Broker, purpose: &'static str) -> Self {
        Self { broker, purpose, current: Mutex::new(None) }
    }

    pub async fn get(&self) -> Result<Arc<Connection>, BrokerError> {
        let mut current = self.current.lock().await;
        let connection = match current.take().filter(|connection| connection.status().connected()) {
            Some(connection) => connection,
            None => Arc::new(self.broker.connect(self.purpose).await?),
        };
        Ok(current.insert(connection).clone())
    }

    pub async fn channel(&self) -> Result<Channel, BrokerError> {
        timed(self.get().await?.create_channel()).await
    }
}
