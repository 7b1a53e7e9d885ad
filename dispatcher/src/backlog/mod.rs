//! Backlogs: the queues in which webhooks' deliveries wait. docs/architecture.md has the state diagram.
//!
//! A webhook borrows a queue from the `pool` when one of its deliveries cannot go now. One dispatcher runs a
//! `reader` for that queue, which takes batches from it and frees it when it is empty. `readers` keeps a reader
//! running for each queue that Redis gives this dispatcher.
//!
//! What becomes of a batch depends on the queue: `plain` starts its deliveries first in, first out, and `ordered`
//! starts those that are first in their lines.

mod batch;
mod lost_heads;
mod ordered;
mod pacer;
mod plain;
pub mod pool;
mod reader;
pub mod readers;
mod turns;
