//! Receivers as they really are: odd names, dead addresses, untidy answers and home-made certificates.

use std::net::Ipv4Addr;
use std::process::Command;

use hookladder_testkit::dns::{Dns, Host};
use hookladder_testkit::services::free_port;
use hookladder_testkit::{Answer, Node, Receiver, listen, until};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::*;

/// The result of a test event to a new webhook with `fields`.
async fn test_event(node: &Node, fields: Value) -> Value {
    let webhook = node.webhook("acme", fields).await;
    node.post(&format!("{}/test", webhook.path), json!({})).await.is(200)
}

/// A server that reads a request's head, and its body if it `reads_body`, writes `response` and closes.
fn raw_server(response: String, reads_body: bool) -> String {
    let listener = listen();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut stream, mut length, mut line) = (BufReader::new(stream), 0, String::new());
            while stream.read_line(&mut line).await.unwrap() > "\r\n".len() {
                if let Some(value) = std::mem::take(&mut line).to_lowercase().strip_prefix("content-length:")
                {
                    length = value.trim().parse().unwrap();
                }
            }
            if reads_body {
                stream.read_exact(&mut vec![0; length]).await.unwrap();
            }
            stream.write_all(response.as_bytes()).await.unwrap();
        }
    });
    url
}

fn host(name: &'static str, addresses: &[[u8; 4]], answers_aaaa: bool) -> Host {
    Host { name, addresses: addresses.iter().copied().map(Ipv4Addr::from).collect(), answers_aaaa }
}

#[tokio::test]
async fn names_with_underscores_and_with_no_answer_for_ipv6_are_reached_with_and_without_a_proxy() {
    let hosts = [("shop_web.hooks.test", true), ("-odd_.hooks.test", true), ("half.hooks.test", false)];
    let dns = Dns::knowing(hosts.map(|(name, aaaa)| host(name, &[[127, 0, 0, 1]], aaaa)).into()).await;
    let receiver = Receiver::answering(200);
    // A receiver answers a plain request for any URL, just as a proxy would.
    for proxy in ["", &receiver.url] {
        let world = world().with("DNS_SERVERS", dns.address).with("EGRESS_PROXY", proxy);
        let node = world.start_roles(&["api"]).await;
        for (name, _) in hosts {
            // Waiting for the missing answer would take 15 s.
            let fields = json!({"url": format!("http://{name}:{}/", receiver.port), "timeout": "10s"});
            let result = test_event(&node, fields).await;
            assert_eq!(result["success"], true, "{name}: {result}");
        }
    }
}

/// Linux drops the first packet of a connect to a listener whose backlog is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_silent_address_is_passed_over_and_a_forbidden_one_is_never_tried() {
    let receiver = Receiver::answering(200);
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 2], receiver.port).into()).unwrap();
    let silent = socket.listen(0).unwrap();
    let _only_place = tokio::net::TcpStream::connect(silent.local_addr().unwrap()).await.unwrap();
    let forbidden = std::net::TcpListener::bind(("127.0.0.9", receiver.port)).unwrap();
    let addresses = [[127, 0, 0, 9], [127, 0, 0, 2], [127, 0, 0, 1]];
    let dns = Dns::knowing(vec![host("three.hooks.test", &addresses, true)]).await;

    let world = world().with("DNS_SERVERS", dns.address).with("ALLOW_NETWORKS", "127.0.0.0/30");
    let node = world.start_roles(&["api"]).await;
    let fields = json!({"url": format!("http://three.hooks.test:{}/", receiver.port), "timeout": "20s"});
    assert_eq!(test_event(&node, fields).await["success"], true);
    forbidden.set_nonblocking(true).unwrap();
    assert!(forbidden.accept().is_err());
}

