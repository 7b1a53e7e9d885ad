//! Staff sign in through OpenID Connect.

use std::collections::BTreeMap;

use hookladder_testkit::{Api, Node, Receiver, Reply, until};
use reqwest::Url;
use serde_json::json;

use crate::*;

struct Office {
    world: World,
    node: Node,
    provider: Node,
    issuer: String,
}

impl Office {
    async fn open(world: World) -> Self {
        let (provider, issuer) = start_server(tools::node("tests/tools/oidc_provider.cjs")).await;
        let mut world = world
            .with("OIDC_ISSUER", &issuer)
            .with("OIDC_CLIENT_ID", "hookladder")
            .with("OIDC_CLIENT_SECRET", "s3cr+t/&")
            .with("OIDC_ROLES", "support=observe+retry,ops=manage");
        world.environment.insert("NO_PROXY".into(), "127.0.0.1".into());
        Self { node: world.start().await, world, provider, issuer }
    }

    /// See `oidc_provider.cjs`.
    async fn set_up(&self, mut behaviour: Value) {
        behaviour["dashboard"] = format!("{}/ui/", self.node.url).into();
        Api::new(&self.issuer, "").post("/setup", behaviour).await.is(200);
    }

    /// Follows the provider's redirects as a browser would, and returns what the page then sends.
    async fn answer(&self) -> Value {
        let begun = self.node.with_token("").post("/v1/sign-in", json!({})).await.is(200);
        let browser = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .unwrap();
        let (mut url, mut cookies) = (Url::parse(text(&begun["url"])).unwrap(), Vec::<String>::new());
        while url.path() != "/ui/" {
            let response =
                browser.get(url.clone()).header("cookie", cookies.join("; ")).send().await.unwrap();
            let set = response.headers().get_all("set-cookie").iter();
            cookies.extend(set.map(|cookie| cookie.to_str().unwrap().split(';').next().unwrap().to_owned()));
            url = url.join(response.headers()["location"].to_str().unwrap()).unwrap();
        }
        let query = BTreeMap::from_iter(url.query_pairs());
        json!({"challenge": begun["challenge"], "code": query["code"], "state": query["state"]})
    }

    async fn finish(&self, answer: Value) -> Reply {
        self.node.with_token("").post("/v1/sessions", answer).await
    }

    async fn sign_in(&self, behaviour: Value) -> Reply {
        self.set_up(behaviour).await;
        self.finish(self.answer().await).await
    }

    async fn member_of(&self, groups: &[&str]) -> Api {
        self.node.with_token(text(&self.sign_in(json!({"groups": groups})).await.is(201)["token"]))
    }
}

#[tokio::test]
async fn support_signs_in_finds_an_order_and_sends_it_again_without_seeing_it() {
    let (office, receiver) = (Office::open(world().with_database().await).await, Receiver::answering(500));
    let node = &office.node;
    let webhook =
        node.webhook("acme", json!({"url": format!("{}marker", receiver.url), "retry_schedule": []})).await;
    node.publish("acme", json!({"type": "order.paid", "data": {"order_id": "NW-7", "note": "marker"}})).await;
    node.delivery(&webhook, "failed").await;
    receiver.answer(200);
    office.set_up(json!({"groups": ["support", "everyone"]})).await;
    let steps = json!([
        {"press": "Sign in with your work account"}, {"see": "ada@example.com"},
        {"fill": "Reference", "with": "nw-7"}, {"press": "Search"}, {"see": "Hidden"}, {"lacks": "Erase"}, {"follow": "order.paid"},
        {"see": "attributes and ordering key are hidden"}, {"lacks": "marker"}, {"lacks": "Erase"}, {"follow": "See 1 attempt"},
        {"see": "The receiver answered 500"}, {"see": "Requests and responses are hidden"}, {"lacks": "marker"},
        {"press": "Retry now"}, {"see": "Succeeded"}, {"follow": "127.0.0.1"}, {"see": "not change the webhook"}, {"lacks": "Edit"},
        {"press": "Sign out"}, {"see": "Sign in with your work account"},
    ]);
    browse(&json!(format!("{}/ui/#/find", node.url)), steps).await;

    assert!(receiver.nth(2).await.text().contains("marker"));
    let trail = node.rows("/v1/audit?actor=ada@example.com", "entries", 3).await;
    assert_eq!(
        Vec::from_iter(trail.iter().map(|it| text(&it["action"]))),
        ["session.ended", "delivery.retried", "session.started"]
    );
    assert_eq!(node.list("/v1/sessions", "sessions").await, [Value::Null; 0]);
    let planted = format!("{}/ui/?code=theirs&state=theirs", node.url);
    browse(&json!(planted), json!([{"see": "has not begun to sign in"}])).await;
}

