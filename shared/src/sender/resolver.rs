//! Resolves receivers' names and passes on only the addresses that the guard permits, so the
//! address that was checked is the one that is connected to.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Resolver, TokioResolver};
use reqwest::dns::{Addrs, Resolve, Resolving};

use super::guard::{Blocked, Guard};

/// Some name servers never answer for one address family. Once the other has given addresses, this is
/// how much longer it is waited for.
const WAIT_FOR_OTHER_FAMILY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum LookupError {
    #[error(transparent)]
    Blocked(Blocked),
    #[error("the host name was not found; check its spelling and its DNS records")]
    NotFound,
    #[error("the DNS lookup failed; check that the domain's name servers answer")]
    Failed,
}

/// An asynchronous resolver: with the system's, each hanging lookup would hold a thread.
fn dns(servers: &[SocketAddr]) -> Result<TokioResolver, String> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let explicit = || {
        let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
        Resolver::builder_with_config(config, TokioRuntimeProvider::default())
    };
    let builder = match servers {
        // Addresses and the hosts file work even on a machine that has no name server.
        [] => Resolver::builder_tokio().unwrap_or_else(|error| {
            tracing::warn!(%error, "no DNS server is configured; set HOOKLADDER_DNS_SERVERS");
            explicit()
        }),
        _ => explicit(),
    };
    builder.build().map_err(|error| error.to_string())
}

#[derive(Clone)]
pub struct GuardedResolver {
    dns: TokioResolver,
    guard: Guard,
    https: bool,
}

impl GuardedResolver {
    pub fn new(servers: &[SocketAddr], guard: Guard) -> Result<Self, String> {
        Ok(Self { dns: dns(servers)?, guard, https: false })
    }

    /// The same resolver, for requests that are encrypted or are not.
    pub fn with_encryption(&self, https: bool) -> Self {
        Self { https, ..self.clone() }
    }

    /// The permitted addresses of `host`, IPv6 first.
    pub async fn lookup(&self, host: &str) -> Result<Vec<SocketAddr>, LookupError> {
        // From bytes, because parsing it as text would refuse an underscore inside a label.
        let labels = host.split_terminator('.').map(str::as_bytes);
        let mut name = Name::from_labels(labels).map_err(|_| LookupError::NotFound)?;
        name.set_fqdn(host.ends_with('.'));
        let v4 = pin!(self.lookup_family(&name, RecordType::A));
        let v6 = pin!(self.lookup_family(&name, RecordType::AAAA));
        let (first, other) = select(v4, v6).await.factor_first();
        let mut addresses = match first {
            Ok(mut addresses) => {
                if let Ok(Ok(more)) = tokio::time::timeout(WAIT_FOR_OTHER_FAMILY, other).await {
                    addresses.extend(more);
                }
                addresses
            }
            Err(error) => other.await.map_err(|other_error| error.or_more_telling(other_error))?,
        };
        addresses.sort_by_key(SocketAddr::is_ipv4);
        Ok(addresses)
    }

    async fn lookup_family(&self, name: &Name, family: RecordType) -> Result<Vec<SocketAddr>, LookupError> {
        let found = self.dns.lookup(name.clone(), family).await;
        let found = found.map_err(|error| match error.is_no_records_found() {
            true => LookupError::NotFound,
            false => LookupError::Failed,
        })?;
        let mut error = LookupError::NotFound;
        let mut permitted = Vec::new();
        for ip in found.answers().iter().filter_map(|record| record.data.ip_addr()) {
            match self.guard.check_ip(ip, self.https) {
                Ok(()) => permitted.push(SocketAddr::new(ip, 0)),
                Err(blocked) => error = LookupError::Blocked(blocked),
            }
        }
        if permitted.is_empty() { Err(error) } else { Ok(permitted) }
    }
}

impl LookupError {
    /// Of the two families' errors, the one to report.
    fn or_more_telling(self, other: Self) -> Self {
        match (self, other) {
            (Self::Blocked(_), _) | (_, Self::NotFound) => self,
            _ => other,
        }
    }
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: reqwest::dns::Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move { Ok(Box::new(resolver.lookup(name.as_str()).await?.into_iter()) as Addrs) })
    }
}
