//! One module for each command.

pub mod apps;
pub mod dead_letters;
pub mod deliveries;
pub mod dev;
pub mod doctor;
mod forward;
pub mod listen;
pub mod publish;
mod replay;
pub mod serve;
pub mod tail;
pub mod transfer;
pub mod webhooks;
