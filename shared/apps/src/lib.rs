//! Apps as a running node knows them: its cache of them, those of the config file, the system app, and which queue each
//! app's events go to. Internal to Hookladder.

#![doc(hidden)]

mod config_file;
pub mod fences;
pub mod registry;
pub mod routing;
pub mod system;

/// RabbitMQ or Redis has failed. The connection has logged why.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    #[error(transparent)]
    Broker(#[from] hookladder_amqp::BrokerError),
    #[error(transparent)]
    Store(#[from] hookladder_store::StoreError),
}
