//! Keeps deliveries away from addresses that are not on the public internet.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use hookladder_shared::Profile;
use ipnet::IpNet;
use url::{Host, Url};

use crate::url_mask::has_misread_password;

const MAX_URL_BYTES: usize = 2048;

const PASSWORD_HINT: &str = "seems to have a password with #, / or ? in it; write those as %23, %2F and %3F, \
    and any other @ as %40";

/// IANA's special-purpose ranges. IPv6 outside 2000::/3 is refused as a whole.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = [
        "0.0.0.0/8",       // this network
        "10.0.0.0/8",      // private
        "100.64.0.0/10",   // carrier-grade NAT
        "127.0.0.0/8",     // loopback
        "169.254.0.0/16",  // link-local
        "172.16.0.0/12",   // private
        "192.0.0.0/24",    // protocol assignments
        "192.0.2.0/24",    // documentation
        "192.88.99.0/24",  // 6to4 relays
        "192.168.0.0/16",  // private
        "198.18.0.0/15",   // benchmarking
        "198.51.100.0/24", // documentation
        "203.0.113.0/24",  // documentation
        "224.0.0.0/3",     // multicast, reserved and broadcast
        "2001::/23",       // protocol assignments, Teredo among them
        "2001:db8::/32",   // documentation
        "3fff::/20",       // documentation
    ];
    ranges.iter().filter_map(|range| range.parse().ok()).collect()
});

/// The IPv4 address that a packet to `ip` would reach through NAT64, 6to4 or ISATAP.
fn embedded_v4(ip: Ipv6Addr) -> Option<Ipv4Addr> {
    match ip.segments() {
        [0x2002, high, low, ..]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2000..=0x3fff, _, _, _, 0 | 0x200, 0x5efe, high, low] => {
            Some((u32::from(high) << 16 | u32::from(low)).into())
        }
        _ => None,
    }
}

