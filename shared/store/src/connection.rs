//! One multiplexed connection to Redis, replaced whenever it stops being useful.

use std::sync::Arc;
use std::time::Duration;

use hookladder_runtime::intervals::{CHECK, POLL, until_tick};
use hookladder_runtime::link::Link;
use hookladder_telemetry::metrics::METRICS;
use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisResult, Value};
use tokio::sync::{Notify, watch};

use crate::address::{Layout, RedisAddress};
use crate::error::StoreError;
use crate::shards::DownSlots;

const TIMEOUT: Duration = Duration::from_secs(3);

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
    /// Tells the [`Reconnector`] that a write was refused, because the server has become a replica.
    saw_replica: Arc<Notify>,
    connections_made: watch::Sender<u64>,
    down_slots: watch::Sender<DownSlots>,
    pub is_cluster: bool,
    link: Arc<Link>,
}

impl Redis {
    /// `probe_key` is any key that the Redis user may read.
    pub fn start(address: RedisAddress, probe_key: String, link: Arc<Link>) -> Self {
        hookladder_runtime::install_tls_provider();
        let (sender, state) = watch::channel(State::Starting);
        let (saw_replica, connections_made) = (Arc::new(Notify::new()), watch::Sender::new(0));
        let (down_slots, is_cluster) = (watch::Sender::default(), matches!(address.layout, Layout::Cluster));
        let reconnector = Reconnector {
            down_slots: down_slots.clone(),
            address,
            probe_key,
            state: sender,
            saw_replica: saw_replica.clone(),
            connections_made: connections_made.clone(),
            link: link.clone(),
        };
        tokio::spawn(async move {
            tokio::select! {
                () = reconnector.run() => {}
                () = reconnector.state.closed() => {}
            }
        });
        Self { state, saw_replica, connections_made, down_slots, is_cluster, link }
    }

    pub fn connections_made(&self) -> watch::Receiver<u64> {
        self.connections_made.subscribe()
    }

    pub(crate) fn is_shard_down(&self, key: &str) -> bool {
        self.is_cluster && self.down_slots.borrow().has_key(key)
    }

    pub(crate) async fn until_shard_is_down(&self, key: &str) {
        // This holds a sender, so the wait cannot fail.
        let _ = self.down_slots.subscribe().wait_for(|slots| slots.has_key(key)).await;
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        let mut state = self.state.borrow().clone();
        if let State::Starting = state {
            let mut changes = self.state.clone();
            let started = changes.wait_for(|state| !matches!(state, State::Starting)).await;
            state = started.map_or(State::Down, |state| state.clone());
        }
        let State::Up(mut connection) = state else {
            METRICS.redis_errors.inc();
            return Err(StoreError::Unavailable);
        };
        match connection.query(command).await {
            Ok(value) => T::from_redis_value(value).map_err(|_| StoreError::unexpected_reply()),
            Err(error) if error.has_code("NOSCRIPT") => Err(error),
            Err(error) if error.has_code("UNTRUSTED") => Err(StoreError::Untrusted),
            Err(error) => {
                METRICS.redis_errors.inc();
                self.link.warn(&error);
                // Behind a DNS name or a proxy, a new connection may reach the new primary.
                if error.has_code("READONLY") {
                    self.saw_replica.notify_one();
                }
                Err(error)
            }
        }
    }
}

/// Checks the connection every second, and opens a new one when the check fails.
struct Reconnector {
    address: RedisAddress,
    probe_key: String,
    state: watch::Sender<State>,
    saw_replica: Arc<Notify>,
    connections_made: watch::Sender<u64>,
    down_slots: watch::Sender<DownSlots>,
    link: Arc<Link>,
}

impl Reconnector {
    async fn run(&self) {
        for tries in 0.. {
            let Err(error) = self.connect_and_watch(tries).await;
            self.state.send_replace(State::Down);
            self.link.down(&error);
            tokio::time::sleep(POLL).await;
        }
    }

    /// Fails if the connection is of no use. That of a Cluster is of use while any part of it works.
    async fn check(&self, connection: &mut Connection) -> Result<(), StoreError> {
        // It names a key so that a Cluster asks one node, and it fails while Redis is loading.
        let probe = redis::cmd("EXISTS").arg(&self.probe_key).clone();
        if !matches!(connection, Connection::Cluster(_)) {
            return connection.query(&probe).await.map(drop);
        }
        let nodes = match connection.query(redis::cmd("CLUSTER").arg("NODES")).await {
            Err(error) if error.has_code("NOPERM") => return connection.query(&probe).await.map(drop),
            reply => String::from_redis_value(reply?).map_err(|_| StoreError::unexpected_reply())?,
        };
        let down_slots = DownSlots::parse(&nodes);
        let is_probe_down = down_slots.has_key(&self.probe_key);
        if self.down_slots.send_replace(down_slots.clone()) != down_slots
            && down_slots == DownSlots::default()
        {
            // A primary that comes back is like a new connection: it may have forgotten something.
            self.connections_made.send_modify(|count| *count += 1);
        }
        if !is_probe_down
            && let Err(error) = connection.query(&probe).await
            && error.has_code("CLUSTERDOWN")
        {
            return Err(error);
        }
        Ok(())
    }

    async fn connect_and_watch(&self, tries: usize) -> Result<std::convert::Infallible, StoreError> {
        let mut primary = None;
        let mut connection = if let Layout::Cluster = self.address.layout {
            Connection::Cluster(timed(self.address.cluster(TIMEOUT)?.get_async_connection()).await?)
        } else {
            let client = timed(self.address.client(tries)).await?;
            primary = Some(client.get_connection_info().addr().to_string());
            let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
            let config =
                config.set_pipeline_buffer_size(QUEUED_CALLS).set_write_backpressure_boundary(WRITE_BYTES);
            Connection::Node(timed(client.get_multiplexed_async_connection_with_config(&config)).await?)
        };
        self.check(&mut connection).await?;
        self.state.send_replace(State::Up(connection.clone()));
        self.connections_made.send_modify(|count| *count += 1);
        self.link.up();
        loop {
            if tokio::time::timeout(until_tick(CHECK), self.saw_replica.notified()).await.is_ok() {
                return Err(StoreError::NotPrimary);
            }
            self.check(&mut connection).await?;
            // A replaced primary goes on taking writes until Sentinel reaches it, and loses them.
            if let Layout::Sentinel { .. } = self.address.layout
                && let Ok(client) = timed(self.address.client(tries)).await
                && Some(client.get_connection_info().addr().to_string()) != primary
            {
                return Err(StoreError::NotPrimary);
            }
        }
    }
}