#[tokio::test]
async fn a_readable_status_decides_however_untidy_the_rest_is() {
    let world = world();
    let node = world.start_roles(&["api"]).await;
    let many: String = (0..120).map(|number| format!("Set-Cookie: c{number}=1\r\n")).collect();
    for rest in [
        " OK\r\nX-Folded: one\r\n two\r\n\r\n",
        &format!(" OK\r\n{many}\r\n"),
        " OK\r\nX-Spaced : 1\r\nnot a header\r\nX Name: é\r\n\r\n",
        "\nServer: bare line feeds\n\n",
        " OK\r\nContent-Length: 100\r\n\r\ncut short",
        " OK\r\nTransfer-Encoding: chunked\r\n\r\nnot a chunk",
    ] {
        let result = test_event(&node, json!({"url": raw_server(format!("HTTP/1.1 200{rest}"), true)})).await;
        assert_eq!(result["success"], true, "{rest}: {result}");
    }
}

#[tokio::test]
async fn an_answer_that_comes_before_the_body_was_read_is_kept() {
    let world = world();
    let node = world.start().await;
    let url = raw_server("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n".into(), false);
    let webhook = node.webhook("acme", json!({"url": url, "retry_schedule": vec![0; 19]})).await;
    node.publish("acme", json!({"type": "a", "data": "x".repeat(900_000)})).await;
    let delivery = node.delivery(&webhook, "failed").await;
    let statuses =
        Vec::from_iter(delivery["attempts"].as_array().unwrap().iter().map(|it| it["status"].clone()));
    assert_eq!(statuses, [413; 20]);
}

