//! The only way out to a receiver: guarded, bounded, and without redirects. Internal to Hookladder.
#![doc(hidden)]

mod body;
mod chat;
mod clients;
pub mod destination;
pub mod endpoint;
mod explain;
pub mod mail;
mod oauth2;
mod reply;
mod resolver;
mod retry_after;
pub mod template;
mod tls;
mod tokens;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use body::SharedBody;
use chat::ChatService;
use clients::{Clients, Kind};
use destination::{Identity, Sts, Target};
pub use explain::describe;
use hookladder_model::guard::Guard;
use hookladder_model::oauth2::OAuth2;
use hookladder_model::tls::Tls;
use hookladder_shared::{Event, text, time};
use http::header::{CONTENT_LENGTH, LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method};
use mail::{MailOptions, Mailer};
pub use reply::{Failure, Meaning, Reply};
use reqwest::{Client, Response};
use resolver::{GuardedResolver, LookupError};
pub use tokens::TokenRefusal;
use tokens::Tokens;
use tokio::time::{Instant, timeout_at};
use url::Url;

const AGENT: &str = concat!("Hookladder/", env!("CARGO_PKG_VERSION"));

/// Where the status decides the outcome, a slow body gets only this much longer.
const BODY_TIME: Duration = Duration::from_secs(1);

/// A body up to this size is read to its end, which lets the connection be used again.
const DRAINED_BYTES: usize = 64 << 10;

/// Something of one webhook's own, with a key for what is cached of it. The key covers the webhook's app and id, so two
/// webhooks never share a token or a connection that was made with credentials.
struct Own<T> {
    cache_key: [u8; 16],
    /// The webhook's `updated_at`.
    revision: hookladder_shared::time::Millis,
    value: T,
}

/// What goes over the wire.
#[derive(Clone)]
struct Post {
    /// `POST`, except for a bucket.
    method: Method,
    url: Arc<Url>,
    headers: HeaderMap,
    lower_case_headers: bool,
    body: SharedBody,
    tls: Option<Arc<Own<Tls>>>,
    /// The outcome depends on the response's body, so that is waited for until the deadline.
    answer_matters: bool,
}

#[derive(Clone, Copy)]
struct Deadline {
    at: Instant,
    timeout: Duration,
}

impl Deadline {
    fn failure(self) -> Failure {
        Failure::Timeout(self.timeout)
    }
}

