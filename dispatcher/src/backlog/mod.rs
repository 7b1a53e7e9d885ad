//! Backlogs: the queues in which webhooks' deliveries wait. docs/architecture.md has the overview.
//!
//! A webhook borrows a queue from the `pool` when one of its deliveries cannot go now. `readers` keeps a `reader`
//! running for each queue that Redis gives this dispatcher. While its deliveries can go, a reader has a `channel` to
//! the queue. Its `hand` holds the messages and decides each step, and `turns` says when the webhook can take a request.

mod channel;
mod hand;
mod lost_heads;
#[cfg(test)]
mod model;
mod notes;
mod pacer;
pub mod pool;
mod reader;
pub mod readers;
pub mod room;
mod turns;
