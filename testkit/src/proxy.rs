//! A TCP proxy on loopback whose connections can be cut, or stalled without a word.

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
        let (listener, (mode, modes)) = (crate::listen(), watch::channel(Mode::Pass));
        let port = listener.local_addr().unwrap().port();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(client, target, modes.clone()));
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
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn relay(mut client: TcpStream, target: u16, mut modes: watch::Receiver<Mode>) -> Option<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await.ok()?;
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let mode = tokio::select! {
        biased;
        mode = modes.wait_for(|mode| *mode != Mode::Pass) => *mode.ok()?,
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return None,
    };
    if mode == Mode::Stall {
        // Neither end learns that the other has given up; each has to notice the silence itself.
        let discard = async |mut end: TcpStream| tokio::io::copy(&mut end, &mut tokio::io::sink()).await;
        let _ = tokio::join!(discard(client), discard(server));
    }
    None
}
