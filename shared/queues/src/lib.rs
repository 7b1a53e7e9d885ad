//! Hookladder's exchanges and queues in RabbitMQ: declaring them, consuming from them, and choosing the
//! queue for a message. Internal to Hookladder.
#![doc(hidden)]

mod acks;
pub mod backlog;
pub mod consumer;
pub mod dead_letters;
pub mod deliveries;
pub mod messages;
pub mod prefetch;
pub mod raw;
pub mod receipt;
pub mod routes;
pub mod rungs;
pub mod subscription;
pub mod topology;
