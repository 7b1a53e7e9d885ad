//! A client of server-sent events.

use std::collections::VecDeque;

use reqwest::{RequestBuilder, Response};

#[derive(Debug)]
pub struct Frame {
    pub id: Option<u64>,
    pub event: String,
    pub data: String,
}

pub struct Sse {
    pub response: Response,
    buffer: Vec<u8>,
    blocks: VecDeque<String>,
}

impl Sse {
    pub async fn open(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 200, "{}", response.text().await.unwrap());
        Self { response, buffer: Vec::new(), blocks: VecDeque::new() }
    }

    /// The lines up to the next empty one; `None` once the stream has ended.
    pub async fn block(&mut self) -> Option<String> {
        while self.blocks.is_empty() {
            let chunk = tokio::time::timeout(crate::PATIENCE, self.response.chunk())
                .await
                .expect("the stream is silent");
            self.buffer.extend_from_slice(&chunk.ok()??);
            let whole = self.buffer.windows(2).rposition(|pair| pair == b"\n\n").map_or(0, |at| at + 2);
            let text = String::from_utf8(self.buffer.drain(..whole).collect()).unwrap();
            self.blocks.extend(text.split_terminator("\n\n").map(str::to_owned));
        }
        self.blocks.pop_front()
    }

    /// The next frame that has data; `None` once the stream has ended.
    pub async fn try_next(&mut self) -> Option<Frame> {
        loop {
            let block = self.block().await?;
            let field = |name| block.lines().find_map(|line| line.strip_prefix(name)).map(str::to_owned);
            if let Some(data) = field("data: ") {
                return Some(Frame {
                    id: field("id: ").map(|id| id.parse().unwrap()),
                    event: field("event: ").unwrap(),
                    data,
                });
            }
        }
    }

    pub async fn next(&mut self) -> Frame {
        let frame = tokio::time::timeout(crate::PATIENCE, self.try_next()).await.expect("no event came");
        frame.expect("the stream ended")
    }

    /// Waits for the server to end the stream, with no more events.
    pub async fn ends(&mut self) {
        assert!(
            tokio::time::timeout(crate::PATIENCE, self.try_next())
                .await
                .expect("the stream goes on")
                .is_none()
        );
    }
}
