//! One module for each command.

pub mod apps;
pub mod audit;
pub mod config;
pub mod dead_letters;
pub mod deliveries;
pub mod dev;
pub mod doctor;
mod erase_all;
pub mod event_types;
pub mod events;
mod exchange;
mod forward;
mod import_svix;
pub mod keys;
pub mod listen;
pub mod publish;
mod receiver_flags;
pub mod relay;
mod replay;
pub mod serve;
pub mod stats;
pub mod tail;
pub mod transfer;
pub mod usage;
pub mod webhooks;
