//! Why a request failed, in words that the receiver's owner can act on. No explanation holds the
//! webhook's URL, which may be a secret.

use std::error::Error;
use std::io;
use std::io::ErrorKind;

use hookladder_shared::text;
use rustls::{AlertDescription, CertificateError};
use url::Url;

/// `error` and each of its causes. An I/O error's `source` skips the error that it wraps, so that
/// one is asked for by name.
pub fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => (*error).source(),
    })
}

/// Says why a request got no response.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let stage = if error.is_connect() { "could not connect" } else { "the request failed" };
    let known = causes(&error).find_map(|cause| {
        let of_tls = cause.downcast_ref().map(|cause| of_tls(cause, error.is_connect()));
        let of_http = || cause.downcast_ref().and_then(of_http).map(str::to_owned);
        of_tls
            .or_else(of_http)
            .or_else(|| of_socket(cause.downcast_ref()?, error.is_connect()).map(str::to_owned))
    });
    let innermost = || {
        let cause = causes(&error).last().map(ToString::to_string).unwrap_or_default();
        let cause = cause.split(" (os error ").next().unwrap_or_default();
        match causes(&error).any(|cause| cause.to_string().starts_with("tunnel error")) {
            true => format!("the egress proxy made no connection to the receiver ({cause})"),
            false => cause.to_owned(),
        }
    };
    format!("{stage}: {}", text::readable(known.unwrap_or_else(innermost).as_bytes(), 400))
}

fn of_socket(error: &io::Error, connecting: bool) -> Option<&'static str> {
    Some(match error.kind() {
        ErrorKind::ConnectionRefused => {
            "the connection was refused; check the port, and that the server is running"
        }
        ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof if connecting => {
            "the server closed or reset the connection during the TLS handshake; check that this port speaks TLS 1.2 or later for this host name"
        }
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof => {
            "the receiver closed or reset the connection without an answer; check its log, and its limit on a request's size"
        }
        ErrorKind::TimedOut => "the server's machine does not answer; check its address and its firewall",
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
            "there is no route to the server's address; check its DNS records"
        }
        _ => return None,
    })
}

fn of_http(error: &hyper::Error) -> Option<&'static str> {
    if error.is_incomplete_message() {
        Some("the receiver closed the connection without an answer; check its log")
    } else if error.is_parse_too_large() {
        Some("the response's headers are too many or too large")
    } else if error.is_parse() {
        Some(
            "the answer is not valid HTTP/1.1; check the port, and whether the URL should begin with https://",
        )
    } else {
        None
    }
}

fn of_tls(error: &rustls::Error, connecting: bool) -> String {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};
    let explanation = match error {
        InvalidCertificate(problem) => {
            return format!("the server's certificate {}", of_certificate(problem));
        }
        // After the handshake, these can only answer our refusal of a second one.
        AlertReceived(AlertDescription::HandshakeFailure | AlertDescription::NoRenegotiation)
            if !connecting =>
        {
            "the server asks for a client certificate only after the request, by TLS renegotiation, which we do not support; \
             have it ask in the first handshake (in IIS, enable \"Negotiate Client Certificate\" for the binding)"
        }
        AlertReceived(AlertDescription::CertificateRequired | AlertDescription::BadCertificate) => {
            "the server demands a client certificate; set one that it accepts in the webhook's `tls`"
        }
        AlertReceived(AlertDescription::UnknownCA | AlertDescription::CertificateUnknown) => {
            "the server does not trust the webhook's client certificate; check who issued it, and add its intermediates"
        }
        AlertReceived(AlertDescription::CertificateExpired) => {
            "the webhook's client certificate has expired; renew it"
        }
        AlertReceived(AlertDescription::NoApplicationProtocol) => {
            "the server does not offer HTTP/1.1; enable it"
        }
        AlertReceived(AlertDescription::UnrecognisedName | AlertDescription::InternalError) => {
            "the server ended the TLS handshake; check that it has a certificate for this host name"
        }
        AlertReceived(_) | PeerIncompatible(_) => {
            "the server shares no TLS version or cipher with us, or demands a client certificate; enable TLS 1.3, or \
             TLS 1.2 with ECDHE and AES-GCM or ChaCha20 (CBC ciphers are obsolete)"
        }
        InvalidMessage(_) => {
            "the server does not speak TLS on this port; check the port, or whether it expects http://"
        }
        _ => "the TLS handshake failed; test the server with `openssl s_client`",
    };
    explanation.into()
}

fn of_certificate(problem: &CertificateError) -> String {
    use CertificateError::*;
    let explanation = match problem {
        UnknownIssuer => {
            "does not lead to an authority that we trust; have the server send its intermediate certificates \
             (the full chain), or put your own authority in the webhook's `tls.ca`"
        }
        Expired | ExpiredContext { .. } => "has expired; renew it",
        NotValidYet | NotValidYetContext { .. } => "is not valid yet; check its dates",
        NotValidForNameContext { expected, .. } => {
            return format!("is not valid for name {:?}; get one that lists it", expected.to_str());
        }
        NotValidForName => "is not valid for this host name; get one that lists it",
        Revoked => "has been revoked; get a new one",
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is not meant for a server; get one for server authentication"
        }
        _ => {
            "is self-signed, or in an obsolete form (X.509 version 1, SHA-1, or an RSA key under 2048 bits); get one \
             from a public authority, or put it in the webhook's `tls.ca`"
        }
    };
    explanation.into()
}

/// Where a redirect from `from` points, without the parts that could repeat a secret of that URL: its
/// credentials, its query, and each long segment of its path.
pub fn redirect_target(from: &Url, location: &str) -> Option<String> {
    const SHORTEST_SECRET: usize = 10;
    let target = from.join(location).ok().filter(|target| target.has_host())?;
    let is_secret = |segment: &str| segment.len() >= SHORTEST_SECRET && from.as_str().contains(segment);
    let segments = target.path().split('/').map(|segment| if is_secret(segment) { "***" } else { segment });
    let (path, query) = (Vec::from_iter(segments).join("/"), target.query().map_or("", |_| "?…"));
    let shown = format!("{}{path}{query}", target.origin().ascii_serialization());
    Some(text::readable(shown.as_bytes(), 300))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirects_target_is_shown_without_the_urls_secrets() {
        let from = Url::parse("http://example.com/hook/T0KEN123456?key=hush").unwrap();
        for (location, shown) in [
            ("https://new.example.com/webhook-receiver", "https://new.example.com/webhook-receiver"),
            ("https://u:p@example.com/hook/T0KEN123456/?key=hush", "https://example.com/hook/***/?…"),
            ("/login", "http://example.com/login"),
        ] {
            assert_eq!(redirect_target(&from, location).as_deref(), Some(shown));
        }
    }
}
