//! Where Redis is: one server, a Sentinel group or a Cluster.

use std::str::FromStr;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::io::tcp::TcpSettings;
use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{
    Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult, TlsCertificates, TlsMode,
};

const FORMS: &str = "expected redis://HOST:PORT/DB, redis+sentinel://HOST:PORT,HOST:PORT/MASTER/DB or \
    redis+cluster://HOST:PORT,HOST:PORT, with rediss for TLS and USER:PASSWORD@ before the first host";

#[derive(Clone)]
pub enum Layout {
    Single,
    Sentinel { master: String, password: Option<String> },
    Cluster,
}

#[derive(Clone)]
pub struct RedisAddress {
    pub layout: Layout,
    /// Never empty. Each carries the credentials and database of the data nodes.
    nodes: Vec<ConnectionInfo>,
    ca_pem: Option<String>,
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

/// It leaves out those that rustls cannot use, as one of them would make the client refuse them all.
fn system_roots_as_pem() -> String {
    let roots = rustls_native_certs::load_native_certs().certs.into_iter();
    let usable = roots.filter(|root| rustls::RootCertStore::empty().add(root.clone()).is_ok());
    usable.map(|root| pem::encode(&pem::Pem::new("CERTIFICATE", root.to_vec()))).collect()
}

#[derive(Debug, thiserror::Error)]
#[error("{FORMS}")]
pub struct InvalidAddress;

impl FromStr for RedisAddress {
    type Err = InvalidAddress;

    /// The error never repeats the URL, as it holds a password.
    fn from_str(url: &str) -> Result<Self, Self::Err> {
        let node = |url: &str| {
            url.into_connection_info().map(|info| info.set_tcp_settings(tcp())).map_err(|_| InvalidAddress)
        };
        let (scheme, rest) = url.split_once("://").ok_or(InvalidAddress)?;
        let Some((scheme @ ("redis" | "rediss"), kind)) = scheme.split_once('+') else {
            return Ok(Self { layout: Layout::Single, nodes: vec![node(url)?], ca_pem: None });
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (credentials, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (layout, database) = match (kind, path.split_once('/').unwrap_or((path, ""))) {
            ("cluster", ("" | "0", "")) => (Layout::Cluster, ""),
            ("sentinel", (master, database)) if !master.is_empty() => {
                let mut options = url::form_urlencoded::parse(query.as_bytes());
                let password =
                    options.find(|(name, _)| name == "sentinel_password").map(|(_, text)| text.into());
                (Layout::Sentinel { master: master.to_owned(), password }, database)
            }
            _ => return Err(InvalidAddress),
        };
        let nodes = hosts.split(',').map(|host| node(&format!("{scheme}://{credentials}{host}/{database}")));
        Ok(Self { layout, nodes: nodes.collect::<Result<_, _>>()?, ca_pem: None })
    }
}

impl RedisAddress {
    /// Trusts the certificate authorities in `pem` as well as the system's.
    #[must_use]
    pub fn trusting(mut self, pem: Option<String>) -> Self {
        // The client takes the certificates that it is given in place of the system's.
        self.ca_pem = pem.filter(|_| self.uses_tls()).map(|pem| system_roots_as_pem() + &pem);
        self
    }

    fn uses_tls(&self) -> bool {
        matches!(self.nodes[0].addr(), ConnectionAddr::TcpTls { .. })
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let pem = self.ca_pem.clone()?;
        Some(TlsCertificates { client_tls: None, root_cert: Some(pem.into_bytes()) })
    }

    /// A client for one data node: the server, Sentinel's current master, or for a Cluster the
    /// next node in turn. `tries` counts the connections that have been tried.
    pub async fn client(&self, tries: usize) -> RedisResult<Client> {
        if let Layout::Sentinel { master, password } = &self.layout {
            // A Sentinel that hangs must not be the first one asked each time.
            return self.sentinel(master, password.as_deref(), tries)?.async_get_client().await;
        }
        let node = self.nodes[tries % self.nodes.len()].clone();
        match self.certificates() {
            Some(certificates) => Client::build_with_tls(node, certificates),
            None => Client::open(node),
        }
    }

    fn sentinel(&self, master: &str, password: Option<&str>, tries: usize) -> RedisResult<SentinelClient> {
        let mut addresses: Vec<_> = self.nodes.iter().map(|node| node.addr().clone()).collect();
        addresses.rotate_left(tries % self.nodes.len());
        let data = self.nodes[0].redis_settings();
        let mut builder = SentinelClientBuilder::new(addresses, master, SentinelServerType::Master)?
            .set_client_to_redis_db(data.db())
            .set_client_to_redis_tcp_settings(tcp());
        if let Some(username) = data.username() {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = data.password() {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if self.uses_tls() {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_tls_mode(TlsMode::Secure);
        }
        if let Some(certificates) = self.certificates() {
            builder = builder
                .set_client_to_redis_certificates(certificates.clone())
                .set_client_to_sentinel_certificates(certificates);
        }
        builder.build()
    }

    pub fn cluster(&self, timeout: Duration) -> RedisResult<ClusterClient> {
        let builder = ClusterClient::builder(self.nodes.clone())
            .tcp_settings(tcp())
            .connection_timeout(timeout)
            .response_timeout(timeout);
        match self.certificates() {
            Some(certificates) => builder.certs(certificates).build(),
            None => builder.build(),
        }
    }
}
