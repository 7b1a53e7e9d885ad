//! How each kind of setting is read from text.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use crate::profile::policy;
use crate::secret::Secret;
use crate::time::Period;

type Parsed<T> = Result<T, String>;

pub fn parsed<T: FromStr<Err: Display>>(text: &str) -> Parsed<T> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

pub fn optional<T>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Option<T>> {
    move |text| (!text.is_empty()).then(|| parse(text)).transpose()
}

pub fn or_default<T: Default>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<T> {
    move |text| optional(&parse)(text).map(Option::unwrap_or_default)
}

pub fn list<T>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Vec<T>> {
    move |text| text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(&parse).collect()
}

pub fn count(range: RangeInclusive<usize>) -> impl Fn(&str) -> Parsed<usize> {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or(format!("expected a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn size(range: RangeInclusive<usize>) -> impl Fn(&str) -> Parsed<usize> {
    move |text| {
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "kb" => Some(1000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            "kib" => Some(1 << 10),
            "mib" => Some(1 << 20),
            "gib" => Some(1 << 30),
            _ => None,
        };
        match number.parse::<usize>().ok().zip(unit).and_then(|(n, unit)| n.checked_mul(unit)) {
            None => Err("expected a size such as 4096, 64KiB or 16MiB".into()),
            Some(bytes) if bytes < *range.start() => {
                Err(format!("expected at least {} bytes", range.start()))
            }
            Some(bytes) if bytes > *range.end() => Err(format!("expected at most {} bytes", range.end())),
            Some(bytes) => Ok(bytes),
        }
    }
}

pub fn duration(text: &str) -> Parsed<Duration> {
    let Period(duration) = parsed(text)?;
    if duration.as_millis() == 0 { Err("expected at least 1ms".into()) } else { Ok(duration) }
}

pub fn waits(text: &str) -> Parsed<Vec<Period>> {
    let waits = list(|item| duration(item).map(Period))(text)?;
    policy::check_schedule(&waits)?;
    if waits.is_empty() { Err("expected at least one duration".into()) } else { Ok(waits) }
}

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let first = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    first.ok_or("expected an address and a port, such as 127.0.0.1:8470 or 0.0.0.0:8470".into())
}

pub fn dns_server(text: &str) -> Parsed<SocketAddr> {
    let server = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
    server.map_err(|_| "expected IP addresses, each with an optional port".into())
}

pub fn network(text: &str) -> Parsed<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "expected networks such as 10.0.0.0/8 or ::1/128".into())
}

pub fn http_url(text: &str) -> Parsed<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected an http:// or https:// URL".into())
}

pub fn origin(text: &str) -> Parsed<String> {
    let origin = http_url(text)?.origin().ascii_serialization();
    let plain = origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/.-*".contains(&byte));
    let whole = origin.eq_ignore_ascii_case(text.trim_end_matches('/'));
    (plain && whole)
        .then_some(origin)
        .ok_or("expected origins without a path, such as https://app.example.com".into())
}

pub fn token(text: &str) -> Parsed<Secret> {
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        Ok(Secret::new(text))
    } else {
        Err("expected printable ASCII without spaces".into())
    }
}

/// The content of the PEM file at `path`.
pub fn certificates(path: &str) -> Parsed<String> {
    let pem = super::sources::read_text(path.as_ref())?;
    match reqwest::Certificate::from_pem_bundle(pem.as_bytes()) {
        Ok(certificates) if !certificates.is_empty() => Ok(pem),
        _ => Err("the file holds no PEM certificate".into()),
    }
}
