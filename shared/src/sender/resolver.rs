//! Resolves receivers' names and passes on only the addresses that the guard permits, so the
//! address that was checked is the one that is connected to.

use std::net::SocketAddr;

use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{Resolver, TokioResolver};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use super::guard::{Blocked, Guard};

#[derive(Debug, thiserror::Error)]
pub enum LookupError {
    #[error(transparent)]
    Blocked(Blocked),
    #[error("the host name was not found")]
    NotFound,
    #[error("the DNS lookup failed")]
    Failed,
}

/// An asynchronous resolver: with the system's, each hanging lookup would hold a thread.
pub fn dns(servers: &[SocketAddr]) -> Result<TokioResolver, String> {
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
    pub dns: TokioResolver,
    pub guard: Guard,
    pub https: bool,
}

impl GuardedResolver {
    pub async fn lookup(&self, host: &str) -> Result<Vec<SocketAddr>, LookupError> {
        let found = self.dns.lookup_ip(host).await.map_err(|error| match error.is_no_records_found() {
            true => LookupError::NotFound,
            false => LookupError::Failed,
        })?;
        let mut error = LookupError::NotFound;
        let mut permitted = Vec::new();
        for ip in found.iter() {
            match self.guard.check_ip(ip, self.https) {
                Ok(()) => permitted.push(SocketAddr::new(ip, 0)),
                Err(blocked) => error = LookupError::Blocked(blocked),
            }
        }
        if permitted.is_empty() { Err(error) } else { Ok(permitted) }
    }
}

impl Resolve for GuardedResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move { Ok(Box::new(resolver.lookup(name.as_str()).await?.into_iter()) as Addrs) })
    }
}
