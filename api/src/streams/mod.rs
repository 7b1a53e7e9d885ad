//! An app's events over SSE and WebSocket.
//!
//! Each app with clients on this node has one `feed`, which reads the log when Redis says that it
//! has grown. Each client has a `session`, which takes frames from the feed while it keeps up, and
//! from the log when it does not.

pub mod feed;
mod frame;
pub mod listener;
mod session;
pub mod sse;
pub mod websocket;
