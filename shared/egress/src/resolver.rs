//! Resolves receivers' names and passes on only the addresses that the guard permits, so the
//! address that was checked is the one that is connected to.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, Resolver, TokioResolver};
use hookladder_model::guard::{Blocked, Guard};
use reqwest::dns::{Addrs, Resolve, Resolving};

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
fn dns(servers: &[SocketAddr]) -> Result<TokioResolver, NetError> {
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
    builder.build()
}

#[derive(Clone)]
pub struct GuardedResolver {
    dns: TokioResolver,
    /// The hosts file. A query for one family would consult it only with the first search domain added.
    hosts: Arc<Hosts>,
    guard: Guard,
    https: bool,
}

impl GuardedResolver {
    pub fn new(servers: &[SocketAddr], guard: Guard) -> Result<Self, NetError> {
        let hosts = Arc::new(Hosts::from_system().unwrap_or_default());
        Ok(Self { dns: dns(servers)?, hosts, guard, https: false })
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
        let listed: Vec<IpAddr> = [RecordType::A, RecordType::AAAA]
            .into_iter()
            .filter_map(|family| self.hosts.lookup_static_host(&Query::query(name.clone(), family)))
            .flat_map(|found| addresses_in(&found))
            .collect();
        let mut addresses = if listed.is_empty() { self.ask_dns(&name).await? } else { self.permit(listed)? };
        addresses.sort_by_key(SocketAddr::is_ipv4);
        Ok(addresses)
    }

    async fn ask_dns(&self, name: &Name) -> Result<Vec<SocketAddr>, LookupError> {
        let v4 = pin!(self.ask_for_family(name, RecordType::A));
        let v6 = pin!(self.ask_for_family(name, RecordType::AAAA));
        let (first, other) = select(v4, v6).await.factor_first();
        let answer = match first {
            Ok(first) => match tokio::time::timeout(WAIT_FOR_OTHER_FAMILY, other).await {
                Ok(Ok(second)) => first.join(second),
                _ => first,
            },
            Err(error) => other.await.map_err(|other_error| error.or_more_telling(other_error))?,
        };
        Ok(answer.addresses)
    }

    async fn ask_for_family(&self, name: &Name, family: RecordType) -> Result<Answer, LookupError> {
        let found = self.dns.lookup(name.clone(), family).await;
        let found = found.map_err(|error| match error.is_no_records_found() {
            true => LookupError::NotFound,
            false => LookupError::Failed,
        })?;
        Ok(Answer { full_name: found.query().name().clone(), addresses: self.permit(addresses_in(&found))? })
    }

    /// Those of `addresses` that the guard permits, or why there are none.
    fn permit(&self, addresses: Vec<IpAddr>) -> Result<Vec<SocketAddr>, LookupError> {
        let mut error = LookupError::NotFound;
        let mut permitted = Vec::new();
        for ip in addresses {
            match self.guard.check_ip(ip, self.https) {
                Ok(()) => permitted.push(SocketAddr::new(ip, 0)),
                Err(blocked) => error = LookupError::Blocked(blocked),
            }
        }
        if permitted.is_empty() { Err(error) } else { Ok(permitted) }
    }
}

fn addresses_in(found: &Lookup) -> Vec<IpAddr> {
    found.answers().iter().filter_map(|record| record.data.ip_addr()).collect()
}

/// What DNS has for one address family.
struct Answer {
    /// With the search domain under which it was found.
    full_name: Name,
    addresses: Vec<SocketAddr>,
}

impl Answer {
    /// Families that were found under different search domains are different hosts. Then IPv4's counts.
    fn join(mut self, other: Self) -> Self {
        if self.full_name == other.full_name {
            self.addresses.extend(other.addresses);
        } else if other.addresses.iter().any(SocketAddr::is_ipv4) {
            return other;
        }
        self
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_hosts_file_comes_before_search_domains_and_is_guarded_too() {
        let mut config = ResolverConfig::from_name_servers(Vec::new());
        config.add_search("svc.cluster.local.".parse().unwrap());
        let dns = Resolver::builder_with_config(config, TokioRuntimeProvider::default()).build().unwrap();
        let mut hosts = Hosts::default();
        hosts.read_hosts_conf(&b"127.0.0.1 shop\n127.0.0.9 vault\n"[..]).unwrap();
        let guard = Guard::new(vec!["127.0.0.1/32".parse().unwrap()]);
        let resolver = GuardedResolver { dns, hosts: Arc::new(hosts), guard, https: true };
        assert_eq!(resolver.lookup("shop").await.unwrap(), ["127.0.0.1:0".parse().unwrap()]);
        assert!(matches!(resolver.lookup("vault").await, Err(LookupError::Blocked(_))));
    }

    #[test]
    fn families_are_joined_only_if_they_are_of_one_host() {
        let answer = |name: &str, address: &str| Answer {
            full_name: name.parse().unwrap(),
            addresses: vec![address.parse().unwrap()],
        };
        let v4 = || answer("shop.internal.", "127.0.0.1:0");
        assert_eq!(v4().join(answer("shop.internal.", "[::1]:0")).addresses.len(), 2);
        assert_eq!(v4().join(answer("shop.", "[::1]:0")).addresses, v4().addresses);
        assert_eq!(answer("shop.", "[::1]:0").join(v4()).addresses, v4().addresses);
    }
}
