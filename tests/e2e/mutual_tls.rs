//! A webhook's own certificate and authority, against Python's `ssl`.

use hookladder_testkit::Node;

use crate::receivers::{certificate, openssl};
use crate::*;

/// An authority, a server's certificate, and the clients `ann` and `bob`, all from it; and a `stranger`.
async fn demanding_server(world: &World) -> (Node, String) {
    let issued = "-CA root.pem -CAkey root.key -addext basicConstraints=CA:FALSE";
    certificate(world, "root", "Root", "-days 100");
    certificate(world, "server", "localhost", &format!("{issued} -addext subjectAltName=DNS:localhost"));
    certificate(world, "ann", "ann", &format!("{issued} -days 10"));
    certificate(world, "stranger", "stranger", "");
    // The way that most guides give: an RSA key, and a certificate without extensions.
    openssl(world, "req -newkey rsa:2048 -nodes -keyout bob.key -out bob.csr -subj /CN=bob");
    openssl(world, "x509 -req -in bob.csr -CA root.pem -CAkey root.key -out bob.pem");
    let mut command = tools::python("tests/tools/mutual_tls_server.py");
    command.args(["server.pem", "server.key", "root.pem"].map(|name| world.folder.join(name)));
    start_server(command).await
}

fn pem(world: &World, name: &str) -> String {
    std::fs::read_to_string(world.folder.join(name)).unwrap()
}

fn identity(world: &World, name: &str) -> Value {
    let [certificate, key] = ["pem", "key"].map(|kind| pem(world, &format!("{name}.{kind}")));
    json!({"client_certificate": certificate, "client_key": key, "ca": pem(world, "root.pem")})
}

#[tokio::test]
async fn each_webhook_presents_its_own_certificate_and_trusts_its_own_authority() {
    let world = world();
    let ((_server, url), node) = (demanding_server(&world).await, world.start().await);
    let add =
        async |tls: Value| node.webhook("acme", json!({"url": url, "tls": tls, "retry_schedule": []})).await;
    let (ann, bob) = (add(identity(&world, "ann")).await, add(identity(&world, "bob")).await);
    let (anonymous, usual) = (add(json!({"ca": pem(&world, "root.pem")})).await, add(Value::Null).await);
    let stranger = add(identity(&world, "stranger")).await;
    for _ in 0..3 {
        assert_eq!(test_send(&node, &ann).await["response"], "ann");
        assert_eq!(test_send(&node, &bob).await["response"], "bob");
        for refused in [&anonymous, &stranger] {
            assert_eq!(test_send(&node, refused).await["status"], Value::Null);
        }
        assert!(text(&test_send(&node, &usual).await["error"]).contains("`tls.ca`"));
    }
    node.emit("acme", "one").await;
    assert_eq!(node.delivery(&ann, "succeeded").await["attempts"][0]["response"], "ann");

    let days_left = |field: &str| {
        (ann.json["tls"][field].as_i64().unwrap() - jiff::Timestamp::now().as_second() + 3600) / 86_400
    };
    assert_eq!([days_left("client_certificate_expires_at"), days_left("ca_expires_at")], [10, 100]);
    let all = [
        node.get(&ann.path).await.text,
        node.get("/v1/audit").await.text,
        world.redis_contents().await,
        node.log(),
    ];
    assert!(!all.concat().contains(pem(&world, "ann.key").lines().nth(1).unwrap()));

    // What was read can be sent back, and another identity counts at once.
    let customer = node.scoped("acme", &["write"]).await;
    customer.patch(&ann.path, json!({"tls": ann.json["tls"]})).await.is(200);
    assert_eq!(test_send(&node, &ann).await["response"], "ann");
    let files = ["bob.pem", "bob.key", "root.pem"].map(|name| world.folder.join(name).display().to_string());
    let flags = ["--client-certificate", &files[0], "--client-key", &files[1], "--ca", &files[2]];
    tools::run(
        client(&world, &customer, &[&["webhooks", "update", &ann.id, "--app", "acme"][..], &flags].concat()),
        "",
    )
    .await;
    assert_eq!(test_send(&node, &ann).await["response"], "bob");

    // A certificate follows a customer neither to a new token server nor to a new receiver.
    let oauth2 = json!({"token_url": "https://localhost:1/", "client_id": "id", "client_secret": "secret"});
    let with_oauth2 = customer.patch(&stranger.path, json!({"oauth2": oauth2})).await.is(200);
    assert_eq!(with_oauth2["dropped_credentials"], json!(["tls.client_certificate"]));

    let moved = customer
        .patch(&bob.path, json!({"url": "https://localhost:1/", "tls": bob.json["tls"]}))
        .await
        .is(200);
    assert_eq!(moved["dropped_credentials"], json!(["tls.client_certificate"]));
    assert!(moved["tls"]["client_certificate"].is_null() && moved["tls"]["ca"].is_string());

    let (certificate, key) = (pem(&world, "ann.pem"), pem(&world, "ann.key"));
    for (tls, cause) in [
        (
            json!({"client_certificate": certificate, "client_key": pem(&world, "stranger.key")}),
            "does not match",
        ),
        (json!({"client_certificate": certificate}), "`tls.client_key` is required"),
        (json!({"client_certificate": certificate, "client_key": "junk"}), "without a passphrase"),
        (
            json!({"client_certificate": format!("{certificate}{key}"), "client_key": key}),
            "holds a private key",
        ),
        (json!({"client_key": key}), "`tls.client_certificate` is required"),
        (json!({"ca": "junk"}), "`tls.ca` must be certificates"),
    ] {
        node.patch(&usual.path, json!({"tls": tls})).await.refuses(422, cause);
    }
}

