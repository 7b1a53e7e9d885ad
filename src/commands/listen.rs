//! `hookladder listen`: a receiver that prints each request and whether it verified, or the
//! start of a [`Forwarder`].

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{AppendHeaders, IntoResponse, Response};
use hookladder_api::server;
use hookladder_shared::profile::key::Key;
use hookladder_shared::profile::{STANDARD, Verified, VerifyError, challenge};
use hookladder_shared::{Profile, secret, text, verify, verify_v2a};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::forward::{About, Forwarder, local_url};
use crate::client::{App, Connection};
use crate::output::print;
use crate::signals::Signals;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder listen --secret whsec_…
  hookladder listen --port 9000 --profile stripe --secret NEW --secret OLD
  hookladder listen --profile ./acme-profile.toml --secret-file ./key
  hookladder listen --endpoint-id ep_… --public-key whpk_…
  hookladder listen --app demo --forward-to localhost:3000/webhooks")]
pub struct Arguments {
    /// The loopback port to listen on; 0 picks a free one
    #[arg(long, default_value_t = 8471)]
    port: u16,
    /// A built-in profile's name, or the path of a profile file [default: standard, or the app's]
    #[arg(long)]
    profile: Option<String>,
    /// The webhook's secret; give it twice during a rotation [default: a new one, which is printed]
    #[arg(long, env = "HOOKLADDER_SECRET", hide_env_values = true, allow_hyphen_values = true)]
    secret: Vec<String>,
    /// A file that holds the secret, as text or as bytes
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Check `v2a` signatures with this key, instead of using a secret; give it twice during a rotation
    #[arg(long, value_name = "KEY", requires = "endpoint_id", conflicts_with = "forward_to")]
    public_key: Vec<String>,
    /// The webhook's `endpoint_id`, which those signatures cover
    #[arg(long, value_name = "ID", requires = "public_key")]
    endpoint_id: Option<String>,
    /// Also print each request's headers
    #[arg(long)]
    headers: bool,
    /// Instead of listening, send an app's events to this URL as signed webhooks
    #[arg(long, value_name = "URL", value_parser = local_url, requires = "app", conflicts_with_all = ["port", "headers"])]
    forward_to: Option<reqwest::Url>,
    /// The app whose events to forward; an app token needs the read and stream scopes
    #[arg(long, env = "HOOKLADDER_APP")]
    app: Option<String>,
    /// Forward only these types or patterns, separated by commas
    #[arg(long, value_name = "PATTERNS", requires = "forward_to")]
    events: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

fn find_profile(name: &str) -> anyhow::Result<Arc<Profile>> {
    let mut builtin = Profile::all_builtin();
    if let Some(profile) = builtin.remove(name) {
        return Ok(profile);
    }
    let names = builtin.into_keys().collect::<Vec<_>>().join(", ");
    let bytes = std::fs::read(name)
        .with_context(|| format!("{name:?} is neither a profile file nor one of {names}"))?;
    Ok(Arc::new(Profile::from_toml(&text::decode(&bytes)?).with_context(|| name.to_owned())?))
}

impl Arguments {
    /// Those that were given, or else a new one, which is printed after `label`.
    fn secrets(&self, profile: &Profile, label: &str) -> anyhow::Result<Vec<Vec<u8>>> {
        let mut secrets: Vec<Vec<u8>> =
            self.secret.iter().map(|secret| secret.clone().into_bytes()).collect();
        if let Some(path) = &self.secret_file {
            let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            secrets.push(secret::from_file(bytes));
        }
        if secrets.is_empty() {
            let secret = profile.secret.generate();
            println!("{label}: {}", secret.reveal());
            secrets.push(secret.bytes().to_vec());
        }
        Ok(secrets)
    }
}

fn keys(profile: &Profile, secrets: &[Vec<u8>]) -> anyhow::Result<Vec<Key>> {
    let key =
        |secret: &Vec<u8>| profile.secret.key(secret).map_err(|problem| anyhow!("the secret {problem}"));
    secrets.iter().map(key).collect()
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    if let (Some(url), Some(app_id)) = (arguments.forward_to.clone(), arguments.app.clone()) {
        let (client, app) = (&arguments.connection.client()?, App { app_id });
        let about: About = serde_json::from_value(client.get(&app.path()?, &[]).await?)?;
        let profile = &*find_profile(arguments.profile.as_ref().unwrap_or(&about.profile))?;
        let keys = keys(profile, &arguments.secrets(profile, "Give your handler this secret")?)?;
        return Forwarder { client, app, about, profile, keys, url }.run(arguments.events).await;
    }
    let profile = find_profile(arguments.profile.as_deref().unwrap_or(STANDARD))?;
    let listener = server::bind((Ipv4Addr::LOCALHOST, arguments.port).into())
        .with_context(|| format!("cannot listen on port {}; choose another with --port", arguments.port))?;
    let format = format!("in the {} profile", profile.name());
    let (check, format) = match arguments.endpoint_id.clone() {
        Some(endpoint_id) => {
            for key in &arguments.public_key {
                challenge::answer_v2a(&endpoint_id, key, b"")
                    .map_err(|_| anyhow!("--public-key must be `whpk_` and 32 bytes in base64"))?;
            }
            (Check::PublicKeys(endpoint_id, arguments.public_key), "with v2a signatures".into())
        }
        None => {
            let secrets = arguments.secrets(&profile, "Give the webhook this secret")?;
            keys(&profile, &secrets)?;
            (Check::Secrets(profile, secrets), format)
        }
    };
    println!("Listening on {} for webhooks {format}", server::url_of(listener.local_addr()?));
    Receiver { show_headers: arguments.headers, check, received: Arc::default() }.start(listener);
    Signals::catch()?.next().await;
    Ok(())
}

/// What a request's signature is checked with.
enum Check {
    Secrets(Arc<Profile>, Vec<Vec<u8>>),
    /// The endpoint's id comes first.
    PublicKeys(String, Vec<String>),
}

impl Check {
    /// Verifies the request. If that holds the endpoint challenge, it also returns the answer.
    fn apply(&self, headers: &HeaderMap, body: &[u8]) -> Result<Option<String>, VerifyError> {
        let challenge = headers.get(challenge::HEADER).map(|value| value.as_bytes());
        match self {
            Self::Secrets(profile, secrets) => {
                let Verified { secret_index, .. } = verify(profile, secrets, headers, body)?;
                challenge.map(|it| challenge::answer(profile, &secrets[secret_index], it)).transpose()
            }
            Self::PublicKeys(endpoint_id, keys) => {
                let Verified { secret_index, .. } = verify_v2a(endpoint_id, keys, headers, body)?;
                challenge.map(|it| challenge::answer_v2a(endpoint_id, &keys[secret_index], it)).transpose()
            }
        }
    }
}

pub struct Receiver {
    show_headers: bool,
    check: Check,
    received: Arc<Notify>,
}

impl Receiver {
    pub fn new(profile: Arc<Profile>, secrets: Vec<Vec<u8>>) -> Self {
        Self { show_headers: false, check: Check::Secrets(profile, secrets), received: Arc::default() }
    }

