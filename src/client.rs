//! Calls the HTTP API for the client commands.

use anyhow::{Context, anyhow};
use hookladder_shared::sender::describe;
use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;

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

    pub async fn post(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        Ok(self.send(self.request(Method::POST, path).json(body)).await?.json().await?)
    }
}
