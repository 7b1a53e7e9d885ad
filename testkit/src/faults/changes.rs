//! Changes webhooks and tokens all through the faults, and checks that no answered change is undone.

use std::time::Duration;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::ledger::MANAGED;
use crate::Api;

/// A fault that begins within this time of a change comes between that change and its check.
const STEP: Duration = Duration::from_millis(300);

/// Sends the request until it gets an answer other than 503. Returns that answer's status and body.
async fn insist(api: &Api, method: &str, path: &str, body: Option<Value>) -> (u16, Value) {
    loop {
        let request = api.request(method, path);
        let request = if let Some(body) = &body { request.json(body) } else { request };
        if let Ok(response) = request.send().await
            && let status = response.status().as_u16()
            && status != 503
            && let Ok(text) = response.text().await
        {
            return (status, serde_json::from_str(&text).unwrap_or_default());
        }
        tokio::time::sleep(STEP).await;
    }
}

/// Makes a change, and waits a step. A deletion whose first answer was lost gets 404.
async fn change(api: &Api, method: &str, path: &str, body: Option<Value>) -> Value {
    let (status, answer) = insist(api, method, path, body).await;
    assert!(status < 300 || (method, status) == ("DELETE", 404), "{method} {path}: {status} {answer}");
    tokio::time::sleep(STEP).await;
    answer
}

async fn expect(api: &Api, path: &str, expected: u16) -> Value {
    let (status, answer) = insist(api, "GET", path, None).await;
    assert_eq!(status, expected, "an answered change was undone: {path} is {answer}");
    answer
}

/// Creates, changes and deletes a webhook that gets events at `url`, and a token, again and again until `stop`.
/// Returns how many changes were answered.
pub async fn come_and_go(api: Api, url: String, stop: CancellationToken) -> usize {
    let (webhooks, tokens) = (format!("/v1/apps/{MANAGED}/webhooks"), format!("/v1/apps/{MANAGED}/tokens"));
    let path_of = |list: &str, created: &Value| format!("{list}/{}", created["id"].as_str().unwrap());
    let mut answered = 0;
    while !stop.is_cancelled() {
        let token = change(&api, "POST", &tokens, Some(json!({"scopes": ["read"]}))).await;
        let tenant = api.with_token(token["token"].as_str().unwrap());
        let webhook = path_of(&webhooks, &change(&api, "POST", &webhooks, Some(json!({"url": url}))).await);
        expect(&tenant, &webhook, 200).await;

        change(&api, "PATCH", &webhook, Some(json!({"description": "changed"}))).await;
        assert_eq!(expect(&tenant, &webhook, 200).await["description"], "changed");

        change(&api, "DELETE", &path_of(&tokens, &token), None).await;
        expect(&tenant, &webhook, 401).await;

        // A creation that was answered with 503 may have made a webhook too.
        let listed = expect(&api, &webhooks, 200).await;
        for passing in listed["webhooks"].as_array().unwrap().iter().filter(|it| it["url"] == url) {
            change(&api, "DELETE", &path_of(&webhooks, passing), None).await;
        }
        expect(&api, &webhook, 404).await;
        answered += 5;
    }
    answered
}

/// Pauses and resumes a webhook until `stop`, so that faults find its backlog filling, draining and empty.
/// Returns how many of those changes were answered.
pub async fn pause_and_resume(api: Api, webhook_path: String, stop: CancellationToken) -> usize {
    let (mut paused, mut answered) = (false, 0);
    while stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(2300))).await.is_some() {
        paused = !paused;
        let reply = api.request("PATCH", &webhook_path).json(&json!({"paused": paused})).send().await;
        answered += usize::from(reply.is_ok_and(|reply| reply.status() == 200));
    }
    answered
}
