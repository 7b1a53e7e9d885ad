//! Customers' keys and roles, and the node's own identity.

use hookladder_testkit::{Answer, Receiver};

use super::*;

const OTHER_ACCOUNTS_ROLE: &str = "arn:aws:iam::111122223333:role/webhooks";

fn with_role(url: &str, role_arn: &str) -> Value {
    json!({"url": url, "destination": {"kind": "sqs", "region": REGION, "role_arn": role_arn}})
}

/// A world whose nodes have the access key of a new user. Returns that too.
async fn world_with_user(aws: &Aws) -> (World, Value) {
    let user = aws.steer("create_user", json!({"name": "sender"})).await;
    let world = world()
        .with("AWS_ACCESS_KEY_ID", text(&user["AccessKeyId"]))
        .with("AWS_SECRET_ACCESS_KEY", text(&user["SecretAccessKey"]))
        .with("AWS_STS_URL", &aws.server.url);
    (world, user)
}

impl Aws {
    /// A role that may do anything. Returns its ARN.
    async fn create_role(&self, name: &str, trust: &Value) -> String {
        let everything = json!({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]});
        let role = self
            .call(
                "iam",
                "create_role",
                json!({"RoleName": name, "AssumeRolePolicyDocument": trust.to_string()}),
            )
            .await;
        let policy = json!({"RoleName": name, "PolicyName": "own", "PolicyDocument": everything.to_string()});
        self.call("iam", "put_role_policy", policy).await;
        text(&role["Role"]["Arn"]).into()
    }
}

#[tokio::test]
async fn a_role_is_assumed_once_with_the_apps_external_id_and_is_of_no_use_to_another_app() {
    let aws = Aws::start().await;
    let ((world, user), queue) = (world_with_user(&aws).await, aws.create_queue("orders").await);
    let node = world.start().await;
    let app = node.app("acme").await;
    let trust = node.get("/v1/apps/acme/trust-policy").await.is(200)["policy"].take();
    assert_eq!(trust["Statement"][0]["Principal"]["AWS"], user["Arn"]);
    let role = aws.create_role("webhooks", &trust).await;
    let webhook = node.webhook("acme", with_role(&queue, &role)).await;
    node.emit_many("acme", 0..20).await;
    node.deliveries(&webhook, "succeeded", 20).await;
    assert_eq!(aws.read("queue", &queue, &webhook).await.len(), 20);
    let [assumed] = aws.requests("AssumeRole").await.try_into().unwrap();
    assert_eq!(assumed["form"]["ExternalId"], app["external_id"]);
    assert!(aws.requests("SendMessage").await.iter().all(|it| it["key"] != user["AccessKeyId"]));

    // STS is asked less and less often, and the deliveries wait meanwhile.
    let intruder = node.webhook("other", with_role(&queue, &role)).await;
    assert_fails_with(
        &test_send(&node, &intruder).await,
        "could not assume the role: STS answered 403 with AccessDenied",
    );
    node.emit_many("other", 0..50).await;
    hookladder_testkit::until("them to wait", async || {
        node.get(&format!("{}/activity", intruder.path)).await.json["waiting_for"] == "token_refused"
    })
    .await;
    assert!(aws.requests("AssumeRole").await.len() < 10);
    assert_eq!(aws.requests("SendMessage").await.len(), 20);
}

