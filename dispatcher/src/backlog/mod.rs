//! Backlogs: the queues in which webhooks' deliveries wait. docs/architecture.md has the state diagram.
//!
//! A webhook borrows a queue from the `pool` when one of its deliveries cannot go now. One dispatcher runs a
//! `reader` for that queue, which starts the deliveries in their order as the webhook can take them, and frees
//! the queue when it is empty. `readers` keeps a reader running for each queue that Redis gives this dispatcher.

mod pacer;
pub mod pool;
mod reader;
pub mod readers;
mod turns;
