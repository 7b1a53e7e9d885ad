//! One multiplexed connection to Redis, replaced whenever it stops being useful.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisResult, Value};
use tokio::sync::{Notify, watch};

use super::StoreError;
use super::address::{Layout, RedisAddress};
use crate::outage::Link;
use crate::telemetry::metrics::METRICS;

const TIMEOUT: Duration = Duration::from_secs(3);
const CHECK_EVERY: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// Large enough that the calls of many apps reach Redis in one write.
const QUEUED_CALLS: usize = 1024;
const WRITE_BYTES: usize = 256 << 10;

#[derive(Clone)]
enum Connection {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    async fn query(&mut self, command: &Cmd) -> Result<Value, StoreError> {
        match self {
            Self::Node(connection) => timed(command.query_async(connection)).await,
            Self::Cluster(connection) => timed(command.query_async(connection)).await,
        }
    }
}

pub async fn timed<T>(operation: impl Future<Output = RedisResult<T>>) -> Result<T, StoreError> {
    Ok(tokio::time::timeout(TIMEOUT, operation).await.map_err(|_| StoreError::Timeout)??)
}

#[derive(Clone)]
enum State {
    Starting,
    Up(Connection),
    Down,
}

#[derive(Clone)]
pub struct Redis {
    state: watch::Receiver<State>,
    suspect: Arc<Notify>,
    link: Arc<Link>,
}

impl Redis {
    /// `probe_key` is any key that the Redis user may read.
    pub fn start(address: RedisAddress, probe_key: String, link: Arc<Link>) -> Self {
        crate::broker::install_tls_provider();
        let (sender, state) = watch::channel(State::Starting);
        let suspect = Arc::new(Notify::new());
        let keeper =
            Keeper { address, probe_key, state: sender, suspect: suspect.clone(), link: link.clone() };
        tokio::spawn(async move {
            tokio::select! {
                () = keeper.run() => {}
                () = keeper.state.closed() => {}
            }
        });
        Self { state, suspect, link }
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        let mut state = self.state.borrow().clone();
        if let State::Starting = state {
            let mut changes = self.state.clone();
            let settled = changes.wait_for(|state| !matches!(state, State::Starting)).await;
            state = settled.map_or(State::Down, |state| state.clone());
        }
        let State::Up(mut connection) = state else {
            METRICS.redis_errors.inc();
            return Err(StoreError::Away);
        };
        match connection.query(command).await {
            Ok(value) => T::from_redis_value(value).map_err(|_| StoreError::unexpected_reply()),
            Err(error) if error.is("NOSCRIPT") => Err(error),
            Err(error) => {
                METRICS.redis_errors.inc();
                self.link.warn(&error);
                // Behind a DNS name or a proxy, a new connection may reach the new primary.
                if error.is("READONLY") {
                    self.suspect.notify_one();
                }
                Err(error)
            }
        }
    }
}

struct Keeper {
    address: RedisAddress,
    probe_key: String,
    state: watch::Sender<State>,
    suspect: Arc<Notify>,
    link: Arc<Link>,
}

impl Keeper {
    async fn run(&self) {
        for turn in 0.. {
            let Err(error) = self.keep(turn).await;
            self.state.send_replace(State::Down);
            self.link.down(&error);
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn keep(&self, turn: usize) -> Result<std::convert::Infallible, StoreError> {
        let mut primary = None;
        let mut connection = if let Layout::Cluster = self.address.layout {
            Connection::Cluster(timed(self.address.cluster(TIMEOUT)?.get_async_connection()).await?)
        } else {
            let client = timed(self.address.client(turn)).await?;
            primary = Some(client.get_connection_info().addr().to_string());
            let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
            let config =
                config.set_pipeline_buffer_size(QUEUED_CALLS).set_write_backpressure_boundary(WRITE_BYTES);
            Connection::Node(timed(client.get_multiplexed_async_connection_with_config(&config)).await?)
        };
        // It names a key so that a Cluster asks one node, and it fails while Redis is loading.
        let probe = redis::cmd("EXISTS").arg(&self.probe_key).clone();
        connection.query(&probe).await?;
        self.state.send_replace(State::Up(connection.clone()));
        self.link.up();
        loop {
            if tokio::time::timeout(CHECK_EVERY, self.suspect.notified()).await.is_ok() {
                return Err(StoreError::Demoted);
            }
            connection.query(&probe).await?;
            // A deposed primary goes on taking writes until Sentinel reaches it, and loses them.
            if let Layout::Sentinel { .. } = self.address.layout
                && let Ok(client) = timed(self.address.client(turn)).await
                && Some(client.get_connection_info().addr().to_string()) != primary
            {
                return Err(StoreError::Demoted);
            }
        }
    }
}
