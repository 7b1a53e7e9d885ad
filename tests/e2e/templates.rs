//! Templates and presets.

use hookladder_testkit::{Api, Receiver, Reply, until};

use crate::*;

async fn preview(api: &Api, template: &str) -> Reply {
    let event = json!({"type": "a.b", "data": {"run": true}});
    api.post("/v1/apps/acme/templates/preview", json!({"template": template, "event": event})).await
}

#[tokio::test]
async fn a_template_makes_the_signed_body_and_its_values_stay_values() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.put("/v1/event-types/user.created", json!({"redact": ["card"]})).await.is(201);
    let template = r#"{"text": {{ "Hi " ~ data.name }}, "all": {{ data }}, "rest": {{ [id, type, attributes.region, occurred_at, data.absent] }}}"#;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "template": template})).await;
    let name = r#"", "admin": true, "x": "{{ 1 }} 한글"#;
    let data = json!({"name": name, "big": 9_007_199_254_740_993_u64, "card": "4111"});
    let event = json!({"type": "user.created", "id": "one", "occurred_at": 0, "attributes": {"region": "eu"}, "data": data});
    node.publish("acme", event.clone()).await;

    let request = receiver.nth(1).await;
    let expected = json!({
        "text": format!("Hi {name}"), "all": {"name": name, "big": data["big"]},
        "rest": ["one", "user.created", "eu", "1970-01-01T00:00:00Z", null],
    });
    assert_eq!(request.json(), expected);
    assert!(standardwebhooks_accepts(&request, &webhook.secret).await);
    assert_eq!(node.delivery(&webhook, "succeeded").await["attempts"][0]["request"]["body"], request.text());
    let shown = node
        .post("/v1/apps/acme/templates/preview", json!({"template": template, "event": event}))
        .await
        .is(200);
    assert_eq!(shown["body"], request.text());

    node.patch(&webhook.path, json!({"template": "preset:slack"})).await.is(200);
    node.emit("acme", "two").await;
    assert_eq!(receiver.nth(2).await.json()["blocks"][1]["text"]["text"], "id: two");
    node.patch(&webhook.path, json!({"profile": "whisp3r"})).await.refuses(422, "client secret");
}

#[tokio::test]
async fn a_faulty_template_is_refused_when_it_is_saved() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let webhook = node.webhook("acme", json!({"url": "http://127.0.0.1:1/"})).await;
    for (template, cause) in [
        ("{\n{{ data. }}", "line 2: syntax error"),
        ("{{ payload.id }}", "uses `payload`"),
        ("{{ type | shout }}", "unknown filter"),
        ("{{ data.user.name | shout }}", "unknown filter"),
        ("{\n\"a\": 1\n\"text\": {{ type }}}", "line 3: its output is not JSON"),
        ("{% if data.x %}\n{{ data.x | shout }}{% endif %}", "line 2: unknown filter `shout`"),
        ("{% if data.x is loud %}1{% endif %}", "unknown test"),
        ("{{ data.name.toUpperCase() }}", "no method `toUpperCase`"),
        ("[1, {% if data.x %}2{% endif %}]", "whose data is empty"),
        ("{% include 'Cargo.toml' %}", "unknown statement"),
        ("{{ debug() }}", "uses `debug`"),
        ("preset:irc", "the presets are"),
        (&" 1".repeat(9000), "longer than 16 KiB"),
    ] {
        node.patch(&webhook.path, json!({"template": template})).await.refuses(422, cause);
        node.post("/v1/apps/acme/webhooks", json!({"url": "http://127.0.0.1:1/", "template": template}))
            .await
            .refuses(422, cause);
        preview(&node, template).await.refuses(422, cause);
    }
}

#[tokio::test]
async fn a_template_that_loops_explodes_or_crashes_is_stopped_and_the_next_one_runs() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let doubling = "{% set a = [a, a] %}{% set b = [b, b] %}".repeat(60);
    let nesting = format!("{{% set a = {}a{} %}}", "[".repeat(40), "]".repeat(40)).repeat(160);
    for body in [
        "{% for i in range(99999) %}{% for j in range(99999) %}{% endfor %}{% endfor %}",
        "{{ 'x' * 99999999 }}",
        "{{ ('x' * 1100000) | safe }}",
        "{% for i in [1] recursive %}{{ loop([1]) }}{% endfor %}",
        &format!("{{% set a = 1 %}}{{% set b = 1 %}}{doubling}{{{{ a == b }}}}"),
        &format!("{{% set a = 1 %}}{nesting}{{{{ a ~ '' }}}}x"),
    ] {
        preview(&node, &format!("{{% if data.run %}}{body}{{% endif %}}"))
            .await
            .refuses(422, "`template` is faulty");
        assert_eq!(preview(&node, "{{ type }}").await.is(200)["body"], r#""a.b""#);
    }
}

