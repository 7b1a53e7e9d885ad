//! Clients of the API that misbehave: they send slowly, or never read.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::{Api, PATIENCE};

/// Sends the head of a request. `headers` are whole lines.
async fn open(api: &Api, method: &str, path: &str, headers: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    // The kernel must not do the reading for a client that does none.
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(api.url.trim_start_matches("http://").parse().unwrap()).await.unwrap();
    let head = format!(
        "{method} {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\n{headers}\r\n",
        api.token()
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

/// Reads the head of a response and no more, and returns its status.
async fn read_status(stream: &mut TcpStream) -> u16 {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(tokio::time::timeout(PATIENCE, stream.read_u8()).await.unwrap().unwrap());
    }
    str::from_utf8(&head[9..12]).unwrap().parse().unwrap()
}

/// A POST whose body comes only when the test sends it.
pub struct Upload(TcpStream);

impl Upload {
    /// Returns once the server has accepted the token and waits for the body.
    pub async fn begin(api: &Api, path: &str, length: usize) -> Self {
        let headers = format!("Content-Length: {length}\r\nExpect: 100-continue\r\n");
        let mut stream = open(api, "POST", path, &headers).await;
        assert_eq!(read_status(&mut stream).await, 100);
        Self(stream)
    }

    /// The server may refuse and close before all is sent, which `status` then shows.
    pub async fn send(&mut self, bytes: &[u8]) {
        let _ = self.0.write_all(bytes).await;
    }

    pub async fn status(&mut self) -> u16 {
        read_status(&mut self.0).await
    }
}

/// Opens an SSE stream, or a WebSocket if the path has `/ws`, and reads none of its events.
pub async fn unread_stream(api: &Api, path: &str) -> TcpStream {
    let upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";
    let (headers, status) = if path.contains("/ws") { (upgrade, 101) } else { ("", 200) };
    let mut stream = open(api, "GET", path, headers).await;
    assert_eq!(read_status(&mut stream).await, status);
    stream
}