#[tokio::test]
async fn a_web_identity_leads_to_the_role_and_an_ended_session_is_replaced_and_never_shown() {
    let session = |number: usize| {
        let keys =
            format!("<AccessKeyId>ASIA{number}</AccessKeyId><SecretAccessKey>marker</SecretAccessKey>");
        format!(
            "<Response><Credentials>{keys}<SessionToken>token/{number}+marker=</SessionToken></Credentials></Response>"
        )
    };
    let sts = Receiver::with(move |_, number| Answer::from(200).body(session(number + 1)));
    let queue = Receiver::with(|request, number| match number {
        0 => Answer::from(400).body(r#"{"__type": "ExpiredTokenException"}"#),
        _ => Answer::from(200).body(json!({"MessageId": request.header("x-amz-security-token")}).to_string()),
    });
    let world =
        world().with("AWS_ROLE_ARN", "arn:aws:iam::999999999999:role/sender").with("AWS_STS_URL", &sts.url);
    let token_file = world.folder.join("token").display().to_string();
    let world = world.with("AWS_WEB_IDENTITY_TOKEN_FILE", token_file);
    let node = world.start().await;
    let url = format!("http://127.0.0.1:{}/111122223333/orders", queue.port);
    let webhook = node.webhook("acme", with_role(&url, OTHER_ACCOUNTS_ROLE)).await;
    assert_fails_with(&test_send(&node, &webhook).await, "the sender's own AWS identity does not work");
    node.printed("aws_web_identity_token_file").await;

    world.write("token", "\u{FEFF}jwt.marker\r\n");
    node.patch(&webhook.path, json!({"retry_schedule": vec!["1s"; 10]})).await.is(200);
    node.emit("acme", "one").await;
    let delivery = node.delivery(&webhook, "succeeded").await;
    let [own, first, second] = sts.requests().try_into().unwrap();
    assert!(own.text().contains("AssumeRoleWithWebIdentity&WebIdentityToken=jwt.marker&"), "{}", own.text());
    assert!([first, second].iter().all(|it| it.header("x-amz-security-token") == "token/1+marker="));
    let tokens =
        Vec::from_iter(queue.requests().iter().map(|it| it.header("x-amz-security-token").to_owned()));
    assert_eq!(tokens, ["token/2+marker=", "token/3+marker="]);
    assert!(!(delivery.to_string() + &world.redis_contents().await + &node.log()).contains("marker"));
}

#[tokio::test]
async fn the_nodes_own_identity_is_never_a_destinations_and_comes_only_from_the_settings() {
    let aws = Aws::start().await;
    let ((world, user), queue) = (world_with_user(&aws).await, aws.create_queue("orders").await);
    let (id, secret) = (text(&user["AccessKeyId"]), text(&user["SecretAccessKey"]));
    let trust = json!({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Principal": {"AWS": user["Arn"]}, "Action": "sts:AssumeRole"}]});
    let own_role = aws.create_role("sender", &trust).await;
    let config = format!(
        "[[apps]]\nid = 'fixed'\n[[apps.webhooks]]\nid = 'own'\nurl = '{queue}'\nsecret = 'whsec_{}'\n\
         destination = {{ kind = 'sqs', region = '{REGION}', access_key_id = '{id}', secret_access_key = {{ env = 'HOOKLADDER_AWS_SECRET_ACCESS_KEY' }} }}",
        "A".repeat(32)
    );
    let world = world.with("AWS_ROLE_ARN", &own_role).with_config(&config);
    let node = world.start().await;
    node.app("acme").await;
    let (tenant, path) = (node.scoped("acme", &["write"]).await, "/v1/apps/acme/webhooks");
    node.post(path, with_key("sqs", &queue, id, secret)).await.refuses(422, "the sender's own");
    node.post(path, with_role(&queue, &own_role.replace("role/sender", "role/x/SENDER")))
        .await
        .refuses(422, "the sender's own");
    tenant
        .post(path, with_role(&queue, &own_role.replace("sender", "deploy")))
        .await
        .refuses(422, "own AWS account");
    let of_admin = node.webhook("acme", with_role(&queue, &own_role.replace("sender", "deploy"))).await;
    tenant
        .patch(&of_admin.path, json!({"url": format!("{queue}-too")}))
        .await
        .refuses(422, "own AWS account");
    tenant.patch(&of_admin.path, json!({"url": queue, "description": "Mine"})).await.is(200);
    let none = json!({"url": queue, "destination": {"kind": "sqs", "region": REGION}});
    node.post(path, none).await.refuses(422, "`destination.access_key_id` is required");
    assert_fails_with(
        &node.post("/v1/apps/fixed/webhooks/own/test", json!({})).await.is(200),
        "the sender's own",
    );
    assert!(aws.requests("SendMessage").await.is_empty());

    // With a key and a role, the node assumes its own role first, and the customer's from there.
    let webhook = tenant.post(path, with_role(&queue, OTHER_ACCOUNTS_ROLE)).await.is(201);
    tenant.post(&format!("{path}/{}/test", text(&webhook["id"])), json!({})).await.is(200);
    let [own, customers] = aws.requests("AssumeRole").await.try_into().unwrap();
    assert_eq!(json!([own["form"]["RoleArn"], own["key"]]), json!([own_role, id]));
    assert!(customers["form"]["RoleArn"] == OTHER_ACCOUNTS_ROLE && customers["token"].is_string());

    let without_identity = crate::world();
    let mut command = without_identity.command(&["serve", "api"]);
    command.env("AWS_ACCESS_KEY_ID", id).env("AWS_SECRET_ACCESS_KEY", secret);
    let mut node = Node::spawn(command);
    node.ready().await;
    node.app("acme").await;
    node.post(path, with_role(&queue, OTHER_ACCOUNTS_ROLE)).await.refuses(422, "has no AWS identity");
    assert_eq!(node.get("/v1/apps/acme/trust-policy").await.is(200)["policy"], Value::Null);
    let check = without_identity.with("AWS_ROLE_ARN", own_role).command(&["config", "check"]);
    assert!(tools::failure(check, "").await.1.contains("an AWS identity is either"));
}

#[tokio::test]
async fn a_secret_is_write_only_and_credentials_do_not_follow_the_url_to_another_origin() {
    let stores = || Receiver::with(|_, _| Answer::from(200).header("etag", "\"1\""));
    let (world, [first, second]) = (world(), [stores(), stores()]);
    let node = world.start().await;
    let webhook = node.webhook("acme", with_key("s3", &first.url, "AKIA1", "hush-marker")).await;
    let tenant = node.scoped("acme", &["write"]).await;

    let mut read = tenant.get(&webhook.path).await.is(200);
    read["url"] = format!("{}/more", first.url).into();
    assert_eq!(
        tenant.patch(&webhook.path, read.clone()).await.is(200)["destination"]["access_key_id"],
        "AKIA1"
    );
    assert_eq!(test_send(&tenant, &webhook).await["success"], true);
    read["destination"]["access_key_id"] = "AKIA2".into();
    tenant
        .patch(&webhook.path, json!({"destination": read["destination"]}))
        .await
        .refuses(422, "secret_access_key");

    let moved = tenant.patch(&webhook.path, json!({"url": second.url})).await.is(200);
    assert_eq!(
        json!([moved["dropped_credentials"], moved["destination"]["access_key_id"]]),
        json!([["destination"], null])
    );
    assert_fails_with(&test_send(&tenant, &webhook).await, "enter them again");
    assert_eq!(second.count(), 0);
    let moved = tenant.patch(&webhook.path, with_key("s3", &first.url, "AKIA2", "new-marker")).await.is(200);
    assert_eq!(moved["dropped_credentials"], Value::Null);
    node.emit("acme", "one").await;
    let delivery = node.delivery(&webhook, "succeeded").await;

    let mut shown = format!("{} {moved} {delivery} {}", webhook.json, node.log());
    for path in [&*webhook.path, "/v1/audit", "/v1/export"] {
        shown += &node.get(path).await.text;
    }
    assert!(shown.contains("destination.secret_access_key"), "the audit trail says that it changed");
    assert!(!(shown + &world.redis_contents().await).contains("marker"));
}

#[tokio::test]
async fn an_external_id_cannot_be_chosen_outlasts_an_import_and_differs_for_a_new_app_with_the_id() {
    let world = world();
    let node = world.start().await;
    let external_id = node.app("acme").await["external_id"].take();
    node.patch("/v1/apps/acme", json!({"external_id": "mine"})).await.refuses(422, "read-only");
    node.post("/v1/apps", json!({"id": "other", "external_id": external_id}))
        .await
        .refuses(422, "external_id");
    let export = node.get("/v1/export").await.is(200);
    node.delete("/v1/apps/acme").await.is(204);
    assert_ne!(node.app("acme").await["external_id"], external_id);
    node.delete("/v1/apps/acme").await.is(204);
    let rebuilt = crate::world()
        .with("ENCRYPTION_KEY", world.get("ENCRYPTION_KEY"))
        .with_config("[[apps]]\nid = 'acme'");
    let mut with_file = rebuilt.start().await;
    with_file.post("/v1/import", export.clone()).await.is(200);
    with_file.stop().await;
    with_file.restart().await;
    assert_eq!(with_file.get("/v1/apps/acme").await.is(200)["external_id"], external_id);
    node.post("/v1/import", export).await.is(200);
    assert_eq!(node.get("/v1/apps/acme").await.is(200)["external_id"], external_id);
}

#[tokio::test]
async fn mistakes_are_named_and_the_address_guard_applies() {
    let (world, receiver) = (world().with("ALLOW_NETWORKS", ""), Receiver::answering(200));
    let node = world.start().await;
    node.app("acme").await;
    for (pointer, value, cause) in [
        ("/url", "https://127.0.0.1/1/orders", "not public"),
        ("/url", "https://sqs.example.com/orders", "must be a queue's URL"),
        ("/url", "https://sqs.example.com/1/orders?acl", "no credentials, ? or #"),
        ("/destination/kind", "sns", "destination.kind"),
        ("/destination/kind", "eventbridge", "destination.bus"),
        ("/destination/bus", "orders", "only for the kind eventbridge"),
        ("/destination/region", "EU (Ireland)", "a region's code"),
        ("/destination/access_key_id", "ASIA1", "temporary key"),
        ("/destination/secret_access_key", "two\nlines", "printable ASCII"),
    ] {
        let mut fields = with_key("sqs", "https://sqs.example.com/1/orders", "AKIA1", "hush");
        *fields.pointer_mut(pointer).unwrap() = value.into();
        node.post("/v1/apps/acme/webhooks", fields).await.refuses(422, cause);
    }
    let mut fields = with_key("s3", "https://s3.example.com/archive", "AKIA1", "hush");
    fields["headers"] = json!({"x-long": "x".repeat(1100)});
    node.post("/v1/apps/acme/webhooks", fields).await.refuses(422, "1 KiB with S3");
    let mut fields = with_key("eventbridge", "https://events.example.com", "AKIA1", "hush");
    fields["destination"]["bus"] = "event-bus/orders".into();
    node.post("/v1/apps/acme/webhooks", fields).await.refuses(422, "name or ARN");
    let by_name = with_key("s3", &format!("https://localhost:{}/archive", receiver.port), "AKIA1", "hush");
    node.webhook("acme", by_name).await;
    node.emit("acme", "one").await;
    assert_eq!(node.rows("/v1/dead-letters", "dead_letters", 1).await[0]["reason"], "blocked_address");
    assert_eq!(receiver.connections(), 0);
}
