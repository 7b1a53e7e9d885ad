//! The routes of Svix's open server, judged by Svix's own SDKs where those can show it.

use futures_util::future::join_all;
use hookladder_testkit::{Api, Receiver, Reply, eventually, services};

use crate::access::{ANYONE, MANAGE, PUBLISH, READ, READ_ALL, RETRY, WRITE, single_scopes};
use crate::journal::settled;
use crate::*;

const APP: &str = "/api/v1/app/acme";

/// Creates the application `acme` if need be, and an endpoint in it. Returns the endpoint's path.
async fn endpoint(api: &Api, fields: Value) -> String {
    api.post("/api/v1/app?get_if_exists=true", json!({"name": "Acme", "uid": "acme"})).await;
    format!("{APP}/endpoint/{}", text(&api.post(&format!("{APP}/endpoint"), fields).await.is(201)["id"]))
}

async fn send(api: &Api, event_id: &str) -> Reply {
    api.post(&format!("{APP}/msg"), json!({"eventType": "a.b", "eventId": event_id, "payload": {"n": 1}}))
        .await
}

async fn svix_accepts(request: &Request, secret: &str) -> bool {
    let mut verifier = tools::python("tests/tools/official_verifier.py");
    verifier.args(["svix", secret]);
    accepts(verifier, request).await
}

#[tokio::test]
async fn the_python_sdk_works_in_every_operation() {
    let world = world();
    let node = world.start().await;
    let mut sdk = tools::python("tests/tools/svix_sdk.py");
    sdk.args([&node.url, node.key("backend", &["publish", "manage"]).await.token()]);
    assert_eq!(tools::run(sdk, "").await, "done\n");
}

#[tokio::test]
async fn the_npm_sdk_works_on_the_main_path() {
    let world = world();
    let node = world.start().await;
    let mut sdk = tools::node("tests/tools/svix_sdk.cjs");
    sdk.args([&node.url, node.token()]);
    assert_eq!(tools::run(sdk, "").await, "done\n");
}

#[tokio::test]
async fn a_message_can_be_read_and_is_unique_before_any_dispatcher_has_seen_it() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    endpoint(&node, json!({"url": receiver.url})).await;
    let race = async |number: usize| {
        let message = json!({"eventType": "a.b", "eventId": "order.1", "payload": {"n": number}});
        node.post(&format!("{APP}/msg"), message).await
    };
    let replies = join_all((0..8).map(race)).await;
    let (created, repeats): (Vec<_>, Vec<_>) = replies.into_iter().partition(|reply| reply.status == 202);
    assert!(
        created.len() == 1 && repeats.iter().all(|reply| reply.json["code"] == "conflict"),
        "{repeats:?}"
    );
    let (message, path) = (&created[0].json, format!("{APP}/msg/order.1"));
    assert_eq!(node.get(&path).await.is(200), *message);
    assert_eq!(node.get(&format!("{APP}/msg/")).await.is(200)["data"], json!([message]));
    assert_eq!(node.get(&format!("{path}/endpoint")).await.is(200)["data"], json!([]));
    node.delete(&format!("{APP}/msg/unheard-of/content")).await.is(404);
    send(&node, "erased").await.is(202);
    node.delete(&format!("{APP}/msg/erased/content")).await.is(204);
    assert_eq!(node.get(&format!("{APP}/msg/erased")).await.json["payload"].get("n"), None);

    let _workers = world.start_roles(&["dispatcher", "retrier"]).await;
    let request = receiver.nth(1).await;
    assert_eq!((request.header("svix-id"), &request.json()), (text(&message["id"]), &message["payload"]));
    world.quiet().await;
    assert_eq!(receiver.count(), 1);
    assert_eq!(node.get(&path).await.is(200), *message);
    send(&node, "order.1").await.is(409);
}

#[tokio::test]
async fn first_messages_that_race_create_one_application() {
    let world = world();
    let (first, second) = (world.start().await, world.start_roles(&["api"]).await);
    let message = json!({"eventType": "a.b", "payload": {}, "application": {"name": "Acme", "uid": "acme"}});
    let path = format!("{APP}/msg");
    first.key("backend", &["publish"]).await.post(&path, message.clone()).await.is(403);
    for reply in
        join_all([&first, &second].repeat(4).into_iter().map(|node| node.post(&path, message.clone()))).await
    {
        reply.is(202);
    }
    let apps = first.list("/v1/apps", "apps").await;
    assert_eq!(Vec::from_iter(apps.iter().map(|app| &app["alias"])), ["acme"]);
    first.rows(&format!("/v1/apps/{}/events", text(&apps[0]["id"])), "events", 8).await;
}

