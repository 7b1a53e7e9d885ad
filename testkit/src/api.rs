//! A client of the HTTP API.

use std::sync::Mutex;

use reqwest::RequestBuilder;
use reqwest::header::HeaderMap;
use serde_json::{Value, json};

use crate::eventually;

#[derive(Clone)]
pub struct Api {
    pub url: String,
    token: String,
    http: reqwest::Client,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Reply {
    pub async fn of(request: RequestBuilder) -> Self {
        let response = request.timeout(crate::PATIENCE).send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await.unwrap();
        Self { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text }
    }

    /// The body, given that the status is `status`.
    #[track_caller]
    pub fn is(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    /// Checks that this is a problem with `status`, whose detail mentions `cause`.
    #[track_caller]
    pub fn refuses(self, status: u16, cause: &str) {
        assert!(
            self.json["detail"].as_str().is_some_and(|detail| detail.contains(cause)),
            "{cause}: {}",
            self.text
        );
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(self.is(status)["status"], status);
    }
}

#[derive(Clone, Debug)]
pub struct Webhook {
    pub id: String,
    /// `/v1/apps/{app}/webhooks/{id}`
    pub path: String,
    pub secret: String,
    pub json: Value,
}

impl Api {
    pub fn new(url: &str, token: &str) -> Self {
        hookladder_runtime::install_tls_provider();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        Self { url: url.into(), token: token.into(), http }
    }

    /// An empty token sends none.
    #[must_use]
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        let request = self.http.request(method.parse().unwrap(), format!("{}{path}", self.url));
        if self.token.is_empty() { request } else { request.bearer_auth(&self.token) }
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::of(self.request("GET", path)).await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        Reply::of(self.request("DELETE", path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request("POST", path).json(&body)).await
    }

    pub async fn post_raw(&self, path: &str, body: impl Into<Vec<u8>>) -> Reply {
        Reply::of(self.request("POST", path).body(body.into())).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request("PUT", path).json(&body)).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Reply {
        Reply::of(self.request("PATCH", path).json(&body)).await
    }

    pub async fn app(&self, id: &str) -> Value {
        self.post("/v1/apps", json!({"id": id})).await.is(201)
    }

    /// Creates a webhook, and its app if there is none yet.
    pub async fn webhook(&self, app: &str, fields: Value) -> Webhook {
        if self.get(&format!("/v1/apps/{app}")).await.status == 404 {
            self.app(app).await;
        }
        let json = self.post(&format!("/v1/apps/{app}/webhooks"), fields).await.is(201);
        let (id, secret) =
            (json["id"].as_str().unwrap().to_owned(), json["secret"].as_str().unwrap_or_default().to_owned());
        Webhook { path: format!("/v1/apps/{app}/webhooks/{id}"), id, secret, json }
    }

    /// A client with a new token of `app`.
    pub async fn scoped(&self, app: &str, scopes: &[&str]) -> Self {
        let created = self.post(&format!("/v1/apps/{app}/tokens"), json!({"scopes": scopes})).await.is(201);
        self.with_token(created["token"].as_str().unwrap())
    }

    /// A client with a new key.
    pub async fn key(&self, name: &str, scopes: &[&str]) -> Self {
        let created = self.post("/v1/keys", json!({"name": name, "scopes": scopes})).await.is(201);
        self.with_token(created["token"].as_str().unwrap())
    }

    pub fn token(&self) -> &str {
        &self.token
    }

    pub async fn publish(&self, app: &str, event: Value) -> String {
        self.post(&format!("/v1/apps/{app}/events"), event).await.is(202)["id"].as_str().unwrap().to_owned()
    }

    /// Publishes a small event with this id.
    pub async fn emit(&self, app: &str, id: &str) {
        self.publish(app, json!({"type": "user.created", "id": id, "data": {"id": id}})).await;
    }

    /// Publishes small events with the ids `e<number>`.
    pub async fn emit_many(&self, app: &str, numbers: std::ops::Range<usize>) {
        let events: Vec<Value> = numbers
            .map(|n| json!({"type": "user.created", "id": format!("e{n}"), "data": {"n": n}}))
            .collect();
        for batch in events.chunks(500) {
            self.post(&format!("/v1/apps/{app}/events/batch"), json!({"events": batch})).await.is(202);
        }
    }

    /// Every row of a list, following its cursors. `path` may have a query.
    pub async fn list(&self, path: &str, key: &str) -> Vec<Value> {
        self.list_in_pages_of(250, path, key).await
    }

    pub async fn list_in_pages_of(&self, limit: usize, path: &str, key: &str) -> Vec<Value> {
        let (mut rows, mut cursor, limit) = (Vec::new(), String::new(), limit.to_string());
        loop {
            let page = Reply::of(self.request("GET", path).query(&[("limit", &limit), ("cursor", &cursor)]))
                .await
                .is(200);
            rows.extend_from_slice(page[key].as_array().unwrap());
            let Some(next) = page["next_cursor"].as_str() else { return rows };
            cursor = next.to_owned();
        }
    }

    /// Waits until a list has `count` rows.
    pub async fn rows(&self, path: &str, key: &str, count: usize) -> Vec<Value> {
        let what = format!("{count} rows in {path}");
        eventually(&what, async || Some(self.list(path, key).await).filter(|rows| rows.len() == count)).await
    }

    /// Waits until the replay `job` is completed, and returns it.
    pub async fn completed(&self, job: &Value) -> Value {
        let path = format!("/v1/replays/{}", job["id"].as_str().unwrap());
        let finished =
            async || Some(self.get(&path).await.is(200)).filter(|job| job["status"] == "completed");
        eventually("the replay", finished).await
    }

    /// Waits until the webhook has `count` deliveries with `status`.
    pub async fn deliveries(&self, webhook: &Webhook, status: &str, count: usize) -> Vec<Value> {
        self.rows(&format!("{}/deliveries?status={status}", webhook.path), "deliveries", count).await
    }

    pub async fn set_paused(&self, webhook: &Webhook, paused: bool) {
        assert_eq!(self.patch(&webhook.path, json!({"paused": paused})).await.is(200)["paused"], paused);
    }

    /// Waits until exactly `count` deliveries are in the webhook's backlog, and returns its activity.
    pub async fn backlog(&self, webhook: &Webhook, count: usize) -> Value {
        let (path, found) = (format!("{}/activity", webhook.path), Mutex::new(Value::Null));
        let what =
            std::fmt::from_fn(|out| write!(out, "a backlog of {count}, and found {}", found.lock().unwrap()));
        eventually(what, async || {
            let activity = self.get(&path).await.is(200);
            *found.lock().unwrap() = activity["waiting"].clone();
            (activity["waiting"] == count).then_some(activity)
        })
        .await
    }

    /// The webhook's only delivery with `status`, with its attempts.
    pub async fn delivery(&self, webhook: &Webhook, status: &str) -> Value {
        let id = self.deliveries(webhook, status, 1).await[0]["id"].as_str().unwrap().to_owned();
        self.get(&format!("/v1/apps/{}/deliveries/{id}", webhook.json["app_id"].as_str().unwrap()))
            .await
            .is(200)
    }
}
