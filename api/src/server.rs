//! Accepts connections so that slow or idle clients cannot crowd out the others.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use hookladder_runtime::lock;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// A new connection must complete its first request's head this soon.
const FIRST_REQUEST: Duration = Duration::from_secs(10);

/// Longer than the minute for which load balancers keep an idle connection.
const IDLE: Duration = Duration::from_secs(75);

/// A client that takes nothing of a response for this long is disconnected.
pub const SEND_TIMEOUT: Duration = Duration::from_secs(60);

/// After shutdown, time for a connection to finish its response.
const LAST_RESPONSE: Duration = Duration::from_secs(10);

/// `[::]` means every address of both families, or of IPv4 alone on a machine without IPv6.
pub fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    match bind_exactly(address) {
        Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != ErrorKind::AddrInUse => {
            bind_exactly((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        result => result,
    }
}

fn bind_exactly(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    if address.is_ipv6() {
        socket2::SockRef::from(&socket).set_only_v6(false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// How this machine reaches a listener.
pub fn url_of(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("http://{address}")
}

/// The connections with no request in progress, oldest first, and how to close each.
type Idle = Arc<Mutex<BTreeMap<u64, Arc<Notify>>>>;

struct Seat {
    number: u64,
    idle: Idle,
    evict: Arc<Notify>,
    _permit: OwnedSemaphorePermit,
}

impl Seat {
    fn rest(&self) {
        lock(&self.idle).insert(self.number, self.evict.clone());
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.idle).remove(&self.number);
    }
}

/// Keeps a connection counted and safe from eviction. Each request carries one as an extension,
/// for a handler whose response outlives it.
pub struct InUse(Arc<Seat>);

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.rest();
    }
}

pub async fn serve(listener: TcpListener, router: Router, most: usize, shutdown: CancellationToken) {
    let (seats, idle, tasks) = (Arc::new(Semaphore::new(most)), Idle::default(), TaskTracker::new());
    let evict_oldest = || lock(&idle).pop_first().map(|(_, evict)| evict.notify_one());
    for number in 0.. {
        let Some(accepted) = shutdown.run_until_cancelled(listener.accept()).await else { break };
        let Ok((stream, _)) = accepted else {
            // Most likely out of file descriptors.
            evict_oldest();
            sleep(Duration::from_millis(10)).await;
            continue;
        };
        if seats.available_permits() == 0 && evict_oldest().is_none() {
            continue;
        }
        let Ok(Ok(permit)) = timeout(Duration::from_secs(1), seats.clone().acquire_owned()).await else {
            continue;
        };
        let seat = Arc::new(Seat { number, idle: idle.clone(), evict: Arc::default(), _permit: permit });
        seat.rest();
        tasks.spawn(converse(stream, router.clone(), seat, shutdown.clone()));
    }
    drop(listener);
    tasks.close();
    tasks.wait().await;
}

/// A client that reads nothing would otherwise hold megabytes in the kernel, and keep its connection
/// and what waits behind it for ever.
#[cfg(target_os = "linux")]
fn limit_unread_output(stream: &TcpStream) {
    let socket = socket2::SockRef::from(stream);
    let _ = socket.set_tcp_notsent_lowat(16 << 10);
    let _ = socket.set_tcp_user_timeout(Some(SEND_TIMEOUT));
}

async fn converse(stream: TcpStream, router: Router, seat: Arc<Seat>, shutdown: CancellationToken) {
    let _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    limit_unread_output(&stream);
    let (router, spoke) = (TowerToHyperService::new(router), Notify::new());
    let service = service_fn(|mut request: hyper::Request<hyper::body::Incoming>| {
        spoke.notify_one();
        lock(&seat.idle).remove(&seat.number);
        let in_use = Arc::new(InUse(seat.clone()));
        request.extensions_mut().insert(in_use.clone());
        let response = router.call(request);
        async move {
            let response = response.await;
            drop(in_use);
            response
        }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE).max_buf_size(128 << 10);
    let mut connection =
        std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
    tokio::select! {
        biased;
        _ = &mut connection => {}
        () = seat.evict.notified() => {}
        Err(_) = timeout(FIRST_REQUEST, spoke.notified()) => {}
        () = shutdown.cancelled() => {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(LAST_RESPONSE, connection).await;
        }
    }
}
