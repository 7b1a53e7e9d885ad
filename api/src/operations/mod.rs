//! The changes to apps, webhooks and event types, apart from how a request spells them. The routes under `/v1` and
//! those for Svix's SDKs both make them here.

pub mod aliases;
pub mod apps;
pub mod event_types;
pub mod webhooks;
