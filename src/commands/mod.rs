//! One module for each command.

pub mod dev;
pub mod doctor;
pub mod listen;
pub mod serve;
pub mod tail;
pub mod transfer;
