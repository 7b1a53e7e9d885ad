//! What the API does, apart from how a request spells it. The routes under `/v1` and those for Svix's SDKs both call
//! these, and never each other.

pub mod aliases;
pub mod apps;
pub mod dead_letters;
pub mod deliveries;
pub mod destinations;
pub mod erasure;
pub mod event_types;
mod plans;
pub mod replays;
pub mod test_sends;
pub mod tokens;
pub mod webhooks;
