//! Where settings come from, and how mistakes in them are reported.

use hookladder_testkit::{Node, listen};

use crate::*;

#[tokio::test]
async fn the_charts_listen_address_takes_ipv4_and_where_there_is_any_ipv6() {
    let (world, port) = (world(), hookladder_testkit::services::free_port().unwrap());
    let node = hookladder_testkit::Node::spawn(world.command(&[
        "serve",
        "api",
        "--listen",
        &format!("[::]:{port}"),
    ]));
    node.printed("starting").await;
    std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    assert_eq!(std::net::TcpStream::connect(("::1", port)).is_ok(), has_ipv6);
}

#[tokio::test]
async fn all_mistakes_are_reported_together_before_anything_connects() {
    let service = listen();
    let world = World::on(
        BINARY,
        "amqp://user:url-marker@[broken",
        &format!("redis://{}", service.local_addr().unwrap()),
    )
    .with("ENCRYPTION_KEY", "key-marker")
    .with("ADMIN_TOKEN", "")
    .with("ALLOW_NETWORKS", "10.0.0.0/33")
    .with("CA_FILE", "missing.pem")
    .with_config("ladder = [\"soon\"]\nlisten_on = 1");
    let (code, errors) = tools::failure(world.command(&["serve", "--shards", "0"]), "").await;
    assert_eq!(code, 2);
    for expected in [
        "HOOKLADDER_AMQP_URL: expected amqp://",
        "HOOKLADDER_ENCRYPTION_KEY: expected 32 bytes",
        "HOOKLADDER_ADMIN_TOKEN is required",
        "HOOKLADDER_ALLOW_NETWORKS is \"10.0.0.0/33\"",
        "cannot read missing.pem",
        "hookladder.toml: ladder is \"soon\"",
        "\"listen_on\" is not a setting",
        "--shards is \"0\"",
    ] {
        assert!(errors.contains(expected), "{expected}\n{errors}");
    }
    assert!(!errors.contains("-marker"), "{errors}");
    assert!(futures_util::FutureExt::now_or_never(service.accept()).is_none());
}

#[tokio::test]
async fn flags_override_the_environment_which_overrides_the_file() {
    let world = world().with("ADMIN_TOKEN", "").with("MAX_EVENT_BYTES", "2KiB").with("MAX_BATCH_EVENTS", "2");
    world.write("token", "\u{FEFF}from-a-file\r\n");
    let world =
        world.with_config("admin_token_file = \"token\"\nmax_event_bytes = 1000\nmax_batch_events = 1");
    let mut node = Node::spawn(world.command(&["serve", "api", "--max-batch-events", "3"]));
    node.ready().await;
    let api = node.with_token("from-a-file");
    api.app("acme").await;
    api.post_raw("/v1/apps/acme/events", vec![b' '; 3000]).await.refuses(413, "2048 bytes");
    api.post("/v1/apps/acme/events/batch", json!({"events": [1, 2, 3, 4]})).await.refuses(413, "3 events");
}

#[test]
fn the_manual_lists_every_setting() {
    let path = hookladder_testkit::project().join("docs/reference/settings.md");
    let manual = std::fs::read_to_string(&path).unwrap();
    let row = |setting: &hookladder_settings::Setting| {
        let default =
            if setting.default.is_empty() { String::new() } else { format!("`{}`", setting.default) };
        format!("| `{}` | {default} | {} |\n", setting.name, setting.help)
    };
    let rows: String = hookladder_settings::SETTINGS.iter().map(row).collect();
    let (head, listed) = manual.rsplit_once("|---|---|---|\n").unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return std::fs::write(path, format!("{head}|---|---|---|\n{rows}")).unwrap();
    }
    assert!(listed == rows, "it is out of date: run this test with UPDATE_DOCS=1");
}
