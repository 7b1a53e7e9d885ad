//! The only way out to a receiver: guarded, bounded, and without redirects.

mod body;
mod direct;
pub mod endpoint;
pub mod guard;
mod proxied;
mod resolver;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use reqwest::Body;
use tokio::time::{Instant, timeout_at};
use url::Url;

use crate::settings::Settings;
use crate::text;
use crate::time::{self, DAY, Millis};
use direct::Direct;
use guard::{Blocked, Guard};
use proxied::Proxied;
use resolver::{GuardedResolver, LookupError};

const AGENT: &str = concat!("Hookladder/", env!("CARGO_PKG_VERSION"));

/// The status decides the outcome, so a slow body gets only this much longer.
const BODY_TIME: Duration = Duration::from_secs(1);

/// A body up to this size is read to its end, which lets the connection be used again.
const DRAINED_BYTES: usize = 64 << 10;

/// Below the five seconds after which Node and Apache close an idle connection. A request that
/// races such a close fails, and would have to wait for its retry.
const IDLE_CONNECTION: Duration = Duration::from_secs(4);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub retry_after: Option<Duration>,
    /// The start of the body.
    pub body: String,
}

/// Why there was no response. No message holds the URL.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the URL {0}")]
    Blocked(Blocked),
    #[error("timed out after {}", time::Period(*.0))]
    Timeout(Duration),
    #[error("{0}")]
    Network(String),
}

impl From<LookupError> for Failure {
    fn from(error: LookupError) -> Self {
        match error {
            LookupError::Blocked(blocked) => Self::Blocked(blocked),
            _ => Self::Network(error.to_string()),
        }
    }
}

/// One attempt, signed and ready to go.
pub struct Request {
    /// The message's target, in the form that the guard checks.
    url: Arc<Url>,
    message: http::Request<Body>,
    /// The memory that it takes apart from its event, which it shares with other requests.
    pub own_bytes: usize,
}

impl Request {
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        self.message.headers_mut()
    }
}

enum Route {
    Direct(Box<Direct>),
    Proxied(Box<Proxied>),
}

pub struct Sender {
    route: Route,
    guard: Guard,
    kept_bytes: usize,
}

fn without_credentials(mut url: Url) -> Url {
    let _ = (url.set_username(""), url.set_password(None));
    url
}

impl Sender {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        crate::broker::install_tls_provider();
        let resolver = GuardedResolver::new(&settings.dns_servers, settings.guard())?;
        let roots = settings.ca_file.as_deref().unwrap_or_default();
        let route = match &settings.egress_proxy {
            Some(proxy) => Route::Proxied(Proxied::new(proxy, resolver, roots).map_err(describe)?.into()),
            None => Route::Direct(
                Direct::new(&resolver, roots).map_err(|error| format!("cannot set up TLS: {error}"))?.into(),
            ),
        };
        Ok(Self { route, guard: settings.guard(), kept_bytes: settings.max_response_bytes })
    }

    pub async fn send(&self, request: Request, timeout: Duration) -> Result<Reply, Failure> {
        let deadline = Instant::now() + timeout;
        let response = timeout_at(deadline, self.execute(request)).await;
        let mut response = response.map_err(|_| Failure::Timeout(timeout))??;
        let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = retry_after.and_then(|value| parse_retry_after(value, time::now()));
        let (mut kept, mut read) = (Vec::new(), 0);
        let drain = async {
            while read <= DRAINED_BYTES.max(self.kept_bytes)
                && let Some(Ok(frame)) = response.body_mut().frame().await
            {
                let chunk = frame.into_data().unwrap_or_default();
                // Three more bytes complete a character that the limit would cut.
                kept.extend(chunk.iter().take((self.kept_bytes + 3).saturating_sub(read)));
                read += chunk.len();
            }
        };
        let _ = timeout_at(deadline.min(Instant::now() + BODY_TIME), drain).await;
        let body = text::readable(&kept, self.kept_bytes);
        Ok(Reply { status: response.status().as_u16(), retry_after, body })
    }

    async fn execute(&self, request: Request) -> Result<Response<Body>, Failure> {
        self.guard.check_url(&request.url).map_err(Failure::Blocked)?;
        match &self.route {
            Route::Direct(direct) => direct.execute(request.message).await,
            Route::Proxied(proxied) => Box::pin(proxied.execute(&request.url, request.message)).await,
        }
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(error.source(), |cause| (*cause).source())
}

/// The innermost cause, such as "Connection refused". The outer ones may repeat the URL.
fn explain(error: &(dyn Error + 'static), connecting: bool) -> String {
    let cause = causes(error).last().unwrap_or(error).to_string();
    let stage = if connecting { "could not connect" } else { "the request failed" };
    format!("{stage}: {}", text::readable(cause.as_bytes(), 300))
}

/// Says why a request failed, without its URL.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    explain(&error, error.is_connect())
}

/// Seconds or an HTTP date, up to 24 hours. Nonsense is ignored.
fn parse_retry_after(value: &str, now: Millis) -> Option<Duration> {
    let value = value.trim();
    let wait = if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        value.parse().map_or(DAY, Duration::from_secs)
    } else {
        time::between(now, time::from_system(httpdate::parse_http_date(value).ok()?))
    };
    Some(wait.min(DAY))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_at_most_a_day() {
        let now = 1_445_412_470_000;
        for (value, seconds) in [
            ("5", Some(5)),
            ("Wed, 21 Oct 2015 07:28:00 GMT", Some(10)),
            ("Tue, 20 Oct 2015 07:28:00 GMT", Some(0)),
            ("999999999", Some(86_400)),
            ("99999999999999999999999", Some(86_400)),
            ("-1", None),
            ("soon", None),
            ("", None),
        ] {
            assert_eq!(parse_retry_after(value, now), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