fn is_public(ip: IpAddr) -> bool {
    let listed = NOT_PUBLIC.iter().any(|range| range.contains(&ip));
    match ip {
        IpAddr::V4(_) => !listed,
        IpAddr::V6(ip) => match embedded_v4(ip) {
            Some(inner) => !listed && is_public(inner.into()),
            None => !listed && ip.segments()[0] & 0xe000 == 0x2000,
        },
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Blocked {
    #[error("leads to an address that is not public and not in ALLOW_NETWORKS")]
    NotPublic,
    #[error("uses plain HTTP, which goes only to ALLOW_NETWORKS; use https://")]
    NotEncrypted,
}

/// Why a URL cannot be saved. Each message continues a sentence that begins with the field's name.
#[derive(Debug, thiserror::Error)]
pub enum InvalidUrl {
    #[error("must be one line of at most {MAX_URL_BYTES} bytes")]
    NotOneShortLine,
    #[error("{PASSWORD_HINT}")]
    MisreadPassword,
    #[error("is not a URL, or {PASSWORD_HINT}")]
    MalformedWithPassword,
    #[error("is not a URL: {0}")]
    Malformed(url::ParseError),
    #[error("must begin with https://")]
    UnknownScheme,
    #[error("must be https:// in the {profile} profile")]
    ProfileNeedsHttps { profile: String },
    #[error("must have a domain name, not an IP address, in the {profile} profile")]
    ProfileNeedsDomain { profile: String },
    #[error("has characters that HTTP does not allow")]
    ForbiddenCharacters,
    #[error(transparent)]
    Blocked(#[from] Blocked),
}

pub fn without_credentials(mut url: Url) -> Url {
    let _ = (url.set_username(""), url.set_password(None));
    url
}

#[derive(Clone, Debug)]
pub struct Guard {
    allowed: Arc<[IpNet]>,
}

impl Guard {
    pub fn new(allowed: Vec<IpNet>) -> Self {
        Self { allowed: allowed.into() }
    }

    pub fn check_ip(&self, ip: IpAddr, https: bool) -> Result<(), Blocked> {
        let ip = ip.to_canonical();
        if self.allowed.iter().any(|network| network.contains(&ip)) {
            Ok(())
        } else if !is_public(ip) {
            Err(Blocked::NotPublic)
        } else if !https {
            Err(Blocked::NotEncrypted)
        } else {
            Ok(())
        }
    }

    /// What can be told without a lookup. An IP literal never reaches the resolver, so this runs
    /// before every request too.
    pub fn check_url(&self, url: &Url) -> Result<(), Blocked> {
        let https = url.scheme() == "https";
        match url.host() {
            Some(Host::Ipv4(ip)) => self.check_ip(ip.into(), https),
            Some(Host::Ipv6(ip)) => self.check_ip(ip.into(), https),
            _ if !https && self.allowed.is_empty() => Err(Blocked::NotEncrypted),
            _ => Ok(()),
        }
    }

    /// Checks a URL that is about to be saved, without any connection or lookup.
    pub fn check_new_url(&self, text: &str, profile: &Profile) -> Result<(), InvalidUrl> {
        if text.len() > MAX_URL_BYTES || text.contains(char::is_control) {
            return Err(InvalidUrl::NotOneShortLine);
        }
        let url = match Url::parse(text) {
            Ok(url) if has_misread_password(text) && url.has_host() => {
                return Err(InvalidUrl::MisreadPassword);
            }
            Ok(url) => url,
            Err(_) if text.contains('@') => return Err(InvalidUrl::MalformedWithPassword),
            Err(error) => return Err(InvalidUrl::Malformed(error)),
        };
        match url.scheme() {
            "https" => {}
            "http" if !profile.url.require_https => {}
            "http" => return Err(InvalidUrl::ProfileNeedsHttps { profile: profile.name().to_owned() }),
            _ => return Err(InvalidUrl::UnknownScheme),
        }
        if profile.url.require_domain && url.domain().is_none() {
            return Err(InvalidUrl::ProfileNeedsDomain { profile: profile.name().to_owned() });
        }
        if http::Uri::try_from(without_credentials(url.clone()).as_str()).is_err() {
            return Err(InvalidUrl::ForbiddenCharacters);
        }
        Ok(self.check_url(&url)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(allowed: &[&str], url: &str) -> Result<(), Blocked> {
        let allowed = allowed.iter().map(|network| network.parse().unwrap()).collect();
        Guard::new(allowed).check_url(&url.parse().unwrap())
    }

    #[test]
    fn special_addresses_are_refused_in_every_spelling() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 \
            192.168.0.1 169.254.0.9 100.64.0.1 198.18.0.1 224.0.0.1 255.255.255.255 [::1] [::] \
            [fc00::1] [fe80::1] [fec0::1] [ff02::1] [::ffff:127.0.0.1] [::ffff:10.0.0.1] \
            [::10.0.0.1] [::ffff:0:10.0.0.1] [64:ff9b::10.0.0.1] [64:ff9b:1::1] [2002:a00:1::] \
            [2001::1] [2001:db8::1] [2600::5efe:10.0.0.1]";
        for host in hosts.split_whitespace() {
            assert_eq!(check(&[], &format!("https://{host}/")), Err(Blocked::NotPublic), "{host}");
        }
    }

    #[test]
    fn public_addresses_pass_over_https_only() {
        for host in ["1.2.3.4", "172.32.0.1", "100.128.0.1", "[2600::1]", "[64:ff9b::1.2.3.4]", "example.com"]
        {
            assert_eq!(check(&[], &format!("https://{host}/")), Ok(()), "{host}");
            assert_eq!(check(&[], &format!("http://{host}/")), Err(Blocked::NotEncrypted), "{host}");
        }
    }

    #[test]
    fn allowed_networks_are_the_only_exception() {
        let allowed = ["10.1.0.0/16"];
        assert_eq!(check(&allowed, "http://10.1.2.3/"), Ok(()));
        assert_eq!(check(&allowed, "http://[::ffff:10.1.2.3]/"), Ok(()));
        assert_eq!(check(&allowed, "https://10.2.0.1/"), Err(Blocked::NotPublic));
        assert_eq!(check(&allowed, "http://1.2.3.4/"), Err(Blocked::NotEncrypted));
    }
}
