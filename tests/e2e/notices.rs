//! What operators and customers are told about webhooks.

use hookladder_testkit::tls::Authority;
use hookladder_testkit::{Answer, Node, Receiver, eventually, until};
use serde_json::json;

use crate::*;

fn events(receiver: &Receiver) -> Vec<(String, Value)> {
    let read = |event: Value| (text(&event["type"]).to_owned(), event["data"].clone());
    receiver.requests().iter().map(|request| read(request.json())).collect()
}

async fn mail_server(files: &[String]) -> (Node, String) {
    let mut command = tools::python("tests/tools/mail_server.py");
    command.args(files);
    start_server(command).await
}

/// Waits for `count` e-mails with this in their subject.
async fn mails(server: &Node, subject: &str, count: usize) -> Vec<Value> {
    eventually(subject, async || {
        let log = server.log();
        let all = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        Some(Vec::from_iter(all.filter(|mail| text(&mail["headers"]["subject"]).contains(subject))))
            .filter(|it| it.len() >= count)
    })
    .await
}

#[tokio::test]
async fn several_nodes_report_an_outage_once_and_its_end_once() {
    let (world, operator, receiver) =
        (world().with("FAILING_AFTER", "2s"), Receiver::answering(200), Receiver::answering(503));
    let (node, _other) = (world.start().await, world.start().await);
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    let flaky = Receiver::with(|_, earlier| if earlier == 0 { 500 } else { 200 }.into());
    node.webhook("acme", json!({"url": flaky.url, "retry_schedule": [0.2]})).await;
    node.webhook("_system", json!({"url": operator.url, "events": ["webhook.*"]})).await;
    node.emit_many("acme", 0..20).await;
    operator.gets(1).await;
    node.emit_many("acme", 20..40).await;
    receiver.gets(40).await;
    receiver.answer(200);
    node.emit("acme", "mended").await;
    until("the watches to end", async || world.keys("{_notices}:due").await.is_empty()).await;
    world.quiet().await;

    let [(first, failing), (second, recovered)] = &events(&operator)[..] else {
        panic!("{:?}", events(&operator))
    };
    assert_eq!([first, second], ["webhook.failing", "webhook.recovered"]);
    let since = &failing["failing_since"];
    assert_eq!(*recovered, json!({"app_id": "acme", "webhook_id": webhook.id, "failing_since": since}));
    assert_eq!(failing["error"], "the receiver answered 503");
    assert_eq!(world.keys("{_notices}:*").await, [""; 0]);
}

#[tokio::test]
async fn changes_to_webhooks_are_events_without_their_values_even_if_no_retrier_ran_then() {
    let (world, operator) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api", "dispatcher"]).await;
    node.webhook("acme", json!({"url": operator.url})).await;
    node.webhook("_system", json!({"url": operator.url})).await;
    let webhook = node.webhook("acme", json!({"url": format!("{}url-marker", operator.url)})).await;
    node.patch(&webhook.path, json!({"description": "New"})).await.is(200);
    node.patch(&webhook.path, json!({"description": "New"})).await.is(200);
    node.post(&format!("{}/secret/rotate", webhook.path), json!({})).await.is(200);
    node.delete(&webhook.path).await.is(204);
    let _retrier = world.start_roles(&["retrier"]).await;

    operator.gets(4).await;
    let mut logged = node.rows("/v1/apps/_system/events", "events", 4).await;
    logged.reverse();
    let types = Vec::from_iter(logged.iter().map(|event| text(&event["type"])));
    assert_eq!(types, ["webhook.created", "webhook.updated", "webhook.updated", "webhook.deleted"]);
    assert_eq!(
        logged[1]["data"],
        json!({"app_id": "acme", "webhook_id": webhook.id, "fields": ["description"]})
    );
    assert!(!json!(logged).to_string().contains("marker"));
}

