//! A TCP proxy on loopback whose connections can be cut, or stalled without a word.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Pass,
    /// Closes every connection, and each new one at once.
    Cut,
    /// Keeps connections open and passes nothing on them, ever again.
    Stall,
}

pub struct Proxy {
    pub port: u16,
    target: u16,
    mode: watch::Sender<Mode>,
    server: JoinHandle<()>,
}

impl Proxy {
    /// In front of the loopback port `target`.
    pub fn to(target: u16) -> Self {
        Self::stalling_after(target, i64::MAX)
    }

    /// Like [`Self::to`], but it stalls by itself when its clients have sent `bytes` in all.
    pub fn stalling_after(target: u16, bytes: i64) -> Self {
        let (listener, mode) = (crate::listen(), watch::Sender::new(Mode::Pass));
        let (shared_mode, bytes_left) = (mode.clone(), Arc::new(AtomicI64::new(bytes)));
        let port = listener.local_addr().unwrap().port();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(client, target, shared_mode.clone(), bytes_left.clone()));
            }
        });
        Self { port, target, mode, server }
    }

    /// The target's `url`, through this proxy.
    pub fn url(&self, url: &str) -> String {
        url.replace(&format!(":{}", self.target), &format!(":{}", self.port))
    }

    pub fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    /// How many connections it is passing on.
    pub fn connections(&self) -> usize {
        self.mode.receiver_count()
    }

    pub fn is_stalled(&self) -> bool {
        *self.mode.borrow() == Mode::Stall
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

/// Returns true if it stopped because `bytes_left` is used up, and false if the connection has ended.
async fn pass_both_ways(client: &mut TcpStream, server: &mut TcpStream, bytes_left: &AtomicI64) -> bool {
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let upstream = async {
        let mut buffer = vec![0; 8192];
        while let Ok(length @ 1..) = from_client.read(&mut buffer).await {
            if bytes_left.fetch_sub(length as i64, Ordering::Relaxed) < length as i64 {
                return true;
            }
            if to_server.write_all(&buffer[..length]).await.is_err() {
                break;
            }
        }
        false
    };
    tokio::select! {
        is_used_up = upstream => is_used_up,
        _ = tokio::io::copy(&mut from_server, &mut to_client) => false,
    }
}

async fn relay(
    mut client: TcpStream,
    target: u16,
    shared_mode: watch::Sender<Mode>,
    bytes_left: Arc<AtomicI64>,
) -> Option<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await.ok()?;
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let mut modes = shared_mode.subscribe();
    let mode = tokio::select! {
        biased;
        mode = modes.wait_for(|mode| *mode != Mode::Pass) => *mode.ok()?,
        is_used_up = pass_both_ways(&mut client, &mut server, &bytes_left) => is_used_up.then_some(Mode::Stall)?,
    };
    if bytes_left.load(Ordering::Relaxed) < 0 {
        shared_mode.send_replace(Mode::Stall);
    }
    if mode == Mode::Stall {
        // Neither end learns that the other has given up; each has to notice the silence itself.
        let discard = async |mut end: TcpStream| tokio::io::copy(&mut end, &mut tokio::io::sink()).await;
        let _ = tokio::join!(discard(client), discard(server));
    }
    None
}
