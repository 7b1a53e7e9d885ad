//! `hookladder listen`: a receiver that prints each request and whether it verified.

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
use hookladder_shared::{Profile, secret, text, verify};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::signals::Signals;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  hookladder listen --secret whsec_…
  hookladder listen --port 9000 --profile stripe --secret NEW --secret OLD
  hookladder listen --profile ./acme-profile.toml --secret-file ./key")]
pub struct Arguments {
    /// The loopback port to listen on; 0 picks a free one
    #[arg(long, default_value_t = 8471)]
    port: u16,
    /// A built-in profile's name, or the path of a profile file
    #[arg(long, default_value = STANDARD)]
    profile: String,
    /// The webhook's secret; give it twice during a rotation [default: a new one, which is printed]
    #[arg(long, env = "HOOKLADDER_SECRET", hide_env_values = true, allow_hyphen_values = true)]
    secret: Vec<String>,
    /// A file that holds the secret, as text or as bytes
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Also print each request's headers
    #[arg(long)]
    headers: bool,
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

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let profile = find_profile(&arguments.profile)?;
    let mut secrets: Vec<Vec<u8>> = arguments.secret.into_iter().map(String::into_bytes).collect();
    if let Some(path) = &arguments.secret_file {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        secrets.push(secret::from_file(bytes));
    }
    for secret in &secrets {
        profile.secret.key(secret).map_err(|problem| anyhow!("the secret {problem}"))?;
    }
    let listener = server::bind((Ipv4Addr::LOCALHOST, arguments.port).into())
        .with_context(|| format!("cannot listen on port {}; choose another with --port", arguments.port))?;
    println!(
        "Listening on {} for webhooks in the {} profile",
        server::url_of(listener.local_addr()?),
        profile.name()
    );
    if secrets.is_empty() {
        let secret = profile.secret.generate();
        println!("Give the webhook this secret: {}", secret.reveal());
        secrets.push(secret.bytes().to_vec());
    }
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
        println!("  {method} {uri}  {verdict}\n{lines}  {}", text::readable(body, 4096));
        self.received.notify_one();
        status
    }
}
