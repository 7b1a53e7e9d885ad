//! How each kind of setting is read from text.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use hookladder_shared::profile::policy;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::Period;
use ipnet::IpNet;
use url::Url;

use crate::mistake::Mistake;
use crate::sources::{read_bytes, read_text};

type Parsed<T> = Result<T, Mistake>;

pub fn parsed<T: FromStr<Err: std::error::Error + Send + Sync + 'static>>(text: &str) -> Parsed<T> {
    text.parse().map_err(Mistake::refused)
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
        number.ok_or_else(|| {
            Mistake::Expected(format!("a whole number from {} to {}", range.start(), range.end()))
        })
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
            None => Err(Mistake::expected("a size such as 4096, 64KiB or 16MiB")),
            Some(bytes) if bytes < *range.start() => {
                Err(Mistake::Expected(format!("at least {} bytes", range.start())))
            }
            Some(bytes) if bytes > *range.end() => {
                Err(Mistake::Expected(format!("at most {} bytes", range.end())))
            }
            Some(bytes) => Ok(bytes),
        }
    }
}

pub fn duration(text: &str) -> Parsed<Duration> {
    let Period(duration) = parsed(text)?;
    if duration.as_millis() == 0 { Err(Mistake::expected("at least 1ms")) } else { Ok(duration) }
}

pub fn waits(text: &str) -> Parsed<Vec<Period>> {
    let waits = list(|item| duration(item).map(Period))(text)?;
    policy::check_schedule(&waits).map_err(Mistake::refused)?;
    if waits.is_empty() { Err(Mistake::expected("at least one duration")) } else { Ok(waits) }
}

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let first = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    first.ok_or_else(|| Mistake::expected("an address and a port, such as 127.0.0.1:8470 or 0.0.0.0:8470"))
}

pub fn dns_server(text: &str) -> Parsed<SocketAddr> {
    let server = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
    server.map_err(|_| Mistake::expected("IP addresses, each with an optional port"))
}

pub fn network(text: &str) -> Parsed<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| Mistake::expected("networks such as 10.0.0.0/8 or ::1/128"))
}

/// For a service's URL. A parser would take `redis://default:2026#hush@host` for the host `default` with the port 2026.
pub fn with_password<T>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<T> {
    move |text| {
        let ends_too_early = |url: &str| {
            let credentials = url.rsplit_once('@').unwrap_or_default().0;
            // An `@` in the value of a parameter belongs to no password before the host.
            let is_in_query = credentials
                .split_once('?')
                .is_some_and(|(path, query)| path.contains('/') && query.contains('='));
            credentials.contains(['#', '/', '?']) && !is_in_query
        };
        match text.split("://").skip(1).any(ends_too_early) {
            true => Err(Mistake::Rule(
                "its password seems to have #, / or ? in it; encode those as %23, %2F and %3F",
            )),
            false => parse(text),
        }
    }
}

pub fn http_url(text: &str) -> Parsed<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| Mistake::expected("an http:// or https:// URL"))
}

pub fn secure_url(text: &str) -> Parsed<Url> {
    let is_secure = |url: &Url| {
        url.scheme() == "https" || matches!(url.host_str(), Some("127.0.0.1" | "localhost" | "[::1]"))
    };
    http_url(text).ok().filter(is_secure).ok_or_else(|| Mistake::expected("an https:// URL"))
}

pub fn origin(text: &str) -> Parsed<String> {
    let origin = http_url(text)?.origin().ascii_serialization();
    let plain = origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":/.-*".contains(&byte));
    let whole = origin.eq_ignore_ascii_case(text.trim_end_matches('/'));
    (plain && whole)
        .then_some(origin)
        .ok_or_else(|| Mistake::expected("origins without a path, such as https://app.example.com"))
}

pub fn token(text: &str) -> Parsed<Secret> {
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        Ok(Secret::new(text))
    } else {
        Err(Mistake::expected("printable ASCII without spaces"))
    }
}

/// The content of the PEM file at `path`.
pub fn certificates(path: &str) -> Parsed<String> {
    let pem = read_text(path.as_ref())?;
    match reqwest::Certificate::from_pem_bundle(pem.as_bytes()) {
        Ok(certificates) if !certificates.is_empty() => Ok(pem),
        _ => Err(Mistake::Rule("the file holds no PEM certificate")),
    }
}

pub fn color(text: &str) -> Parsed<String> {
    let digits = text.strip_prefix('#').unwrap_or(text);
    let is_color = digits.len() == 6 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_color.then(|| format!("#{digits}")).ok_or_else(|| Mistake::expected("a colour such as #0a7d5a"))
}

pub struct Logo {
    pub content_type: &'static str,
    pub bytes: Vec<u8>,
}

/// The image at `path`.
pub fn logo(path: &str) -> Parsed<Logo> {
    let bytes = read_bytes(path.as_ref())?;
    let content_type = match &bytes[..] {
        _ if bytes.len() > 1 << 20 => return Err(Mistake::Rule("the file is larger than 1 MiB")),
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xFF, 0xD8, 0xFF, ..] => "image/jpeg",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
        _ if bytes.windows(4).any(|text| text == b"<svg") => "image/svg+xml",
        _ => return Err(Mistake::Rule("the file is no SVG, PNG, JPEG or WebP image")),
    };
    Ok(Logo { content_type, bytes })
}

pub fn one_of(choices: &'static [&str]) -> impl Fn(&str) -> Parsed<String> {
    move |text| {
        choices
            .contains(&text)
            .then(|| text.to_owned())
            .ok_or_else(|| Mistake::Expected(choices.join(" or ")))
    }
}