#[tokio::test]
async fn contacts_are_mailed_over_starttls_with_names_as_text_and_without_payloads_or_secrets() {
    let authority = Authority::create();
    let (server, address) = mail_server(&["cert", "key"].map(|name| authority.file(name))).await;
    let world = world()
        .with("FAILING_AFTER", "1s")
        .with("SMTP_URL", format!("smtp://hooks:p%40ss@{address}"))
        .with("SERVICE_CA_FILE", authority.file("ca"))
        .with("MAIL_FROM", "Shop <hooks@shop.example>")
        .with("BRAND_NAME", "Shöp");
    let (node, operator) = (world.start().await, Receiver::answering(200));
    node.webhook("_system", json!({"url": operator.url})).await;
    let name = "<b>Acme</b>\r\nBcc: other@example.com\r\n.\r\n";
    node.put("/v1/apps/acme", json!({"name": name, "portal_page_url": "https://shop.example/hooks"}))
        .await
        .is(201);
    let token = node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201);
    let steps = json!([
        {"press": "Edit contacts"}, {"fill": "E-mail addresses", "with": "nobody"}, {"press": "Save"}, {"see": "not an address"},
        {"fill": "E-mail addresses", "with": "a@acme.example; b@acme.example, A@acme.example"}, {"press": "Save"},
        {"see": "goes to a@acme.example and b@acme.example when"},
    ]);
    browse(&token["portal_url"], steps).await;
    let receiver =
        Receiver::with(|_, _| Answer::from(302).header("location", "/moved-marker").body("response-marker"));
    let fields = json!({"url": format!("{}url-marker", receiver.url), "description": "text-marker", "retry_schedule": []});
    node.webhook("acme", fields).await;
    node.publish("acme", json!({"type": "a", "data": "payload-marker"})).await;

    let failing = mails(&server, "is failing", 2).await;
    assert_eq!(
        std::collections::BTreeSet::from_iter(failing.iter().map(|mail| mail["to"].to_string())).len(),
        2
    );
    let (headers, body) = (&failing[0]["headers"], text(&failing[0]["text"]));
    assert_eq!(headers["subject"], "Shöp: your webhook at 127.0.0.1 is failing");
    assert_eq!(
        json!([headers["from"], headers["bcc"], failing[0]["tls"]]),
        json!(["Shop <hooks@shop.example>", null, true])
    );
    assert!(text(&headers["content-type"]).starts_with("text/plain"));
    for part in
        ["Account: <b>Acme</b>  Bcc: other@example.com  .", "answered 302", "https://shop.example/hooks"]
    {
        assert!(body.contains(part), "{body}");
    }
    receiver.answer(200);
    node.emit("acme", "mended").await;
    mails(&server, "works again", 2).await;

    receiver.answer(410);
    node.webhook("acme", json!({"url": receiver.url, "pause_on_failure": true})).await;
    node.emit("acme", "last").await;
    mails(&server, "has been disabled", 2).await;
    mails(&server, "has been paused", 2).await;
    assert!(!server.log().contains("marker"));
    assert!(events(&operator).iter().all(|(event_type, _)| event_type != "notice.mail"));
    let delivered =
        node.rows("/v1/apps/_system/webhooks/mail/deliveries?status=succeeded", "deliveries", 8).await;
    assert_eq!(delivered.iter().filter(|delivery| delivery["attempt_count"] == 2).count(), 1);
}

#[tokio::test]
async fn a_customer_can_have_only_so_much_mail_sent() {
    let (server, address) = mail_server(&[]).await;
    let world = world().with("SMTP_URL", format!("smtp://{address}"));
    assert!(tools::failure(world.command(&["config", "check"]), "").await.1.contains("MAIL_FROM"));
    let (world, gone) = (world.with("MAIL_FROM", "hooks@shop.example"), Receiver::answering(410));
    let node = world.start().await;
    for _ in 0..12 {
        node.webhook("acme", json!({"url": gone.url})).await;
    }
    let customer = node.scoped("acme", &["write"]).await;
    let set = async |addresses: Value| {
        customer.put("/v1/apps/acme/contacts", json!({"contact_emails": addresses})).await
    };
    set((0..6).map(|number| format!("{number}@a.example")).collect()).await.refuses(422, "5 addresses");
    for bad in ["a@a.example\r\nRCPT TO:<b@b.example>", "a@a.example, b@b.example", "Buy now <a@a.example>"] {
        set(json!([bad])).await.refuses(422, "not an address");
    }
    set(json!(["a@a.example"])).await.is(200);
    node.patch("/v1/apps/_system", json!({"events": ["delivery.failed"]})).await.is(200);
    node.emit("acme", "one").await;
    gone.gets(12).await;
    world.quiet().await;
    assert_eq!(mails(&server, "has been disabled", 10).await.len(), 10);
}
