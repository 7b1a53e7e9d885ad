//! WebSocket.

use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::Response;
use futures_util::{SinkExt, StreamExt, stream};
use serde::Deserialize;
use tokio::time::timeout;
use utoipa::IntoParams;

use super::feed::Frame;
use super::listener::QueryCredentials;
use super::session::{End, Output, SEND_TIMEOUT, Session, StreamParams};
use crate::input::Params;
use crate::problem::{Code, Result};

/// Clients have nothing to say, and the default buffers would be most of a connection's memory.
const INCOMING_BYTES: usize = 1024;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wrapping {
    /// Wraps each body as `{"sequence", "type", "body"}`, so that the client can resume.
    envelope: Option<bool>,
}

/// Stream an app's events over a WebSocket
///
/// Needs the `stream` scope, or the app's client credentials by HTTP Basic or in the query.
#[utoipa::path(
    get, path = "/apps/{app}/events/ws", tag = "Events", params(StreamParams, Wrapping, QueryCredentials),
    responses((status = 101, description = "Each text frame is one event"))
)]
pub async fn stream_websocket(
    session: Session,
    Params(wrapping): Params<Wrapping>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response> {
    let upgrade = upgrade.map_err(|_| Code::InvalidRequest.because("this route needs a WebSocket client"))?;
    let upgrade = upgrade
        .read_buffer_size(INCOMING_BYTES)
        .max_message_size(INCOMING_BYTES)
        .max_frame_size(INCOMING_BYTES);
    Ok(upgrade
        .write_buffer_size(16 << 10)
        .on_upgrade(move |socket| pump(session, socket, wrapping.envelope == Some(true))))
}

fn text(frame: &Frame, envelope: bool) -> String {
    let Frame { sequence, event_type, body } = frame;
    if envelope {
        format!(r#"{{"sequence":{sequence},"type":"{event_type}","body":{body}}}"#)
    } else {
        body.clone()
    }
}

async fn pump(mut session: Session, mut socket: WebSocket, envelope: bool) {
    let (code, reason) = loop {
        let output = tokio::select! {
            output = session.next() => output,
            // Reading is what answers pings and closes.
            incoming = socket.next() => match incoming {
                Some(Ok(_)) => continue,
                _ => return,
            },
        };
        let messages: Vec<Message> = match output {
            Ok(Output::Events(gap, frames)) => gap
                .into_iter()
                .chain(frames.iter().map(|frame| text(frame, envelope)))
                .map(Message::text)
                .collect(),
            Ok(Output::Heartbeat) => vec![Message::Ping(Default::default())],
            Err(End::Revoked) => break (close_code::POLICY, "the credentials are no longer valid"),
            Err(End::Shutdown) => break (close_code::RESTART, "the server is stopping; reconnect"),
        };
        if !matches!(
            timeout(SEND_TIMEOUT, socket.send_all(&mut stream::iter(messages).map(Ok))).await,
            Ok(Ok(()))
        ) {
            return;
        }
    };
    let _ =
        timeout(SEND_TIMEOUT, socket.send(Message::Close(Some(CloseFrame { code, reason: reason.into() }))))
            .await;
}
