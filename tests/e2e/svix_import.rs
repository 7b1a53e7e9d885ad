//! `hookladder import svix`, with a second Hookladder in the place of Svix.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Json;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use futures_util::future::join_all;
use hookladder_testkit::{Api, Receiver, listen};

use crate::*;

/// Stands before `source`, and adds what only Svix does: it limits the rate, and has a type whose name we refuse, an
/// Ed25519 key, OAuth and a transformation. It refuses the first request for the apps, and fails if the next comes too soon.
fn as_svix(source: Api) -> String {
    let (listener, refused_at) = (listen(), Arc::new(Mutex::new(HashMap::new())));
    let url = format!("http://{}", listener.local_addr().unwrap());
    let answer = move |uri: Uri, headers: HeaderMap| async move {
        if uri.path() == "/api/v1/app" {
            match refused_at.lock().unwrap().insert(uri.to_string(), Instant::now()) {
                None => return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response(),
                Some(at) if at.elapsed() < Duration::from_secs(1) => {
                    return StatusCode::IM_A_TEAPOT.into_response();
                }
                Some(_) => {}
            }
        }
        let token = headers["authorization"].to_str().unwrap().trim_start_matches("Bearer ");
        let mut reply = source.with_token(token).get(&uri.to_string()).await;
        if uri.path().ends_with("ep_signed/secret") {
            reply.json["key"] = format!("whsk_{}", "A".repeat(88)).into();
        } else if uri.path().ends_with("ep_reshaped/transformation") {
            (reply.status, reply.json) = (200, json!({"enabled": true, "code": ""}));
        } else if uri.path().ends_with("ep_reshaped/oauth") {
            (reply.status, reply.json) =
                (200, json!({"tokenUrl": "https://example.com/token", "clientId": "a"}));
        } else if uri.path() == "/api/v1/event-type" && reply.json["done"] == true {
            reply.json["data"].as_array_mut().unwrap().push(json!({"name": "odd..name", "description": ""}));
        }
        (StatusCode::from_u16(reply.status).unwrap(), Json(reply.json)).into_response()
    };
    tokio::spawn(async move { axum::serve(listener, axum::Router::new().fallback(answer)).await });
    url
}

/// All that Svix's routes show of the types, and of the applications with their endpoints, less times.
async fn contents(api: &Api) -> Vec<Value> {
    let list = async |path: &str| {
        let mut rows = api.get(&format!("/api/v1{path}")).await.is(200)["data"].as_array().unwrap().clone();
        rows.iter_mut().for_each(|row| (row["createdAt"], row["updatedAt"]) = (Value::Null, Value::Null));
        rows.sort_by_key(|row| row["id"].to_string());
        rows
    };
    let mut all = list("/event-type?include_archived=true&with_content=true").await;
    for app in list("/app").await.into_iter().filter(|app| app["id"] != "app_special") {
        let path = format!("/app/{}/endpoint", text(&app["id"]));
        for endpoint in list(&path).await {
            for part in ["secret", "headers"] {
                all.push(api.get(&format!("/api/v1{path}/{}/{part}", text(&endpoint["id"]))).await.is(200));
            }
            all.push(endpoint);
        }
        all.push(app);
    }
    all
}

async fn seed(source: &Api, url: &str) {
    for number in 0..5 {
        let event_type =
            json!({"description": "A type", "archived": number == 4, "schemas": {"1": {"type": "object"}}});
        source.put(&format!("/api/v1/event-type/type.n{number}"), event_type).await.is(201);
    }
    let seed_app = async |number: usize| {
        let app = json!({"name": "Shop", "uid": format!("shop.{number}"), "metadata": {"plan": "gold"}});
        source.post("/api/v1/app", app).await.is(201);
        for index in 0..3 {
            let endpoint = json!({
                "url": url, "uid": format!("e{index}"), "eventTypes": ["type.n0", "type.n4"], "disabled": index > 0,
                "channels": ["eu"], "headers": {"X-Shop": "1"}, "throttleRate": 7,
            });
            source.post(&format!("/api/v1/app/shop.{number}/endpoint"), endpoint).await.is(201);
        }
    };
    join_all((0..5).map(seed_app)).await;
    source.put("/api/v1/app/app_special", json!({"name": "Special"})).await.is(201);
    for (id, headers) in
        [("signed", json!({})), ("reshaped", json!({})), ("masked", json!({"Authorization": "a"}))]
    {
        source
            .put(
                &format!("/api/v1/app/app_special/endpoint/ep_{id}"),
                json!({"url": url, "headers": headers}),
            )
            .await
            .is(201);
    }
}

#[tokio::test]
async fn everything_is_copied_or_listed_and_a_second_run_is_safe() {
    let (old_world, world, receiver) = (world(), world(), Receiver::answering(200));
    let (source, node) = (old_world.start_roles(&["api"]).await, world.start().await);
    seed(&source, &receiver.url).await;
    let import = async |token: &str, flags: &[&str]| {
        let mut command = client(
            &world,
            &node,
            &["import", "svix", "--page-size", "2", "--from", &as_svix(source.clone())],
        );
        command.args(flags).env("SVIX_AUTH_TOKEN", token);
        let output = tools::output(command, "").await;
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let (code, said) = import("wrong", &[]).await;
    assert!(code == 4 && said.contains("Svix answered 401"), "{said}");

    for (flags, verb, rows) in [(&["--dry-run"][..], "Would copy", 0), (&[], "Copied", 55)] {
        let (code, said) = import(source.token(), flags).await;
        for line in [
            &format!("{verb} 5 event types, 6 apps and 18 endpoints."),
            "event-type/odd..name: left out",
            "ep_signed: disabled until you enable it: it signs with an Ed25519 key",
            "ep_masked: disabled until you enable it: Svix masks these headers, so set them again: Authorization",
            "ep_reshaped: disabled until you enable it: its transformation",
            "ep_reshaped: disabled until you enable it: it uses OAuth",
            "which endpoints have client certificates",
        ] {
            assert!(code == 1 && said.contains(line), "{line}: {said}");
        }
        assert_eq!(contents(&node).await.len(), rows);
    }
    assert_eq!(contents(&node).await, contents(&source).await);

    // Someone mends an endpoint here, and someone else changes one at Svix.
    let (masked, changed) = ("/api/v1/app/app_special/endpoint/ep_masked", "/api/v1/app/shop.0/endpoint/e0");
    node.put(&format!("{masked}/headers"), json!({"headers": {"Authorization": "a"}})).await.is(204);
    node.patch(masked, json!({"disabled": false})).await.is(200);
    let secret = source.post(&format!("{changed}/secret/rotate"), json!({})).await.is(200)["key"].take();
    assert!(import(source.token(), &[]).await.1.contains("ep_masked: stays enabled"));
    assert_eq!(contents(&node).await, contents(&source).await);

    let message = json!({"eventType": "type.n0", "payload": {}, "channels": ["eu"]});
    node.post("/api/v1/app/shop.0/msg", message.clone()).await.is(202);
    let mut verifier = tools::python("tests/tools/official_verifier.py");
    verifier.args(["svix", text(&secret)]);
    assert!(accepts(verifier, &receiver.nth(1).await).await);
    node.post("/api/v1/app/app_special/msg", message).await.is(202);
    assert_eq!(receiver.nth(2).await.header("authorization"), "a");
    world.quiet().await;
    assert_eq!(receiver.count(), 2);
}