#[tokio::test]
async fn the_config_file_takes_files_and_keeps_what_hookladder_generated() {
    let world = world();
    let (_server, url) = demanding_server(&world).await;
    world.write("body.j2", "{{ data }}");
    let world = world.with_config(&format!(
        "[[apps]]
        id = 'acme'
        [[apps.webhooks]]
        id = 'main'
        url = '{url}'
        secret = 'whsec_{}'
        also_sign = ['v2a']
        template = {{ file = 'body.j2' }}
        tls = {{ client_certificate = {{ file = 'ann.pem' }}, client_key = {{ file = 'ann.key' }}, ca = {{ file = 'root.pem' }} }}",
        "A".repeat(32)
    ));
    let (mut node, path) = (world.start().await, "/v1/apps/acme/webhooks/main");
    assert_eq!(node.post(&format!("{path}/test"), json!({})).await.is(200)["response"], "ann");
    let rotated = node.post(&format!("{path}/key-pair/rotate"), json!({})).await.is(200);
    node.restart().await;
    assert_eq!(node.get(path).await.is(200), rotated);
    let customer = node.scoped("acme", &["write"]).await;
    customer.post(&format!("{path}/key-pair/rotate"), json!({})).await.refuses(409, "config file");

    // An export brings the key pair to a new installation, which has generated another.
    let other = crate::world()
        .with("CONFIG", world.get("CONFIG"))
        .with("ENCRYPTION_KEY", world.get("ENCRYPTION_KEY"));
    let other_node = other.start_roles(&["api"]).await;
    other_node.post_raw("/v1/import", node.get("/v1/export").await.text).await.is(200);
    let imported = other_node.get(path).await.is(200);
    assert_eq!(
        [&imported["endpoint_id"], &imported["public_keys"]],
        [&rotated["endpoint_id"], &rotated["public_keys"]]
    );
}

#[tokio::test]
async fn a_client_key_and_a_key_pair_follow_a_new_encryption_key() {
    let mut world = world();
    let ((_server, url), mut node) = (demanding_server(&world).await, world.start_roles(&["api"]).await);
    let webhook =
        node.webhook("acme", json!({"url": url, "tls": identity(&world, "ann"), "also_sign": ["v2a"]})).await;
    let new_key = hookladder_model::keyring::Keyring::generate_key();
    for keys in [format!("{new_key},{}", world.get("ENCRYPTION_KEY")), new_key] {
        node.stop().await;
        world.set("ENCRYPTION_KEY", keys);
        node = world.start_roles(&["api"]).await;
        tools::run(client(&world, &node, &["reseal"]), "").await;
    }
    assert_eq!(test_send(&node, &webhook).await["response"], "ann");
    assert_eq!(node.get(&webhook.path).await.is(200)["public_keys"], webhook.json["public_keys"]);
}

#[tokio::test]
async fn pem_is_taken_as_people_paste_it_or_the_real_cause_is_named() {
    let world = world();
    let ((_server, url), node) = (demanding_server(&world).await, world.start_roles(&["api"]).await);
    for line_end in ["\\n", "\n    ", " ", "\\r\\n"] {
        let mut tls = identity(&world, "ann");
        for pem in tls.as_object_mut().unwrap().values_mut() {
            *pem = text(pem).replace('\n', line_end).into();
        }
        let webhook = node.webhook("acme", json!({"url": url, "tls": tls})).await;
        assert_eq!(test_send(&node, &webhook).await["response"], "ann", "{line_end:?}");
    }
    openssl(&world, "pkey -in ann.key -aes256 -passout pass:hush -out locked.key");
    let cut = pem(&world, "ann.key")[..100].to_owned();
    for (key, cause) in [
        (pem(&world, "locked.key"), "passphrase"),
        (pem(&world, "ann.pem"), "is a certificate"),
        (cut, "cut short"),
    ] {
        let tls = json!({"client_certificate": pem(&world, "ann.pem"), "client_key": key});
        node.post("/v1/apps/acme/webhooks", json!({"url": url, "tls": tls})).await.refuses(422, cause);
    }
}

#[tokio::test]
async fn a_server_that_asks_for_the_certificate_by_renegotiation_is_named() {
    let world = world();
    drop(demanding_server(&world).await);
    let mut command = tools::node("tests/tools/renegotiating_server.cjs");
    command.args(["server.pem", "server.key"].map(|name| world.folder.join(name)));
    let ((_server, url), node) = (start_server(command).await, world.start_roles(&["api"]).await);
    let result =
        test_send(&node, &node.webhook("acme", json!({"url": url, "tls": identity(&world, "ann")})).await)
            .await;
    assert!(text(&result["error"]).contains("renegotiation"), "{}", result["error"]);
}
