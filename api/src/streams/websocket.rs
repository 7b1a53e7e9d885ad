//! WebSocket.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::response::Response;
use futures_util::{FutureExt, SinkExt, StreamExt, stream};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use tokio::time::{MissedTickBehavior, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::frame::Frame as Fragment;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use utoipa::IntoParams;

use super::frame::Frame;
use super::listener::QueryCredentials;
use super::session::{End, Output, Session, StreamParams};
use crate::params::Params;
use crate::problem::{Code, Result};
use crate::server::SEND_TIMEOUT;

/// Clients have nothing to say, and the default buffers would be most of a connection's memory.
const INCOMING_BYTES: usize = 1024;

/// A flood of pings then costs its sender time, and us none.
const BETWEEN_READS: Duration = Duration::from_millis(100);

/// The library copies what it sends into a buffer of the connection's own, which never shrinks. So a
/// larger message goes in fragments of this size, which every client joins again.
const FRAGMENT_BYTES: usize = 8 << 10;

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
    responses((status = 101, description = "Each text message is one event"))
)]
pub async fn stream_websocket(
    session: Session,
    Params(wrapping): Params<Wrapping>,
    mut request: Request,
) -> Result<Response> {
    let response = create_response_with_body(&request, Body::empty);
    let response =
        response.map_err(|_| Code::InvalidRequest.because("this route needs a WebSocket client"))?;
    let upgrade = hyper::upgrade::on(&mut request);
    let config = WebSocketConfig::default()
        .read_buffer_size(INCOMING_BYTES)
        .max_message_size(Some(INCOMING_BYTES))
        .max_frame_size(Some(INCOMING_BYTES))
        .write_buffer_size(FRAGMENT_BYTES / 2)
        .max_write_buffer_size(FRAGMENT_BYTES * 4);
    tokio::spawn(async move {
        if let Ok(upgraded) = upgrade.await {
            let socket =
                WebSocketStream::from_raw_socket(TokioIo::new(upgraded), Role::Server, Some(config)).await;
            pump(session, socket, wrapping.envelope == Some(true)).await;
        }
    });
    Ok(response)
}

/// The fragments of one text message.
fn message_of(frame: &Frame, envelope: bool) -> impl Iterator<Item = Message> + use<> {
    let Frame { sequence, event_type, .. } = frame;
    let mut pieces = vec![frame.body()];
    if envelope {
        pieces.insert(0, format!(r#"{{"sequence":{sequence},"type":"{event_type}","body":"#).into());
        pieces.push("}".into());
    }
    if pieces.iter().map(Bytes::len).sum::<usize>() <= FRAGMENT_BYTES {
        pieces = vec![pieces.concat().into()];
    }
    let cut = |mut piece: Bytes| {
        std::iter::from_fn(move || {
            (!piece.is_empty()).then(|| piece.split_to(piece.len().min(FRAGMENT_BYTES)))
        })
    };
    let (mut fragments, mut kind) = (pieces.into_iter().flat_map(cut).peekable(), Data::Text);
    std::iter::from_fn(move || {
        let (payload, is_last) = (fragments.next()?, fragments.peek().is_none());
        let opcode = OpCode::Data(std::mem::replace(&mut kind, Data::Continue));
        Some(Message::Frame(Fragment::message(payload, opcode, is_last)))
    })
}

async fn pump(mut session: Session, mut socket: WebSocketStream<TokioIo<Upgraded>>, envelope: bool) {
    let mut reads = tokio::time::interval(BETWEEN_READS);
    reads.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (code, reason) = loop {
        let output = tokio::select! {
            output = session.next() => output,
            // Reading is what answers pings and closes.
            incoming = reads.tick().then(|_| socket.next()) => match incoming {
                Some(Ok(_)) => continue,
                _ => return,
            },
        };
        let (first, frames) = match output {
            Ok(Output::Events(gap, frames)) => (gap.map(Message::text), frames),
            Ok(Output::Heartbeat) => (Some(Message::Ping(Bytes::new())), Vec::new()),
            Err(End::Revoked) => break (CloseCode::Policy, "the credentials are no longer valid"),
            Err(End::Shutdown) => break (CloseCode::Restart, "the server is stopping; reconnect"),
        };
        session.wait_to_send().await;
        let events = frames.into_iter().flat_map(move |frame| message_of(&frame, envelope));
        let mut messages = stream::iter(first.into_iter().chain(events)).map(Ok);
        if !matches!(timeout(SEND_TIMEOUT, socket.send_all(&mut messages)).await, Ok(Ok(()))) {
            return;
        }
    };
    let close = Message::Close(Some(CloseFrame { code, reason: reason.into() }));
    let _ = timeout(SEND_TIMEOUT, socket.send(close)).await;
}
