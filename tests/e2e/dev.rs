//! `hookladder dev`, with the services that it starts itself.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use hookladder_testkit::{Api, Node, until};

use crate::*;

const RUNNING: &str = "Publish an event";

fn printed<'a>(log: &'a str, label: &str) -> &'a str {
    log.lines().rev().find_map(|line| line.trim().strip_prefix(label)).expect(label).trim()
}

fn service_ports(log: &str) -> [u16; 2] {
    ["RabbitMQ ", "Redis "].map(|label| printed(log, label).rsplit(':').next().unwrap().parse().unwrap())
}

#[tokio::test]
async fn dev_delivers_a_first_event_and_keeps_its_data_after_being_killed() {
    // Outside the checkout, which another user may not be able to enter.
    let home = tempfile::tempdir().unwrap();
    let binary = home.path().join("hookladder");
    let mut copy = Command::new("cp");
    copy.arg(BINARY).arg(&binary);
    tools::run(copy, "").await;
    let mut command = Command::new(binary);
    command.arg("dev").current_dir(home.path()).env("HOME", home.path()).env_remove("XDG_STATE_HOME");
    // Root starts the same servers in every other test.
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(home.path(), Some(65_534), Some(65_534)).unwrap();
        command.uid(65_534).gid(65_534);
        command.env_remove("HOOKLADDER_DEV_RABBITMQ_SERVER").env_remove("HOOKLADDER_DEV_REDIS_SERVER");
        // The system's RabbitMQ needs the system's Erlang, not one that was installed under the checkout.
        let path = std::env::var_os("PATH").unwrap();
        let outside = std::env::split_paths(&path).filter(|it| !it.starts_with(env!("CARGO_MANIFEST_DIR")));
        command.env("PATH", std::env::join_paths(outside).unwrap());
    }
    let mut dev = Node::spawn(command);
    dev.ready().await;
    let log = dev.printed("  curl ").await;
    assert!(log.contains("signature verified") && log.contains(r#""data":{"id":7}"#), "{log}");
    let api = dev.with_token(printed(&log, "Admin token"));
    api.app("kept").await;

    dev.restart().await;
    until("the second banner", async || dev.log().matches(RUNNING).count() == 2).await;
    api.get("/v1/apps/kept").await.is(200);
    assert!(run_in_shell(&format!("curl {}", printed(&log, "curl"))).await.contains("evt_"));
    let example = r#"curl "$HOOKLADDER_URL/v1/apps" -H "Authorization: Bearer $HOOKLADDER_TOKEN""#;
    assert!(run_in_shell(&format!("export {}; {example}", printed(&log, "export"))).await.contains("kept"));
    assert_eq!(dev.printed(r#""data":{"id": 8}"#).await.matches("signature verified").count(), 2);

    dev.stop().await;
    assert!(service_ports(&dev.log()).into_iter().all(hookladder_local::is_free));
}

#[tokio::test]
async fn dev_uses_the_services_that_it_is_given_and_one_data_folder_at_a_time() {
    let world = world().with("ALLOW_NETWORKS", "").with_database().await;
    let dev = Node::spawn(world.command(&["dev"]));
    let log = dev.printed(RUNNING).await;
    assert!(log.contains("signature verified") && !log.contains("Starting private"), "{log}");
    assert!(!world.keys("{demo}:*").await.is_empty());
    assert_eq!(Api::list(&dev, "/v1/apps", "apps").await.len(), 1);
    let mut beside = Command::new(BINARY);
    beside.args(["apps", "list"]).env_clear().env("XDG_STATE_HOME", &world.folder);
    assert!(tools::run(beside, "").await.starts_with("demo\t"));
    assert!(tools::failure(world.command(&["dev"]), "").await.1.contains("another `hookladder dev` uses"));
}

#[tokio::test]
async fn dev_says_how_to_install_a_missing_server() {
    let world = world().with("REDIS_URL", "");
    let mut command = world.command(&["dev"]);
    command.env("HOOKLADDER_DEV_REDIS_SERVER", world.folder.join("absent"));
    let (_, errors) = tools::failure(command, "").await;
    assert!(
        errors.contains("redis-server is not installed") && errors.contains(" install redis"),
        "{errors}"
    );
    assert_eq!(fs::read_dir(world.folder.join("hookladder/dev/redis")).unwrap().count(), 0);
}