#[tokio::test]
async fn what_one_api_makes_works_in_the_other() {
    let (world, ours, theirs) = (world(), Receiver::answering(200), Receiver::answering(200));
    let node = world.start().await;
    node.post("/v1/apps", json!({"id": "a1", "alias": "acme"})).await.is(201);
    let webhook = node.webhook("a1", json!({"url": ours.url, "alias": "ours", "channels": ["eu"]})).await;
    let path = endpoint(&node, json!({"url": theirs.url, "uid": "theirs"})).await;
    assert_eq!(node.get(&format!("{APP}/endpoint/ours")).await.is(200)["channels"], json!(["eu"]));
    let listed = node.list("/v1/apps/a1/webhooks", "webhooks").await;
    assert!(listed.iter().any(|it| it["alias"] == "theirs" && it["profile"] == "svix"), "{listed:?}");

    let event = format!(r#"{{"type":"a.b","id":"one","channels":["eu"],"data":{AWKWARD_DATA}}}"#);
    world.amqp().await.publish("a1", event).await;
    assert_carries_awkward_data(ours.nth(1).await.text());
    let secret = node.get(&format!("{path}/secret")).await.is(200)["key"].take();
    let request = theirs.nth(1).await;
    assert_eq!(request.text(), AWKWARD_DATA);
    assert!(svix_accepts(&request, text(&secret)).await && !svix_accepts(&request, &webhook.secret).await);
    assert!(node.get(&format!("{APP}/msg/one")).await.text.contains(AWKWARD_DATA));

    let id = send(&node, "two").await.is(202)["id"].take();
    theirs.gets(2).await;
    let outcomes = node.get(&format!("/v1/apps/a1/events/{}/deliveries", text(&id))).await.is(200);
    assert!(outcomes.to_string().contains(r#""filter""#), "{outcomes}");
    assert_eq!(ours.count(), 1);

    // Only an endpoint that these routes made shows its secret, and each reading is audited.
    node.get(&format!("{APP}/endpoint/ours/secret")).await.is(403);
    let audit = node.list("/v1/audit", "entries").await;
    assert_eq!(audit.iter().filter(|entry| entry["action"] == "webhook.secret_read").count(), 1);
    assert!(!json!([audit, listed]).to_string().contains(&text(&secret)[6..]));
    assert!(!world.redis_contents().await.contains(&text(&secret)[6..]));
}

#[tokio::test]
async fn a_setting_chooses_the_webhook_prefix() {
    let (world, receiver) = (world().with("SVIX_PROFILE", "svix-webhook"), Receiver::answering(200));
    let node = world.start().await;
    let path = endpoint(&node, json!({"url": receiver.url})).await;
    let id = send(&node, "one").await.is(202)["id"].take();
    let (request, secret) = (receiver.nth(1).await, node.get(&format!("{path}/secret")).await.is(200));
    assert_eq!((request.header("webhook-id"), request.text()), (text(&id), r#"{"n":1}"#));
    assert!(request.headers.get("svix-id").is_none() && svix_accepts(&request, text(&secret["key"])).await);
}

#[tokio::test]
async fn uids_and_secrets_outlast_the_loss_of_redis() {
    let (mut redis, receiver) = (services::redis(), Receiver::answering(200));
    let world = world().with_redis(&redis.url);
    let node = world.start().await;
    endpoint(&node, json!({"url": receiver.url, "uid": "main"})).await;
    let path = format!("{APP}/endpoint/main/secret");
    let secret = node.get(&path).await.is(200);
    services::restart_empty(&mut redis);
    assert_eq!(settled(&node, &path).await.is(200), secret);
    let create = async || {
        Some(node.post("/api/v1/app", json!({"name": "Other", "uid": "acme"})).await)
            .filter(|it| it.status != 503)
    };
    eventually("an answer", create).await.is(409);
}

#[tokio::test]
async fn errors_are_json_in_svixs_shape_and_name_our_equivalents() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let path = endpoint(&node, json!({"url": "http://127.0.0.1:9/"})).await;
    let messages = format!("{APP}/msg");
    for (body, field) in [
        (json!({"eventType": "a.b", "payload": [1]}), "payload"),
        (json!({"eventType": "a..b", "payload": {}}), "eventType"),
        (json!({"eventType": "a.b", "payload": {}, "eventId": "a b"}), "eventId"),
        (json!({"eventType": "a.b", "payload": {}, "channels": vec!["eu"; 11]}), "channels"),
        (json!({"eventType": "a.b", "payload": {}, "deliverAt": "2030-01-01T00:00:00Z"}), "deliverAt"),
    ] {
        assert_eq!(node.post(&messages, body).await.is(422)["detail"][0]["loc"], json!(["body", field]));
    }
    assert!(node.post_raw(&messages, "{").await.is(422)["detail"][0]["msg"].is_string());
    let key =
        node.post(&format!("{path}/secret/rotate"), json!({"key": format!("whsk_{}", "A".repeat(88))})).await;
    assert!(text(&key.is(422)["detail"][0]["msg"]).contains("Ed25519"));
    for (route, hint) in [
        (format!("{APP}/poller/p"), "/events?after="),
        ("/api/v1/operational-webhook/endpoint".into(), "_system"),
        ("/api/v1/ingest/source".into(), "nothing in their place"),
        ("/api/v1/nonsense".into(), "no such route"),
    ] {
        let error = node.get(&route).await.is(404);
        assert!(error["code"] == "not_found" && text(&error["detail"]).contains(hint), "{error}");
    }
    assert_eq!(node.with_token("").request("HEAD", "/api/v1/health").send().await.unwrap().status(), 204);
    node.with_token("").get("/api/v1/health/ping").await.is(204);
}

#[tokio::test]
async fn every_route_needs_the_usual_rights() {
    // `A` is the application, `E` an endpoint and `M` a message. Those that destroy something come last.
    let routes = [
        ("GET /app", READ_ALL),
        ("GET /event-type; GET /event-type/a.b", ANYONE),
        (
            "GET A; GET A/endpoint; GET E; GET E/headers; GET E/stats; GET E/msg; GET A/msg; GET M; GET M/endpoint",
            READ,
        ),
        (
            "GET M/attempt; GET M/attempt/{attempt}; GET M/endpoint/main/attempt; GET A/attempt/endpoint/main; GET A/attempt/msg/one",
            READ,
        ),
        ("POST A/msg", PUBLISH),
        (
            "POST A/endpoint; PUT E; PATCH E; PUT E/headers; PATCH E/headers; GET E/secret; POST E/secret/rotate",
            WRITE,
        ),
        ("POST E/recover; POST M/endpoint/main/resend", RETRY),
        ("POST E/send-example; DELETE A/endpoint/spare", WRITE),
        ("POST /app; PUT A; PATCH A; POST /event-type; PUT /event-type/a.b; PATCH /event-type/a.b", MANAGE),
        ("POST /auth/app-portal-access/acme; POST /auth/dashboard-access/acme", MANAGE),
        ("DELETE M/attempt/{attempt}/content; DELETE M/content; DELETE /event-type/a.b; DELETE A", MANAGE),
    ];
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.post("/v1/apps", json!({"id": "acme"})).await.is(201);
    node.put("/v1/event-types/a.b", json!({})).await.is(201);
    endpoint(&node, json!({"url": receiver.url, "uid": "main"})).await;
    send(&node, "one").await.is(202);
    let attempts = format!("{APP}/attempt/msg/one");
    let attempt =
        eventually("an attempt", async || node.get(&attempts).await.json["data"].get(0).cloned()).await;
    node.app("other").await;
    let foreign = node.scoped("other", &["read", "write", "publish", "stream"]).await;
    let mut callers = single_scopes(&node).await;

    for (route, allowed) in
        routes.iter().flat_map(|(routes, allowed)| routes.split("; ").map(move |route| (route, allowed)))
    {
        let (method, path) = route.split_once(' ').unwrap();
        let path = match path.split_at(1) {
            ("A", rest) => format!("{APP}{rest}"),
            ("E", rest) => format!("{APP}/endpoint/main{rest}"),
            ("M", rest) => format!("{APP}/msg/one{}", rest.replace("{attempt}", text(&attempt["id"]))),
            _ => format!("/api/v1{path}"),
        };
        let call = async |api: &Api| Reply::of(api.request(method, &path).json(&json!({}))).await.status;
        assert_eq!(call(&node.with_token("")).await, 401, "{route}");
        let for_another_app = if path.contains("acme") {
            404
        } else if *allowed == ANYONE {
            200
        } else {
            403
        };
        assert_eq!(call(&foreign).await, for_another_app, "{route}");
        callers.sort_by_key(|(scope, _)| allowed.contains(&scope.as_str()));
        for (scope, api) in &callers {
            if path.ends_with("spare") {
                node.put(&path, json!({"url": receiver.url})).await;
            }
            let status = call(api).await;
            if allowed.contains(&scope.as_str()) {
                assert!(![401, 403, 404].contains(&status) && status < 500, "{route} with {scope}: {status}");
            } else {
                assert_eq!(status, 403, "{route} with {scope}");
            }
        }
    }
}

#[tokio::test]
async fn an_import_takes_no_alias_from_another_app() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.post("/v1/apps", json!({"id": "first", "alias": "acme"})).await.is(201);
    let export = json!({"v": 1, "apps": node.get("/v1/export").await.is(200)["apps"]});
    node.delete("/v1/apps/first").await.is(204);
    node.post("/v1/apps", json!({"id": "second", "alias": "acme"})).await.is(201);
    node.post("/v1/import", export).await.refuses(422, "alias");
    assert_eq!(node.get(APP).await.is(200)["id"], "second");
}

#[tokio::test]
async fn a_payload_is_expunged_after_its_message_has_left_the_log() {
    let (world, receiver) = (world().with("LOG_ENTRIES", 1), Receiver::answering(200));
    let node = world.start().await;
    let path = endpoint(&node, json!({"url": receiver.url})).await;
    let id = send(&node, "msg_mine").await.is(202)["id"].take();
    for (count, event_id) in [(1, "later"), (2, "last")] {
        hookladder_testkit::until("a delivery", async || {
            node.get(&format!("{path}/stats")).await.json["success"] == count
        })
        .await;
        send(&node, event_id).await.is(202);
    }
    node.get(&format!("{APP}/msg/msg_mine")).await.is(404);
    node.delete(&format!("{APP}/msg/msg_mine/content")).await.is(204);
    let entry = &node.list("/v1/audit", "entries").await[0];
    assert_eq!((text(&entry["action"]), &entry["target"]), ("event.payload_erased", &id));
}