pub fn openssl(world: &World, arguments: &str) {
    let output =
        Command::new("openssl").args(arguments.split(' ')).current_dir(&world.folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

/// Makes `<name>.pem` and `<name>.key` as a user would.
pub fn certificate(world: &World, name: &str, common_name: &str, more: &str) {
    let key = format!("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key");
    openssl(world, format!("req -x509 {key} -out {name}.pem -subj /CN={common_name} {more}").trim());
}

async fn tls_server(world: &World, name: &str, ciphers: Option<&str>) -> (Node, String) {
    let (port, mut command) = (free_port().unwrap(), tools::python("tests/tools/tls_server.py"));
    command
        .arg(port.to_string())
        .args(["pem", "key"].map(|kind| world.folder.join(format!("{name}.{kind}"))));
    command.args(ciphers);
    let server = Node::spawn(command);
    server.printed("listening").await;
    (server, format!("https://localhost:{port}/"))
}

#[tokio::test]
async fn home_made_certificates_are_trusted_if_listed_and_other_tls_trouble_is_explained() {
    let mut world = world();
    let for_localhost = "-addext subjectAltName=DNS:localhost";
    let issued_by = |issuer| format!("-CA {issuer}.pem -CAkey {issuer}.key");
    let leaf_of = |issuer| format!("{} -addext basicConstraints=CA:FALSE", issued_by(issuer));
    certificate(&world, "listed", "anything", for_localhost);
    certificate(&world, "listed-common-name", "localhost", "");
    certificate(&world, "listed-elsewhere", "localhost", "-addext subjectAltName=DNS:elsewhere");
    certificate(&world, "unlisted", "localhost", for_localhost);
    certificate(&world, "root", "Root", "");
    certificate(&world, "intermediate", "Intermediate", &issued_by("root"));
    certificate(&world, "chainless", "localhost", &format!("{} {for_localhost}", leaf_of("intermediate")));
    certificate(&world, "common-name", "localhost", &leaf_of("root"));
    certificate(&world, "chainless-common-name", "localhost", &leaf_of("intermediate"));
    certificate(&world, "limited-root", "Limited", "-addext nameConstraints=permitted;DNS:corp.example");
    certificate(&world, "common-name-past-limit", "localhost", &leaf_of("limited-root"));
    let trusted = ["listed", "listed-common-name", "listed-elsewhere", "root", "limited-root"];
    let pem = trusted.map(|name| std::fs::read(world.folder.join(format!("{name}.pem"))).unwrap()).concat();
    world.set("CA_FILE", world.write("trusted.pem", pem));
    let node = world.start_roles(&["api"]).await;

    for (name, ciphers, trouble) in [
        ("listed", None, None),
        ("listed-common-name", None, None),
        ("common-name", None, None),
        ("listed-elsewhere", None, Some("not valid for name \"localhost\"")),
        ("common-name-past-limit", None, Some("not valid for name \"localhost\"")),
        ("unlisted", None, Some("self-signed")),
        ("chainless", None, Some("send its intermediate certificates")),
        ("chainless-common-name", None, Some("send its intermediate certificates")),
        ("listed", Some("ECDHE-ECDSA-AES128-SHA256"), Some("CBC ciphers are obsolete")),
    ] {
        let (_server, url) = tls_server(&world, name, ciphers).await;
        let result = test_event(&node, json!({"url": url})).await;
        match trouble {
            None => assert_eq!(result["success"], true, "{name}: {result}"),
            Some(trouble) => assert!(text(&result["error"]).contains(trouble), "{name}: {result}"),
        }
    }
}

#[tokio::test]
async fn an_error_gives_the_cause_and_the_remedy_in_words() {
    let world = world();
    let node = world.start().await;
    let plain = Receiver::answering(200);
    for (url, remedy) in [
        (format!("http://127.0.0.1:{}/", free_port().unwrap()), "check the port"),
        (plain.url.replace("http:", "https:"), "expects http://"),
        (raw_server("SSH-2.0-OpenSSH\r\n".into(), true), "not valid HTTP"),
        (raw_server(String::new(), true), "without an answer"),
    ] {
        let error = test_event(&node, json!({"url": url})).await["error"].take();
        assert!(text(&error).contains(remedy) && !text(&error).contains("os error"), "{error}");
    }

    let moved = Receiver::with(|_, _| Answer::from(308).header("location", "https://new.example.com/in"));
    let webhook = node.webhook("other", json!({"url": moved.url, "retry_schedule": []})).await;
    node.emit("other", "one").await;
    let error = node.delivery(&webhook, "failed").await["error"].take();
    assert!(text(&error).contains("points to https://new.example.com/in"), "{error}");
    assert_eq!(node.post(&format!("{}/test", webhook.path), json!({})).await.is(200)["error"], error);
}

#[tokio::test]
async fn only_sustained_failure_of_the_present_url_disables_a_webhook() {
    let (world, receiver) = (world(), Receiver::answering(503));
    let node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url, "retry_schedule": []})).await;
    let mut sent = 0;
    let mut is_active_after_failures = async |count: usize| {
        node.emit_many("acme", sent..sent + count).await;
        sent += count;
        until("the failures", async || node.metric("dead_letters_total").await == sent as f64).await;
        world.quiet().await;
        node.get(&webhook.path).await.is(200)["is_active"] == true
    };
    // Moves every time that Redis holds about the webhook's failures into the past.
    let pass_days = async |days: i64| {
        let script = "for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do
            if string.find(field, '^fail') then
              local earlier = function(n) return #n > 9 and string.format('%d', n - ARGV[1] * 86400000) or n end
              redis.call('HSET', KEYS[1], field, (string.gsub(redis.call('HGET', KEYS[1], field), '%d+', earlier)))
            end
          end";
        let state = format!("{}:{{acme}}:state", world.namespace);
        world.redis::<()>(&["EVAL", script, "1", &state, &days.to_string()]).await;
    };

    assert!(is_active_after_failures(8).await);
    pass_days(6).await;
    assert!(is_active_after_failures(1).await, "nothing is known of the days between");
    for _ in 0..2 {
        pass_days(2).await;
        assert!(is_active_after_failures(3).await);
    }
    pass_days(2).await;
    node.patch(&webhook.path, json!({"url": format!("{}/mended", receiver.url)})).await.is(200);
    assert!(is_active_after_failures(1).await, "the failures were of another URL");
    for _ in 0..3 {
        pass_days(2).await;
        assert!(is_active_after_failures(1).await, "a few lone failures are not enough");
    }
    assert!(!is_active_after_failures(1).await);
}
