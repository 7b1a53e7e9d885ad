//! What Hookladder's publishers, receivers and server roles have in common.
//!
//! Two modules are public API: [`event`], for publishers, and [`profile`], whose [`verify`]
//! checks a webhook's signature. Without features they need no async runtime, broker or Redis
//! client. Everything hidden from these docs is internal and may change in any release.

pub mod event;
pub mod profile;

#[doc(hidden)]
pub mod ids;
#[doc(hidden)]
pub mod lenient;
#[doc(hidden)]
pub mod secret;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod time;

#[cfg(feature = "broker")]
#[doc(hidden)]
pub mod broker;
#[cfg(feature = "broker")]
#[doc(hidden)]
pub mod outage;

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod archive;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod compression;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod message;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod model;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod node;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod sender;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod settings;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod shares;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod store;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod telemetry;

pub use event::Event;
pub use profile::{Profile, verify};