#[tokio::test]
async fn only_a_fresh_token_that_the_provider_has_signed_for_this_sign_in_counts() {
    let office = Office::open(world()).await;
    for (claims, cause) in [
        (json!({"iss": "https://other.example"}), "InvalidIssuer"),
        (json!({"aud": "other"}), "InvalidAudience"),
        (json!({"aud": ["hookladder", "other"], "azp": "other"}), "another client"),
        (json!({"nonce": "other"}), "wrong nonce"),
        (json!({"nonce": null}), "wrong nonce"),
        (json!({"exp": 1_700_000_000}), "ExpiredSignature"),
        (json!({"sub": "other"}), "someone else"),
    ] {
        office.sign_in(json!({"groups": ["ops"], "claims": claims})).await.refuses(403, cause);
    }
    office.sign_in(json!({"groups": ["ops"], "key": "first"})).await.is(201);
    office.sign_in(json!({"groups": ["ops"], "key": "rotated"})).await.is(201);
    office
        .sign_in(json!({"groups": ["ops"], "key": "rotated", "signsWith": "first"}))
        .await
        .refuses(403, "InvalidSignature");
    office.sign_in(json!({"groups": [], "claims": {"groups": "ops"}})).await.is(201);

    office.set_up(json!({"groups": ["ops"]})).await;
    let (own, other) = (office.answer().await, office.answer().await);
    for (field, cause) in [("state", "not for the sign-in"), ("code", "invalid_grant")] {
        let mut mixed = own.clone();
        mixed[field] = other[field].clone();
        office.finish(mixed).await.refuses(403, cause);
    }
    office
        .finish(json!({"challenge": "", "code": own["code"], "state": own["state"]}))
        .await
        .refuses(403, "has not begun");
    office.finish(own.clone()).await.is(201);
    office.finish(own).await.refuses(403, "invalid_grant");
}

#[tokio::test]
async fn access_ends_with_the_group_the_role_the_session_or_its_time_and_the_admin_needs_no_provider() {
    let mut office = Office::open(world()).await;
    let other_node = office.world.start_roles(&["api"]).await;
    let manager = office.member_of(&["ops", "support"]).await;
    other_node.with_token(manager.token()).put("/v1/apps/acme", json!({})).await.is(201);
    manager.get("/v1/sessions").await.is(403);
    manager.post("/v1/apps/acme/tokens", json!({"scopes": ["read"]})).await.refuses(422, "at most 1d");
    let link =
        manager.post("/v1/apps/acme/tokens", json!({"scopes": ["read"], "expires_in": "1d"})).await.is(201);
    manager.with_token(text(&link["token"])).get("/v1/apps/acme").await.is(200);

    let demoted = office.member_of(&["support"]).await;
    demoted.put("/v1/apps/acme", json!({})).await.refuses(403, "your role lacks");
    until("the earlier session to end", async || manager.get("/v1/apps").await.status == 401).await;
    office.sign_in(json!({"groups": ["sales"]})).await.refuses(403, "in no group");
    until("that one to end too", async || demoted.get("/v1/apps").await.status == 401).await;

    let (first, second) = (office.member_of(&["support"]).await, office.member_of(&["support"]).await);
    let path =
        format!("/v1/sessions/{}", text(&office.node.rows("/v1/sessions", "sessions", 2).await[1]["id"]));
    second.delete(&path).await.is(403);
    other_node.delete(&path).await.is(204);
    assert_eq!([first.get("/v1/apps").await.status, second.get("/v1/apps").await.status], [401, 200]);

    office.world.set("OIDC_ROLES", "ops=manage");
    office.world.set("SESSION_LIFETIME", "2s");
    office.node = office.world.start().await;
    office.node.with_token(second.token()).get("/v1/apps").await.is(401);
    let brief = office.member_of(&["ops"]).await;
    until("the session to expire", async || brief.get("/v1/apps").await.status == 401).await;

    office.provider.kill();
    office
        .node
        .with_token("")
        .post("/v1/sign-in", json!({}))
        .await
        .refuses(503, "admin token and keys still work");
    office.node.get("/v1/apps").await.is(200);
}
