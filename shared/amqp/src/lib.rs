//! Connecting to RabbitMQ and publishing with confirms, which is all that a publisher needs.
//! Internal to Hookladder.
#![doc(hidden)]

pub mod bundle;
pub mod envelope;
pub mod lazy;
pub mod names;
pub mod probe;
pub mod publisher;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use lapin;
use lapin::tcp::OwnedTLSConfig;
use lapin::uri::AMQPUri;
use lapin::{Connection, ConnectionProperties};

/// How long the broker has to answer anything, a publish included.
pub const TIMEOUT: Duration = Duration::from_secs(5);

/// A dead peer is noticed after two of these.
const HEARTBEAT_SECONDS: u16 = 5;

#[derive(Clone, Debug, thiserror::Error)]
pub enum BrokerError {
    #[error("RabbitMQ: {0}")]
    Amqp(#[from] lapin::Error),
    #[error("RabbitMQ did not answer in time")]
    Timeout,
    #[error("RabbitMQ is refusing publishers because of a memory or disk alarm")]
    Blocked,
    #[error("RabbitMQ has no queue for the message")]
    Unroutable,
    #[error("RabbitMQ refused the message")]
    Refused,
    #[error("the connection to RabbitMQ was lost")]
    Closed,
}

impl BrokerError {
    /// Whether the connection broke over a message whose properties the AMQP client cannot parse.
    pub fn is_unparsable_message(&self) -> bool {
        matches!(self, Self::Amqp(error) if matches!(error.kind(), lapin::ErrorKind::ParsingError(_)))
    }
}

/// Runs one exchange with the broker under [`TIMEOUT`].
pub async fn timed<T, E: Into<BrokerError>>(
    operation: impl Future<Output = Result<T, E>>,
) -> Result<T, BrokerError> {
    let result = tokio::time::timeout(TIMEOUT, operation).await;
    result.map_err(|_| BrokerError::Timeout)?.map_err(Into::into)
}

#[derive(Debug, thiserror::Error)]
#[error("{}", Self::RULE)]
pub struct InvalidUrls;

impl InvalidUrls {
    pub const RULE: &str = "expected amqp:// or amqps:// URLs, separated by commas";
}

/// The nodes of one RabbitMQ cluster.
#[derive(Clone)]
pub struct Broker {
    uris: Arc<[AMQPUri]>,
    /// Counts failed connections; the node in use is this, modulo their number.
    failures: Arc<AtomicUsize>,
    ca_pem: Option<String>,
}

impl FromStr for Broker {
    type Err = InvalidUrls;

    /// Reads comma-separated URLs. The error never repeats them, as they hold passwords.
    fn from_str(urls: &str) -> Result<Self, Self::Err> {
        let parse = |url: &str| {
            let mut uri: AMQPUri = url.trim().parse().ok()?;
            uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
            uri.query.connection_timeout.get_or_insert(3000);
            // Most clients read `amqp://host/` as the default virtual host.
            if uri.vhost.is_empty() {
                uri.vhost = "/".into();
            }
            Some(uri)
        };
        let uris = urls.split(',').map(parse).collect::<Option<_>>();
        let uris = uris.ok_or(InvalidUrls)?;
        Ok(Self { uris, failures: Arc::default(), ca_pem: None })
    }
}

impl fmt::Debug for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.uris.iter().map(|uri| &uri.authority.host)).finish()
    }
}

impl Broker {
    /// Also trusts the certificate authorities in `pem`.
    #[must_use]
    pub fn trusting(mut self, pem: Option<String>) -> Self {
        self.ca_pem = pem;
        self
    }

    /// The node in use.
    pub fn uri(&self) -> &AMQPUri {
        &self.uris[self.failures.load(Ordering::Relaxed) % self.uris.len()]
    }

    pub fn tls(&self) -> OwnedTLSConfig {
        OwnedTLSConfig { identity: None, cert_chain: self.ca_pem.clone() }
    }

    /// Connects to the first node that answers. `purpose` shows in RabbitMQ's connection list.
    pub async fn connect(&self, purpose: &str) -> Result<Connection, BrokerError> {
        hookladder_runtime::install_tls_provider();
        let first = self.failures.load(Ordering::Relaxed);
        let mut error = BrokerError::Closed;
        for index in first..first + self.uris.len() {
            let properties =
                ConnectionProperties::default().with_connection_name(format!("hookladder {purpose}").into());
            let uri = self.uris[index % self.uris.len()].clone();
            let runtime = lapin::runtime::default_runtime()?;
            match timed(Connection::connect_uri_with_config(uri, properties, self.tls(), runtime)).await {
                Ok(connection) => return Ok(connection),
                Err(failure) => error = failure,
            }
            self.failures.fetch_max(index + 1, Ordering::Relaxed);
        }
        Err(error)
    }
}