fn sensitive(text: String) -> Result<HeaderValue, Failure> {
    let mut value = HeaderValue::try_from(text)
        .map_err(|_| Failure::Network("a credential is not printable text".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

/// How a webhook's signed requests get to its receiver.
#[derive(Clone)]
enum Transport {
    Plain,
    WithToken(Arc<Own<OAuth2>>),
    Chat(ChatService),
    /// The event is an e-mail, which is sent in place of the request.
    Mail,
    /// Inside a request to a cloud service.
    Destination(Arc<Target>),
}

/// One attempt, signed and ready to go.
pub struct Request {
    post: Post,
    transport: Transport,
    /// The event's place in its app's log, which tells it from other events that have had its id. A test event has 0.
    pub sequence: u64,
    /// The delivery's generation, which tells a replay from a repeat.
    pub generation: String,
    /// Someone is waiting for the result, so a token is asked for even if that has just failed.
    pub is_test: bool,
    /// For the history: the body's text around the event's `data`, unless that is too large to keep.
    envelope: Option<Vec<String>>,
    event: Arc<Event>,
    /// The memory that it takes apart from its event, which it shares with other requests.
    pub own_bytes: usize,
}

impl Request {
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.post.headers
    }
}

pub struct Sender {
    clients: Clients,
    bearer_tokens: Tokens<String>,
    /// Only if the node has an AWS identity.
    pub sts: Option<Sts>,
    guard: Guard,
    resolver: GuardedResolver,
    proxy: Option<Url>,
    kept_bytes: usize,
    mailer: Option<Mailer>,
}

pub struct SenderOptions {
    pub guard: Guard,
    /// The name servers to ask. With none, the system's are used.
    pub dns_servers: Vec<SocketAddr>,
    /// Root certificates to trust besides the system's, as PEM text.
    pub extra_roots: String,
    pub proxy: Option<Url>,
    /// How much of a response's body is kept.
    pub max_response_bytes: usize,
    pub mail: Option<MailOptions>,
    /// With this, the node assumes customers' AWS roles.
    pub aws_identity: Option<Identity>,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("cannot set up DNS: {0}")]
    Dns(hickory_resolver::net::NetError),
    #[error("cannot set up TLS: {0}")]
    Tls(rustls::Error),
    #[error("cannot set up HTTP: {0}")]
    Client(reqwest::Error),
    #[error("cannot set up SMTP: {0}")]
    Mail(lettre::transport::smtp::Error),
}

impl Sender {
    pub fn new(options: SenderOptions) -> Result<Self, SetupError> {
        hookladder_runtime::install_tls_provider();
        let SenderOptions { guard, dns_servers, extra_roots, proxy, max_response_bytes, mail, aws_identity } =
            options;
        let resolver = GuardedResolver::new(&dns_servers, guard.clone()).map_err(SetupError::Dns)?;
        let tls = tls::Trust::new(&extra_roots).map_err(SetupError::Tls)?;
        let clients = Clients::new(tls, resolver.clone(), proxy.clone());
        // The proxy's URL may hold a password.
        let clients = clients.map_err(|error| SetupError::Client(error.without_url()))?;
        let sts =
            aws_identity.map(|identity| clients.without_guard().map(|client| Sts::new(identity, client)));
        Ok(Self {
            sts: sts.transpose().map_err(|error| SetupError::Client(error.without_url()))?,
            clients,
            bearer_tokens: Tokens::default(),
            guard,
            resolver,
            proxy,
            kept_bytes: max_response_bytes,
            mailer: mail.map(Mailer::new).transpose().map_err(SetupError::Mail)?,
        })
    }

    /// `timeout` covers everything, including fetching a token.
    pub async fn send(&self, request: Request, timeout: Duration) -> Result<Reply, Failure> {
        let deadline = Deadline { at: Instant::now() + timeout, timeout };
        match &request.transport {
            Transport::Plain => self.exchange(&request.post, deadline, self.kept_bytes).await,
            Transport::WithToken(oauth2) => {
                Box::pin(self.send_with_token(&request.post, oauth2, request.is_test, deadline)).await
            }
            Transport::Chat(service) => Box::pin(self.send_to_chat(&request.post, *service, deadline)).await,
            Transport::Mail => Box::pin(self.send_mail(&request.event, deadline)).await,
            Transport::Destination(target) => {
                let target = target.clone();
                Box::pin(self.send_to_destination(request, target, deadline)).await
            }
        }
    }

    async fn send_mail(&self, event: &Event, deadline: Deadline) -> Result<Reply, Failure> {
        let mailer =
            self.mailer.as_ref().ok_or_else(|| Failure::Network("this node has no `smtp_url`".into()))?;
        timeout_at(deadline.at, mailer.send(event)).await.map_err(|_| deadline.failure())?
    }

    /// It keeps `kept_bytes` of the response's body.
    async fn exchange(
        &self,
        request: &Post,
        deadline: Deadline,
        kept_bytes: usize,
    ) -> Result<Reply, Failure> {
        let response =
            timeout_at(deadline.at, self.execute(request)).await.map_err(|_| deadline.failure())??;
        Ok(read_reply(response, request, deadline, kept_bytes).await)
    }

    /// Tries a second time only where the receiver cannot have got the whole request: if connecting
    /// needs longer than the quick client allows, or if the connection broke in the middle of the body,
    /// which may have cost us an early answer.
    async fn execute(&self, request: &Post) -> Result<Response, Failure> {
        self.guard.check_url(&request.url).map_err(Failure::Blocked)?;
        let https = request.url.scheme() == "https";
        if self.proxy.is_some() {
            Box::pin(self.check_name(&request.url, https)).await?;
        }
        // Only a name can have several addresses to try.
        let quick_connect = self.proxy.as_ref().unwrap_or(&request.url).domain().is_some();
        let kind = Kind { https, lower_case_headers: request.lower_case_headers, quick_connect };
        let client = self.clients.get(kind, request.tls.as_deref())?;
        let (result, body_was_cut) = post(&client, request, body::PAUSE).await;
        let result = match result {
            Err(error) if error.is_connect() && error.is_timeout() && quick_connect => {
                let patient =
                    self.clients.get(Kind { quick_connect: false, ..kind }, request.tls.as_deref())?;
                Box::pin(post(&patient, request, body::PAUSE)).await.0
            }
            Err(error) if !error.is_connect() && body_was_cut => {
                Box::pin(post(&client, request, body::LONG_PAUSE)).await.0
            }
            result => result,
        };
        result.map_err(|error| {
            let lookup =
                explain::causes(&error).find_map(|cause| cause.downcast_ref::<LookupError>()).copied();
            lookup.map_or_else(|| Failure::Network(describe(error)), Failure::from)
        })
    }

    /// A proxy makes its own lookup, so ours is only a first line of defence. A name that we cannot
    /// resolve is left to the proxy, unless the request would be unencrypted.
    async fn check_name(&self, url: &Url, https: bool) -> Result<(), LookupError> {
        let Some(host) = url.domain() else { return Ok(()) };
        match self.resolver.with_encryption(https).lookup(host).await {
            Err(error) if !https || matches!(error, LookupError::Blocked(_)) => Err(error),
            _ => Ok(()),
        }
    }
}

/// It keeps `kept_bytes` of the body.
async fn read_reply(mut response: Response, request: &Post, deadline: Deadline, kept_bytes: usize) -> Reply {
    let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
    let redirect = location.and_then(|value| explain::redirect_target(&request.url, value.to_str().ok()?));
    let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
    let retry_after = retry_after.and_then(|value| retry_after::parse(value, time::now()));
    let headers = std::mem::take(response.headers_mut());
    let (mut kept, mut read) = (Vec::new(), 0);
    let drain = async {
        while read <= DRAINED_BYTES.max(kept_bytes)
            && let Ok(Some(chunk)) = response.chunk().await
        {
            // Three more bytes complete a character that the limit would cut.
            kept.extend(chunk.iter().take((kept_bytes + 3).saturating_sub(read)));
            read += chunk.len();
        }
    };
    let until =
        if request.answer_matters { deadline.at } else { deadline.at.min(Instant::now() + BODY_TIME) };
    let _ = timeout_at(until, drain).await;
    let body = text::readable(&kept, kept_bytes);
    Reply {
        status: response.status().as_u16(),
        retry_after,
        headers,
        body,
        is_cut: read > kept_bytes,
        redirect,
        meaning: None,
    }
}

/// Also returns whether part of the body was never sent.
async fn post(client: &Client, request: &Post, pause: Duration) -> (reqwest::Result<Response>, bool) {
    let (upload, unsent) = request.body.upload(pause);
    let mut message = reqwest::Request::new(request.method.clone(), Url::clone(&request.url));
    *message.headers_mut() = request.headers.clone();
    // The client would leave it out, and some servers answer 411 to that.
    if unsent.bytes() == 0 {
        message.headers_mut().insert(CONTENT_LENGTH, 0.into());
    }
    *message.body_mut() = Some(reqwest::Body::wrap(upload));
    (client.execute(message).await, unsent.bytes() > 0)
}
