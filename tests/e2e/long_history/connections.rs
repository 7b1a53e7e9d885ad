//! Reaching the database over TLS, and through PgBouncer.

use hookladder_testkit::services::{self, PASSWORD};
use hookladder_testkit::tls::Authority;

use super::*;

async fn keeps_history(world: &World) {
    let (node, receiver) = (world.start().await, Receiver::answering(200));
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit_many("acme", 0..20).await;
    node.deliveries(&webhook, "succeeded", 20).await;
    let lookups = (0..20).map(async |number| found(&node, &format!("ref=e{number}")).await.len());
    assert_eq!(futures_util::future::join_all(lookups).await, [1; 20]);
    node.delete("/v1/apps/acme/events/e1/payload").await.is(204);
    assert!(!node.log().contains("PostgreSQL"), "{}", node.log());
}

#[tokio::test]
async fn sslmode_means_what_it_does_for_libpq() {
    let (mut postgres, authority, stranger) =
        (services::postgres(), Authority::create(), Authority::create());
    postgres.process.stop();
    let data = postgres.folder.join("data");
    for (name, file) in [("cert", "server.crt"), ("key", "server.key")] {
        std::fs::copy(authority.file(name), data.join(file)).unwrap();
        std::fs::set_permissions(data.join(file), std::os::unix::fs::PermissionsExt::from_mode(0o600))
            .unwrap();
    }
    std::fs::write(data.join("postgresql.auto.conf"), "ssl = on").unwrap();
    std::fs::write(data.join("pg_hba.conf"), "hostssl all hookladder 127.0.0.1/32 scram-sha-256").unwrap();
    postgres.restart().unwrap();

    let url = |query: &str| format!("{}?{query}", postgres.url.replace("postgres://", "postgresql://"));
    let mut world = world()
        .with("DATABASE_URL", url(&format!("sslmode=verify-full&sslrootcert={}", authority.file("ca"))));
    keeps_history(&world).await;
    let untrusted = format!("sslmode=verify-ca&sslrootcert={}", stranger.file("ca"));
    for (query, works) in [
        ("", true),
        ("sslmode=require", true),
        ("sslmode=verify-full", false),
        (&untrusted, false),
        ("sslmode=disable", false),
    ] {
        world.set("DATABASE_URL", url(query));
        assert_eq!(world.start_roles(&["api"]).await.get("/v1/events").await.status == 200, works, "{query}");
    }
    world.set("DATABASE_URL", url("sslmode=yes"));
    let (_, error) = tools::failure(world.command(&["config", "check"]), "").await;
    assert!(error.contains("verify-full") && !error.contains(PASSWORD), "{error}");
}

#[tokio::test]
async fn it_works_through_pgbouncer_in_transaction_mode() {
    let world = world().with_database().await;
    let (_pgbouncer, url) = world.pgbouncer(world.get("DATABASE_URL"));
    keeps_history(&world.with("DATABASE_URL", url)).await;
}
