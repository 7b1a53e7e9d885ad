//! The client commands.

use hookladder_testkit::{Answer, Api, Node, Receiver, until};
use serde_json::json;

use crate::*;

struct Shell<'a>(&'a World, &'a Api);

impl Shell<'_> {
    fn command(&self, line: &str) -> std::process::Command {
        client(self.0, self.1, &line.split(' ').collect::<Vec<_>>())
    }

    async fn run(&self, line: &str) -> String {
        tools::run(self.command(line), "").await
    }

    async fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).await).unwrap()
    }

    /// The first column of the only row, once there is one.
    async fn only_id(&self, line: &str) -> String {
        until(line, async || self.run(line).await.lines().count() == 1).await;
        self.run(line).await.split('\t').next().unwrap().into()
    }
}

#[tokio::test]
async fn a_failed_delivery_is_found_understood_and_sent_again() {
    let (world, receiver) = (world(), Receiver::with(|_, _| Answer::from(500).body("no \x1b[31mdatabase\n")));
    let node = world.start().await;
    let shell = Shell(&world, &node);
    assert!(shell.run("apps create acme").await.contains("client_secret\t"));
    let create = format!("webhooks create {} --app acme --retry-schedule none --rate-limit 5", receiver.url);
    let webhook = format!("{} --app acme", text(&shell.json(&create).await["id"]));
    assert_eq!(
        shell.run(r#"publish --app acme --type a --id one --data {"n":1.10}"#).await,
        "Published one to acme.\n"
    );

    let delivery = shell.only_id("deliveries list --app acme --status failed").await;
    let shown = shell.run(&format!("deliveries show {delivery} --app acme")).await;
    assert!(
        shown.contains(r#""data":{"n":1.10}"#) && shown.contains("database") && !shown.contains('\x1b'),
        "{shown}"
    );
    assert_eq!(tools::failure(shell.command(&format!("webhooks test {webhook}")), "").await.0, 1);
    let letter = shell.only_id("dead-letters list --reason retries_exhausted").await;
    assert_eq!(shell.json(&format!("dead-letters show {letter}")).await["event_id"], "one");
    shell.run(&format!("dead-letters replay {letter}")).await;
    assert_ne!(shell.only_id("dead-letters list").await, letter);

    receiver.answer(200);
    assert_eq!(
        shell.json(&format!("webhooks update {webhook} --rate-limit 0")).await["rate_limit"],
        Value::Null
    );
    let secret = shell.json(&format!("webhooks rotate-secret {webhook}")).await["secret"].take();
    assert_eq!(shell.json("dead-letters replay --all --app acme --since 1h").await["replayed"], 1);
    shell.only_id("deliveries list --app acme --status succeeded").await;
    shell.run(&format!("deliveries retry {delivery} --app acme")).await;
    assert!(receiver.nth(5).await.is_signed_with(text(&secret)));
    assert_eq!(shell.json(&format!("webhooks replay {webhook}")).await["replayed"], 0);

    assert!(tools::failure(shell.command("apps delete acme"), "y\n").await.1.contains("--yes"));
    shell.run(&format!("webhooks delete {webhook} --yes")).await;
    assert_eq!(shell.json("webhooks list --app acme").await, json!([]));
    shell.run("apps delete acme --yes").await;
    assert_eq!(shell.run("apps list").await, "");
}

#[tokio::test]
async fn exit_codes_tell_failures_apart() {
    let world = world();
    let mut node = world.start_roles(&["api"]).await;
    let shell = Shell(&world, &node);
    shell.run("apps create acme").await;
    let reader = shell.json("apps token acme --scopes read --expires-in 1h").await["token"].take();
    assert!(shell.run("completions bash").await.contains("dead-letters"));
    for (line, code, hint) in [
        ("apps show absent", 1, "no such app"),
        ("apps show ../dead-letters", 1, "not an id"),
        ("dead-letters replay", 2, "required"),
        ("apps list --token wrong", 4, "HOOKLADDER_TOKEN"),
        (&format!("apps list --token {}", text(&reader)), 4, "admin"),
    ] {
        let (exited, said) = tools::failure(shell.command(line), "").await;
        assert!(exited == code && said.contains(hint), "{line}: {exited} {said}");
    }
    node.stop().await;
    let (code, said) =
        tools::failure(client(&world, &node, &["publish", "--app", "acme", "--type", "a"]), "").await;
    assert!(code == 3 && said.contains("HOOKLADDER_URL"), "{said}");
}

#[tokio::test]
async fn files_are_published_however_they_were_saved_and_a_bad_line_is_named() {
    let (world, receiver) = (world().with("MAX_BATCH_EVENTS", 300), Receiver::answering(200));
    let node = world.start().await;
    node.webhook("acme", json!({"url": receiver.url, "events": ["user.*"]})).await;
    let publish = || client(&world, &node, &["publish", "--app", "acme"]);
    let lines = format!("\u{feff}{}\r\n\r\n{}\r\n", awkward_event("a"), awkward_event("b"));
    let utf16: Vec<u8> = lines.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let array = format!("[\n{},\n{}\n]", awkward_event("c"), awkward_event("d"));
    for input in [utf16, lines.into_bytes(), array.into_bytes()] {
        assert_eq!(tools::run(publish(), input).await, "Published 2 events to acme.\n");
    }
    receiver.gets(4).await.iter().for_each(|request| assert_carries_awkward_data(request.text()));

    let logged = async || node.get("/v1/apps/acme/events").await.is(200)["last_sequence"].take();
    let many = "{\"type\":\"bulk\",\"data\":1}\n".repeat(600);
    let (_, said) = tools::failure(publish(), format!("{many}{{\"type\":\"cut\n")).await;
    assert!(said.contains("nothing was published: line 601: malformed"), "{said}");
    node.put("/v1/event-types/strict", json!({"schema": false})).await.is(201);
    let (_, said) = tools::failure(publish(), format!("{many}{{\"type\":\"strict\",\"data\":1}}")).await;
    assert!(
        said.contains("first 500 of 601 events were published, all before the one on line 501: line 601:"),
        "{said}"
    );
    until("exactly those to be logged", async || logged().await == 504).await;
}

#[tokio::test]
async fn listen_forwards_an_apps_events_as_webhooks_that_verify() {
    let (world, handler) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.app("acme").await;
    let (tenant, url) = (node.scoped("acme", &["read", "stream"]).await, handler.url.replace("http://", ""));
    let listen = Node::spawn(client(
        &world,
        &tenant,
        &["listen", "--app", "acme", "--events", "user.*", "--forward-to", &url],
    ));
    let log = listen.printed("Forwarding").await;
    let secret = log.split_whitespace().find(|word| word.starts_with("whsec_")).unwrap();
    node.publish("acme", json!({"type": "order.paid", "data": 1})).await;
    node.post_raw("/v1/apps/acme/events", awkward_event("one")).await.is(202);
    let request = handler.nth(1).await;
    assert!(request.id() == "one" && standardwebhooks_accepts(&request, secret).await);
    assert_carries_awkward_data(request.text());
    listen.printed("user.created  200 OK").await;
}

#[tokio::test]
async fn support_finds_an_event_repeats_its_request_and_erases_it_with_a_key() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start().await;
    let admin = Shell(&world, &node);
    let key = admin.json("keys create Support --scopes manage,publish").await;
    let support = node.with_token(text(&key["token"]));
    let shell = Shell(&world, &support);
    shell.run("apps put acme --name Müller --metadata plan=pro").await;
    assert_eq!(shell.json("apps list müll").await[0]["metadata"], json!({"plan": "pro"}));
    let options =
        r#"--retry-schedule none --header x-key:hush --filters {"*":{"data.n":[7]}} --idempotency-key k"#;
    let create = format!("webhooks create {} --app acme {options}", receiver.url);
    let webhook = shell.json(&create).await;
    assert_eq!(shell.json(&create).await, webhook);
    assert_eq!(
        json!([webhook["header_names"], webhook["filters"]]),
        json!([["x-key"], {"*": {"data.n": [7]}}])
    );
    let webhook = format!("{} --app acme", text(&webhook["id"]));
    shell.run(&format!("webhooks update {webhook} --header none")).await;

    shell.run(r#"publish --app acme --type a --id left-out --data {"n":8.10}"#).await;
    shell.run(r#"publish --app acme --type a --id one --data {"n":7,"order":"it's$(10442)`a`\\"}"#).await;
    let delivery = shell.only_id("deliveries list --app acme --status failed").await;
    assert_eq!(shell.only_id("events list 10442 --app acme --type a --since 1h").await, "one");
    assert!(shell.run("events show one --app acme").await.contains(&format!("failed\t{delivery}")));
    assert!(shell.run("events show left-out --app acme").await.contains("not sent\t-\tfilter"));
    for line in ["events show left-out --app acme", "events list left --app acme --json"] {
        assert!(shell.run(line).await.contains(r#"{"n":8.10}"#));
    }
    assert!(
        tools::failure(shell.command("events erase typo --app acme --yes"), "")
            .await
            .1
            .contains("nothing was erased")
    );
    let sent = receiver.nth(1).await;
    let shown = shell.run(&format!("deliveries request {delivery} --app acme --attempt 1")).await;
    assert!(shown.contains(sent.text()) && shown.contains("HTTP 500"), "{shown}");
    run_in_shell(&shell.run(&format!("deliveries curl {delivery} --app acme")).await).await;
    let repeated = receiver.nth(2).await;
    assert_eq!((&repeated.headers, repeated.text()), (&sent.headers, sent.text()));

    receiver.answer(200);
    shell.run(&format!(r#"webhooks test {webhook} --type b --data {{"n":1.10}}"#)).await;
    assert!(receiver.nth(3).await.text().ends_with(r#""data":{"n":1.10}}"#));
    shell.run("events erase one --app acme --yes").await;
    assert!(shell.run("events list one --app acme").await.ends_with("(erased)\n"));
    let trail = shell.run("audit --app acme").await;
    assert!(
        trail.contains("key Support key_") && trail.contains("event.payload_erased\tacme\tone"),
        "{trail}"
    );
    assert_eq!(shell.run("stats --period hour").await.lines().count(), 60);
    assert!(shell.run("stats --failing").await.contains(&receiver.url));
    assert_eq!(tools::failure(shell.command("keys list"), "").await.0, 4);
    admin.run(&format!("keys revoke {} --yes", admin.only_id("keys list").await)).await;
    assert_eq!(tools::failure(shell.command("apps list"), "").await.0, 4);
}

#[tokio::test]
async fn config_check_reports_every_mistake_without_connecting() {
    let world =
        World::on(BINARY, "amqp://127.0.0.1:1", "redis://127.0.0.1:1").with_config("[[apps]]\nid = 'shop'");
    assert!(tools::run(world.command(&["config", "check"]), "").await.contains("apps 1, webhooks 0"));
    let logo = world.write("logo.txt", "no image");
    let world = world.with_config("brand_color = 'red;'\n[[apps]]\nid = 'a shop'").with("BRAND_LOGO", logo);
    let (code, errors) = tools::failure(world.command(&["config", "check"]), "").await;
    assert!(
        code == 2 && ["a colour such as", "no SVG", "apps[0]"].iter().all(|it| errors.contains(it)),
        "{errors}"
    );
}
