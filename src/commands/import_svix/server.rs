//! Calls a server that has Svix's routes. The importer has two: the one that it reads, and Hookladder.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures_util::{Stream, TryStreamExt, stream};
use hookladder_egress::describe;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use crate::client::{Client, Refusal};
use crate::output::cell;

/// How often one request is sent to a server that is busy or unwell, and the longest wait in between.
const MOST_TRIES: u32 = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub struct Server {
    /// What errors call it.
    pub name: &'static str,
    pub client: Client,
}

#[derive(Deserialize)]
struct Page {
    data: Vec<Value>,
    iterator: Option<String>,
    done: bool,
}

/// The reason in an error's body, where `detail` is text or a list of faults.
fn reason(status: StatusCode, body: &Value) -> String {
    match &body["detail"] {
        Value::Array(faults) => cell("", &faults.iter().map(|fault| fault["msg"].clone()).collect()),
        Value::Null => status.to_string(),
        detail => cell("", detail),
    }
}

impl Server {
    /// The answer's body, or null if it has none. After 429 or 5xx it tries again, which every request of ours allows.
    pub async fn call(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, String)],
        body: Option<&Value>,
    ) -> anyhow::Result<Value> {
        let mut tries = 0;
        loop {
            let mut request =
                self.client.request_from_root(method.clone(), &format!("/api/v1{path}")).query(query);
            if let Some(body) = body {
                request = request.json(body);
            }
            let unreachable = |error| anyhow!("cannot reach {}: {}", self.name, describe(error));
            let response = request.send().await.map_err(unreachable)?;
            let status = response.status();
            let asked_wait =
                response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
            let answer =
                serde_json::from_slice(&response.bytes().await.map_err(unreachable)?).unwrap_or_default();
            tries += 1;
            if status.is_success() {
                return Ok(answer);
            }
            if tries == MOST_TRIES || !(status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error()) {
                let detail =
                    format!("{} answered {}: {}", self.name, status.as_u16(), reason(status, &answer));
                return Err(
                    Refusal { status: status.as_u16(), detail, index: None, refused: Vec::new() }.into()
                );
            }
            let wait = asked_wait.map_or(Duration::from_millis(250) * 2u32.pow(tries), Duration::from_secs);
            tokio::time::sleep(wait.min(LONGEST_WAIT)).await;
        }
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.call(Method::GET, path, &[], None).await
    }

    /// Every row of a list. Each of `flags` is sent as a parameter that is true.
    pub fn list<'a>(
        &'a self,
        path: &'a str,
        flags: &'a [&'a str],
        page_size: u8,
    ) -> impl Stream<Item = anyhow::Result<Value>> + 'a {
        let read_page = move |(iterator, is_done): (Option<String>, bool)| async move {
            if is_done {
                return Ok(None);
            }
            let mut query = vec![("limit", page_size.to_string())];
            query.extend(flags.iter().map(|flag| (*flag, "true".into())));
            query.extend(iterator.clone().map(|iterator| ("iterator", iterator)));
            let page: Page = serde_json::from_value(self.call(Method::GET, path, &query, None).await?)
                .with_context(|| format!("{} did not answer with a list; check its URL", self.name))?;
            let moves_on = page.iterator.is_some() && page.iterator != iterator;
            ensure!(page.done || moves_on, "{} gave no way to the next page of {path}", self.name);
            Ok(Some((stream::iter(page.data.into_iter().map(anyhow::Ok)), (page.iterator, page.done))))
        };
        stream::try_unfold((None, false), read_page).try_flatten()
    }
}
