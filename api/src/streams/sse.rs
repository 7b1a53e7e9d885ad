//! Server-sent events.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

use super::listener::QueryCredentials;
use super::session::{GAP, Output, Session, StreamParams};
use crate::server::SEND_TIMEOUT;

/// Stream an app's events as server-sent events
///
/// Needs the `stream` scope, or the app's client credentials by HTTP Basic or in the query.
#[utoipa::path(
    get, path = "/apps/{app}/events/sse", tag = "Events", params(StreamParams, QueryCredentials),
    responses((status = 200, content_type = "text/event-stream", body = String))
)]
pub async fn stream_sse(session: Session) -> impl IntoResponse {
    let (sender, mut chunks) = mpsc::channel(1);
    tokio::spawn(pump(session, sender));
    let chunks = stream::poll_fn(move |context| chunks.poll_recv(context));
    let body = chunks.flat_map(stream::iter).map(Ok::<_, Infallible>);
    // The last header stops nginx from holding frames back.
    let headers = [
        (CONTENT_TYPE.as_str(), "text/event-stream"),
        (CACHE_CONTROL.as_str(), "no-store"),
        ("x-accel-buffering", "no"),
    ];
    (headers, Body::from_stream(body))
}

/// An `id` without data fires no event, but is what `EventSource` resumes from. Without it, a
/// client that had received nothing yet would miss what was published while it reconnected.
fn bookmark(session: &Session) -> String {
    match session.position {
        u64::MAX => ":\n\n".into(),
        position => format!(":\nid: {position}\n\n"),
    }
}

async fn pump(mut session: Session, sender: mpsc::Sender<Vec<Bytes>>) {
    let mut chunks = vec![format!("retry: 1000\n{}", bookmark(&session)).into()];
    while sender.send_timeout(chunks, SEND_TIMEOUT).await.is_ok() {
        let output = tokio::select! {
            output = session.next() => output,
            () = sender.closed() => return,
        };
        chunks = match output {
            Ok(Output::Events(gap, frames)) => {
                let gap = gap.map(|data| format!("event: {GAP}\ndata: {data}\n\n").into());
                gap.into_iter().chain(frames.into_iter().map(|frame| frame.sse)).collect()
            }
            Ok(Output::Heartbeat) => vec![bookmark(&session).into()],
            Err(_) => return,
        };
        session.wait_to_send().await;
    }
}
