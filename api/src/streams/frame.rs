//! Events as streams send them. A frame is rendered once, and all its clients send the same bytes.

use std::sync::Arc;

use axum::body::Bytes;
use hookladder_apps::registry::AppView;
use hookladder_history::Logged;
use hookladder_node::Node;
use hookladder_runtime::shares::Permits;
use hookladder_shared::profile::render::Context;
use hookladder_shared::{ids, time};
use hookladder_store::StoreError;

use crate::shares::counted_until_sent;

const SSE_END: &str = "\n\n";

#[derive(Clone)]
pub struct Frame {
    pub sequence: u64,
    pub event_type: Arc<str>,
    /// It is then not sent, and only moves its clients past its sequence.
    pub is_erased: bool,
    /// The whole server-sent event.
    pub sse: Bytes,
    body_start: usize,
}

impl Frame {
    /// What the app's profile would POST.
    pub fn body(&self) -> Bytes {
        self.sse.slice(self.body_start..self.sse.len() - SSE_END.len())
    }
}

/// The memory that `frames` take.
pub fn size(frames: &[Frame]) -> usize {
    frames.iter().map(|frame| frame.sse.len()).sum()
}

/// The same frames, which keep `room` until no client has any of them left to send.
pub fn holding(room: Permits, frames: Vec<Frame>) -> Arc<[Frame]> {
    let room = Arc::new(room);
    frames
        .into_iter()
        .map(|frame| Frame { sse: counted_until_sent(frame.sse, room.clone()), ..frame })
        .collect()
}

pub fn render(node: &Node, view: &AppView, entries: Vec<Logged>) -> Result<Vec<Frame>, StoreError> {
    let app = &view.app;
    let profile = node
        .settings
        .rules()
        .profile(&app.profile)
        .map_err(|invalid| StoreError::Unreadable(invalid.to_string()))?;
    let frame = |Logged { sequence, event, is_erased, .. }| {
        let delivery_id = &ids::delivery(&app.id, event.key(), "");
        let context = Context {
            event: &event,
            app_id: &app.id,
            client_id: &app.client_id,
            delivery_id,
            now: time::now(),
        };
        let head = format!("id: {sequence}\nevent: {}\ndata: ", event.event_type());
        let sse = [&head, &profile.render_body(&context), SSE_END].concat().into();
        Frame { sequence, event_type: event.event_type().into(), is_erased, sse, body_start: head.len() }
    };
    Ok(entries.into_iter().map(frame).collect())
}
