//! What Hookladder's publishers, receivers and server roles have in common.
//!
//! Two modules are public API: [`event`], for publishers, and [`profile`], whose [`verify`]
//! checks a webhook's signature. They need no async runtime, broker or Redis client.
//! Everything hidden from these docs is internal and may change in any release.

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

pub use event::Event;
pub use profile::{Profile, verify, verify_v2a};
