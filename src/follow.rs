//! Follows an app's SSE stream, and resumes it whenever it breaks.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Context;
use reqwest::{Method, Response};

use crate::client::{App, Client, refusal};

const GAP: &str = "hookladder.gap";

/// Three missed heartbeats.
const SILENCE: Duration = Duration::from_secs(45);

pub struct Frame {
    pub sequence: u64,
    pub event_type: String,
    pub body: String,
}

pub struct Follower<'a> {
    client: &'a Client,
    path: String,
    patterns: Option<String>,
    after: Option<u64>,
    response: Option<Response>,
    buffer: Vec<u8>,
    frames: VecDeque<Frame>,
}

impl<'a> Follower<'a> {
    /// Without `after`, it starts with the next event.
    pub async fn open(
        client: &'a Client,
        app: &App,
        patterns: Option<String>,
        after: Option<u64>,
    ) -> anyhow::Result<Self> {
        let (path, buffer, frames) = (app.path()? + "/events/sse", Vec::new(), VecDeque::new());
        let mut follower = Self { client, path, patterns, after, response: None, buffer, frames };
        follower.read().await?;
        Ok(follower)
    }

    /// Fails only if the API refuses for good.
    pub async fn next(&mut self) -> anyhow::Result<Frame> {
        loop {
            if let Some(frame) = self.frames.pop_front() {
                return Ok(frame);
            }
            match self.read().await {
                Ok(()) => {}
                Err(error) if refusal(&error).is_some_and(|status| status < 429) => return Err(error),
                Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
            }
        }
    }

    async fn read(&mut self) -> anyhow::Result<()> {
        let mut response = match self.response.take() {
            Some(response) => response,
            None => {
                self.buffer.clear();
                let request =
                    self.client.request(Method::GET, &self.path).query(&[("events", &self.patterns)]);
                self.client.send(request.query(&[("lastEventId", self.after)])).await?
            }
        };
        let chunk = tokio::time::timeout(SILENCE, response.chunk()).await??.context("the stream ended")?;
        self.response = Some(response);
        self.buffer.extend_from_slice(&chunk);
        let whole = self.buffer.windows(2).rposition(|pair| pair == b"\n\n").map_or(0, |at| at + 2);
        for block in String::from_utf8_lossy(self.buffer.drain(..whole).as_slice()).split("\n\n") {
            let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
            let id = field("id: ").and_then(|id| id.parse().ok());
            match (id, field("event: "), field("data: ")) {
                (None, Some(GAP), _) => {
                    eprintln!("warning: some events have left the log and are missing here")
                }
                (Some(sequence), Some(event_type), Some(body)) => {
                    self.frames.push_back(Frame {
                        sequence,
                        event_type: event_type.into(),
                        body: body.into(),
                    });
                }
                _ => {}
            }
            self.after = id.or(self.after);
        }
        Ok(())
    }
}
