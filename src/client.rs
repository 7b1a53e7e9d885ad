//! Calls the HTTP API for the client commands.

use anyhow::{Context, anyhow};
use hookladder_shared::sender::describe;
use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;

use crate::commands::dev::state;

/// Which installation to call. Beside a running `dev`, nothing needs to be given.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The API's address [default: the running `dev`, or http://127.0.0.1:8470]
    #[arg(long = "api-url", env = "HOOKLADDER_URL", global = true, value_name = "URL")]
    api_url: Option<String>,
    /// The admin token or an app token [default: the running `dev`'s]
    #[arg(long, env = "HOOKLADDER_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
}

impl Connection {
    pub fn client(&self) -> anyhow::Result<Client> {
        let given = |value: &Option<String>| value.clone().filter(|value| !value.trim().is_empty());
        let url = given(&self.api_url);
        // The token of `dev` goes to `dev` alone.
        let dev = state::announced()
            .filter(|dev| url.as_deref().is_none_or(|url| url.trim_end_matches('/') == dev.url));
        let (dev_url, dev_token) = dev.map(|dev| (dev.url, dev.token)).unzip();
        let token =
            given(&self.token).or(dev_token).context("set HOOKLADDER_TOKEN, or start `hookladder dev`")?;
        Client::new(url.or(dev_url).as_deref().unwrap_or("http://127.0.0.1:8470"), &token)
    }
}

pub struct Client {
    http: reqwest::Client,
    url: String,
    token: String,
}

/// The API's refusal.
#[derive(Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub status: u16,
    pub detail: String,
}

impl Client {
    pub fn new(url: &str, token: &str) -> anyhow::Result<Self> {
        hookladder_shared::broker::install_tls_provider();
        let parsed = reqwest::Url::parse(url.trim()).ok().filter(|url| url.scheme().starts_with("http"));
        let parsed = parsed.context("HOOKLADDER_URL must look like http://127.0.0.1:8470")?;
        let mut builder = reqwest::Client::builder().connect_timeout(std::time::Duration::from_secs(10));
        if matches!(parsed.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
            builder = builder.no_proxy();
        }
        Ok(Self {
            http: builder.build()?,
            url: url.trim().trim_end_matches('/').to_owned(),
            token: token.trim().to_owned(),
        })
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/v1{path}", self.url)).bearer_auth(&self.token)
    }

    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let unreachable = |error| anyhow!("cannot reach Hookladder at {}: {}", self.url, describe(error));
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = response.json().await.unwrap_or_default();
        let detail =
            problem["detail"].as_str().map_or_else(|| format!("the server answered {status}"), str::to_owned);
        Err(Refusal { status: status.as_u16(), detail }.into())
    }

    pub async fn get(&self, path: &str, query: &[(&str, &str)]) -> anyhow::Result<Value> {
        Ok(self.send(self.request(Method::GET, path).query(query)).await?.json().await?)
    }

    pub async fn post(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        Ok(self.send(self.request(Method::POST, path).json(body)).await?.json().await?)
    }
}

/// `id`, if it can stand in a path without changing the route.
pub fn segment(id: &str) -> anyhow::Result<&str> {
    anyhow::ensure!(hookladder_shared::ids::is_name(id), "{id:?} is not an id");
    Ok(id)
}