#[tokio::test]
async fn a_template_that_fails_on_an_event_makes_a_dead_letter_that_can_be_replayed() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    let fields = |pauses: bool| json!({"url": receiver.url, "template": "\n{{ data.user.name }}", "pause_on_failure": pauses});
    let (webhook, pausing) =
        (node.webhook("acme", fields(false)).await, node.webhook("acme", fields(true)).await);
    node.emit("acme", "one").await;
    assert_eq!(node.delivery(&webhook, "failed").await["reason"], "template_failed");
    let letter = node.rows("/v1/dead-letters?reason=template_failed", "dead_letters", 1).await.remove(0);
    assert!(text(&letter["error"]).starts_with("the template failed: line 2: undefined value"), "{letter}");
    until("the other to pause", async || node.get(&pausing.path).await.json["paused"] == true).await;
    node.post(&format!("{}/test", webhook.path), json!({})).await.refuses(422, "line 2");
    assert_eq!(receiver.count(), 0);

    node.patch(&webhook.path, json!({"template": "{{ data.id }}"})).await.is(200);
    node.post(&format!("/v1/dead-letters/{}/replay", text(&letter["id"])), json!({})).await.is(202);
    assert_eq!(receiver.nth(1).await.text(), r#""one""#);
}

#[tokio::test]
async fn a_customer_sets_up_a_template_credentials_and_the_challenge_in_the_portal() {
    let world = world();
    let node = world.start().await;
    let secret = format!("whsec_{}", "A".repeat(32));
    let listen =
        hookladder_testkit::Node::spawn(world.command(&["listen", "--port", "0", "--secret", &secret]));
    let log = listen.printed("Listening on").await;
    let url = log.split_whitespace().find(|word| word.starts_with("http"));
    let webhook = node.webhook("acme", json!({"url": url, "secret": secret})).await;
    crate::receivers::certificate(&world, "client", "client", "-days 10");
    let [certificate, key] =
        ["client.pem", "client.key"].map(|name| std::fs::read_to_string(world.folder.join(name)).unwrap());
    let portal =
        node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201)["portal_url"].take();
    let mut browser = tools::node("tests/tools/browser_receivers.cjs");
    browser.arg(json!({"portal": portal, "certificate": certificate, "key": key}).to_string());
    tools::run(browser, "").await;

    let saved = node.get(&webhook.path).await.is(200);
    assert_eq!(
        json!([saved["template"], saved["oauth2"]["client_auth"], saved["description"]]),
        json!(["[{{ data.id }}]", "body", "Kept"])
    );
    assert_eq!(text(&saved["tls"]["client_certificate"]).replace('\r', ""), certificate.trim());
    assert_eq!(saved["public_keys"].as_array().unwrap().len(), 2);
    listen.printed("challenge answered").await;
}

async fn render(api: &Api, template: &str, data: &str) -> Reply {
    let request =
        format!(r#"{{"template": {}, "event": {{"type": "a.b", "data": {data}}}}}"#, json!(template));
    api.post_raw("/v1/apps/acme/templates/preview", request).await
}

#[tokio::test]
async fn a_placeholder_inside_quotes_and_pythons_methods_work() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let data = r#"{"name": "\", \"x\\", "n": 7, "list": ["a"]}"#;
    for (template, expected) in [
        (r#"{"who": "{{ data.name }}"}"#, json!({"who": "\", \"x\\"})),
        (r#"["\"{{ type }}\" {{ data.n }} {{ data.list }}", {{ data.n }}]"#, json!([r#""a.b" 7 ["a"]"#, 7])),
        (r#""{{ type | safe }}""#, json!("a.b")),
        (r#"["{{ '","' | safe }}", "Paid{{ '!' if data.none }}"]"#, json!([",", "Paid"])),
        (r#"{% set t %}Hi {{ ",1," }}{% endset %}["{{ t }}"]"#, json!([r#"Hi ",1,""#])),
        ("{% if data.n %}{% set c = 1 %}{% else %}{% set c = 2 %}{% endif %}{{ c }}", json!(1)),
        ("{{ [type.upper(), data.get('none', 1)] }}", json!(["A.B", 1])),
    ] {
        let body = render(&node, template, data).await.is(200)["body"].take();
        assert_eq!(serde_json::from_str::<Value>(text(&body)).unwrap(), expected);
    }
    let refusal = render(&node, "\n{{ data.user.name }}", data).await.is(422)["detail"].take();
    assert!(
        ["this sample event", "line 2", "user.name"].iter().all(|part| text(&refusal).contains(part)),
        "{refusal}"
    );
}

#[tokio::test]
async fn long_numbers_keep_their_digits_in_a_template() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    node.app("acme").await;
    let huge = "1".repeat(50);
    let numbers = format!("[25000000000000000001,{huge}1,{huge}2,-0.12345678901234567890123,1e999,1.5]");
    let body =
        render(&node, r#"[{{ data }},"{{ data[1] }}",{{ data[3] < 0 }}]"#, &numbers).await.is(200)["body"]
            .take();
    assert_eq!(body, format!(r#"[{numbers},"{huge}1",true]"#));

    let neighbours =
        "[0.10000000000000001,0.09999999999999999,0.5,0.50000000000000000001,1.00000000000000000001]";
    let body =
        render(&node, "[{{ data }},{{ data[0] >= 0.1 }},{{ 1 }}]", neighbours).await.is(200)["body"].take();
    assert_eq!(body, format!("[{neighbours},true,1]"));
}