    /// Serves in the background. The result is notified after each request.
    pub fn start(self, listener: TcpListener) -> Arc<Notify> {
        let (received, receiver) = (self.received.clone(), Arc::new(self));
        let handler = move |method, uri, headers, body| {
            std::future::ready(receiver.receive(&method, &uri, &headers, &body))
        };
        let router = Router::new().fallback(handler).layer(DefaultBodyLimit::max(16 << 20));
        tokio::spawn(server::serve(listener, router, 1024, CancellationToken::new()));
        received
    }

    fn receive(&self, method: &Method, uri: &Uri, headers: &HeaderMap, body: &Bytes) -> Response {
        let (status, verdict, answer) = match self.check.apply(headers, body) {
            Ok(None) => (StatusCode::OK, "signature verified".to_owned(), None),
            Ok(answer) => (StatusCode::OK, "signature verified, challenge answered".to_owned(), answer),
            Err(error) => (StatusCode::UNAUTHORIZED, format!("NOT verified: {error}"), None),
        };
        let shown = headers.iter().filter(|_| self.show_headers);
        let lines: String = shown
            .map(|(name, value)| format!("  {name}: {}\n", text::readable(value.as_bytes(), 1024)))
            .collect();
        // The verdict is still worth giving if nobody reads the output any more.
        let _ = print(&format!("  {method} {uri}  {verdict}\n{lines}  {}", text::readable(body, 4096)));
        self.received.notify_one();
        (status, AppendHeaders(answer.map(|answer| (challenge::ANSWER_HEADER, answer)))).into_response()
    }
}
