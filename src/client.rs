//! Calls the HTTP API for the client commands.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Context;
use hookladder_egress::describe;
use hookladder_settings::{Mistake, Problems};
use reqwest::{Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::dev_state;

/// Longer than a test event may take, which is the slowest thing that the API does.
const SILENCE: Duration = Duration::from_secs(150);

/// Which installation to call. Beside a running `dev`, nothing needs to be given.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The API's address [default: the running `dev`, or http://127.0.0.1:8470]
    #[arg(long = "api-url", env = "HOOKLADDER_URL", global = true, value_name = "URL")]
    api_url: Option<String>,
    /// A key, the admin token or an app token [default: the running `dev`'s]
    #[arg(long, env = "HOOKLADDER_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
}

impl Connection {
    pub fn client(&self) -> anyhow::Result<Client> {
        let given = |value: &Option<String>| value.clone().filter(|value| !value.trim().is_empty());
        let url = given(&self.api_url);
        // The token of `dev` goes to `dev` alone.
        let dev = dev_state::announced()
            .filter(|dev| url.as_deref().is_none_or(|url| url.trim_end_matches('/') == dev.url));
        let (dev_url, dev_token) = dev.map(|dev| (dev.url, dev.token)).unzip();
        let token = given(&self.token).or(dev_token).ok_or(NoToken)?;
        Client::new(url.or(dev_url).as_deref().unwrap_or("http://127.0.0.1:8470"), &token)
    }
}

pub struct Client {
    http: reqwest::Client,
    url: String,
    token: String,
    /// Sent with each [`Self::post`].
    pub idempotency_key: Option<String>,
}

/// The API's refusal.
#[derive(Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub status: u16,
    pub detail: String,
    /// In a batch, the position of the event at fault.
    pub index: Option<usize>,
    /// In a batch for many apps, every event at fault.
    pub refused: Vec<RefusedEvent>,
}

#[derive(Debug, serde::Deserialize)]
pub struct RefusedEvent {
    pub index: usize,
    pub detail: String,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot reach Hookladder at {url}: {cause}. Start `hookladder dev`, or check HOOKLADDER_URL")]
pub struct Unreachable {
    url: String,
    cause: String,
}

#[derive(Debug, thiserror::Error)]
#[error("there is no token: set HOOKLADDER_TOKEN, or start `hookladder dev`")]
pub struct NoToken;

/// The status with which the API refused, if that is what `error` is.
pub fn refusal(error: &anyhow::Error) -> Option<u16> {
    error.downcast_ref::<Refusal>().map(|refusal| refusal.status)
}

impl Client {
    pub fn new(url: &str, token: &str) -> anyhow::Result<Self> {
        hookladder_runtime::install_tls_provider();
        let parsed = reqwest::Url::parse(url.trim()).ok().filter(|url| url.scheme().starts_with("http"));
        let parsed = parsed.ok_or_else(|| {
            Problems(vec![Mistake::Rule("HOOKLADDER_URL must look like http://127.0.0.1:8470")])
        })?;
        let mut builder =
            reqwest::Client::builder().connect_timeout(Duration::from_secs(10)).read_timeout(SILENCE);
        if matches!(parsed.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
            builder = builder.no_proxy();
        }
        Ok(Self {
            http: builder.build()?,
            url: url.trim().trim_end_matches('/').to_owned(),
            token: token.trim().to_owned(),
            idempotency_key: None,
        })
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.request_from_root(method, &format!("/v1{path}"))
    }

    /// For a route that is not under `/v1`.
    pub fn request_from_root(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url)).bearer_auth(&self.token)
    }

    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let unreachable = |error| Unreachable { url: self.url.clone(), cause: describe(error) };
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: Value = response.json().await.unwrap_or_default();
        let detail =
            problem["detail"].as_str().map_or_else(|| format!("the server answered {status}"), str::to_owned);
        let hint = if status == 401 { "; check HOOKLADDER_TOKEN" } else { "" };
        let index = problem["index"].as_u64().map(|index| index as usize);
        let refused = serde_json::from_value(problem["refused"].clone()).unwrap_or_default();
        Err(Refusal { status: status.as_u16(), detail: detail + hint, index, refused }.into())
    }

    pub async fn get(&self, path: &str, query: &[(&str, &str)]) -> anyhow::Result<Value> {
        Ok(self.send(self.request(Method::GET, path).query(query)).await?.json().await?)
    }

    pub async fn post(&self, path: &str, body: &impl serde::Serialize) -> anyhow::Result<Value> {
        let mut request = self.request(Method::POST, path).json(body);
        if let Some(key) = &self.idempotency_key {
            request = request.header("idempotency-key", key);
        }
        Ok(self.send(request).await?.json().await?)
    }

    pub async fn put(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        Ok(self.send(self.request(Method::PUT, path).json(body)).await?.json().await?)
    }

    pub async fn patch(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        Ok(self.send(self.request(Method::PATCH, path).json(body)).await?.json().await?)
    }

    pub async fn delete(&self, path: &str) -> anyhow::Result<()> {
        self.send(self.request(Method::DELETE, path)).await.map(drop)
    }

    /// Up to `limit` rows of a list. `query` is an object of filters, any of which may be null.
    pub async fn list(&self, path: &str, query: Value, limit: usize) -> anyhow::Result<Vec<Value>> {
        let key = path.rsplit('/').next().unwrap_or_default().replace('-', "_");
        Ok(self.list_under(&key, path, query, limit).await?.0)
    }

    /// Like [`Self::list`], for rows in the field `key`. It also returns the last page.
    pub async fn list_under<T: DeserializeOwned>(
        &self,
        key: &str,
        path: &str,
        query: Value,
        limit: usize,
    ) -> anyhow::Result<(Vec<T>, Value)> {
        let (mut rows, mut query, mut page) = (Vec::new(), given(query), Value::Null);
        while rows.len() < limit {
            query["limit"] = (limit - rows.len()).into();
            let text = self.send(self.request(Method::GET, path).query(&query)).await?.text().await?;
            let found = raw_field(&text, key).and_then(|rows| serde_json::from_str::<Vec<T>>(rows).ok());
            rows.extend(found.context("the answer is no list; check HOOKLADDER_URL")?);
            page = serde_json::from_str(&text)?;
            query["cursor"] = page["next_cursor"].clone();
            if query["cursor"].is_null() {
                break;
            }
        }
        Ok((rows, page))
    }
}

/// A field of a JSON object, as it is spelled. Parsing it would round large numbers and reorder keys.
pub fn raw_field<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    Some(serde_json::from_str::<HashMap<String, &RawValue>>(object).ok()?.remove(name)?.get())
}

/// `id`, if it can stand in a path without changing the route.
pub fn segment(id: &str) -> anyhow::Result<&str> {
    anyhow::ensure!(hookladder_shared::ids::is_name(id), "{id:?} is not an id");
    Ok(id)
}

/// `object` without the fields that are null: the flags that were not given.
pub fn given(mut object: Value) -> Value {
    object.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
    object
}

/// The app that a command is about.
#[derive(clap::Args)]
pub struct App {
    /// The app's id
    #[arg(long = "app", env = "HOOKLADDER_APP", value_name = "APP")]
    pub app_id: String,
}

impl App {
    pub fn path(&self) -> anyhow::Result<String> {
        Ok(format!("/apps/{}", segment(&self.app_id)?))
    }

    /// The path of one of its `things`.
    pub fn path_of(&self, things: &str, id: &str) -> anyhow::Result<String> {
        Ok(format!("{}/{things}/{}", self.path()?, segment(id)?))
    }
}
