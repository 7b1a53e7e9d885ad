//! `hookladder listen`: a receiver that prints each request and whether it verified, or the
//! start of a [`Forwarder`].

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use hookladder_api::server;
use hookladder_shared::profile::STANDARD;
use hookladder_shared::profile::key::Key;
use hookladder_shared::{Profile, secret, text, verify};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::forward::{About, Forwarder, local_url};
use crate::client::{App, Connection};
use crate::signals::Signals;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder listen --secret whsec_…
  hookladder listen --port 9000 --profile stripe --secret NEW --secret OLD
  hookladder listen --profile ./acme-profile.toml --secret-file ./key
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
    let secrets = arguments.secrets(&profile, "Give the webhook this secret")?;
    keys(&profile, &secrets)?;
    let url = server::url_of(listener.local_addr()?);
    println!("Listening on {url} for webhooks in the {} profile", profile.name());
    Receiver { show_headers: arguments.headers, ..Receiver::new(profile, secrets) }.start(listener);
    Signals::catch()?.next().await;
    Ok(())
}

pub struct Receiver {
    show_headers: bool,
    profile: Arc<Profile>,
    secrets: Vec<Vec<u8>>,
    received: Arc<Notify>,
}

impl Receiver {
    pub fn new(profile: Arc<Profile>, secrets: Vec<Vec<u8>>) -> Self {
        Self { show_headers: false, profile, secrets, received: Arc::default() }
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

    fn receive(&self, method: &Method, uri: &Uri, headers: &HeaderMap, body: &Bytes) -> StatusCode {
        let (status, verdict) = match verify(&self.profile, &self.secrets, headers, body) {
            Ok(_) => (StatusCode::OK, "signature verified".to_owned()),
            Err(error) => (StatusCode::UNAUTHORIZED, format!("NOT verified: {error}")),
        };
        let shown = headers.iter().filter(|_| self.show_headers);
        let lines: String = shown
            .map(|(name, value)| format!("  {name}: {}\n", text::readable(value.as_bytes(), 1024)))
            .collect();
        // The verdict is still worth giving if nobody reads the output any more.
        let _ = writeln!(
            std::io::stdout(),
            "  {method} {uri}  {verdict}\n{lines}  {}",
            text::readable(body, 4096)
        );
        self.received.notify_one();
        status
    }
}
