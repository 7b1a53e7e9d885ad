//! Requests on their way out, directly and through a proxy.

use hookladder_testkit::Receiver;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::*;

async fn read_head(stream: &mut TcpStream) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
    String::from_utf8(head).unwrap()
}

#[tokio::test]
async fn deliveries_go_through_the_egress_proxy_and_the_guard_still_checks_them() {
    let authority = hookladder_testkit::tls::Authority::create();
    let (receiver, proxy) = (Receiver::secure(&authority), hookladder_testkit::listen());
    let url = format!("http://user:pass@{}", proxy.local_addr().unwrap());
    let mut world = world().with("EGRESS_PROXY", url).with("CA_FILE", authority.file("ca"));
    let (port, (heads, mut seen)) = (receiver.port, tokio::sync::mpsc::unbounded_channel());
    // Whatever it is asked for, it connects only to the receiver.
    tokio::spawn(async move {
        while let Ok((mut client, _)) = proxy.accept().await {
            heads.send(read_head(&mut client).await).unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut server).await });
        }
    });
    let mut node = world.start().await;
    let webhook = node.webhook("acme", json!({"url": receiver.url})).await;
    node.emit("acme", "one").await;
    assert!(receiver.nth(1).await.is_signed_with(&webhook.secret));
    let head = seen.recv().await.unwrap();
    assert!(
        head.starts_with(&format!("CONNECT localhost:{port} ")) && head.contains("dXNlcjpwYXNz"),
        "{head}"
    );

    assert!(head.contains("Hookladder/"), "{head}");

    node.stop().await;
    world.set("ALLOW_NETWORKS", "");
    let node = world.start().await;
    node.emit("acme", "two").await;
    assert_eq!(node.delivery(&webhook, "failed").await["reason"], "blocked_address");
    assert!(seen.is_empty());
}

#[tokio::test]
async fn a_request_has_the_same_headers_with_a_proxy_and_without() {
    let cases = [("standard", "webhook-id: one"), ("identsphere", "Webhook-Id: one")];
    for (proxied, (profile, own_header)) in
        [false, true].into_iter().flat_map(|proxied| cases.map(|case| (proxied, case)))
    {
        let (mut world, listener) = (world(), hookladder_testkit::listen());
        let address = listener.local_addr().unwrap();
        if proxied {
            world.set("EGRESS_PROXY", format!("http://{address}"));
        }
        let node = world.start().await;
        let url = format!("http://{address}/hook?a=1");
        let fields =
            json!({"url": format!("{url}#part"), "profile": profile, "headers": {"accept": "text/plain"}});
        node.webhook("acme", fields).await;
        node.emit("acme", "one").await;
        let read = async { read_head(&mut listener.accept().await.unwrap().0).await };
        let head = tokio::time::timeout(hookladder_testkit::PATIENCE, read).await.unwrap();
        let target = if proxied { &url } else { "/hook?a=1" };
        assert!(head.starts_with(&format!("POST {target} HTTP/1.1\r\n")), "{head}");
        for line in [
            &format!("Host: {address}"),
            "User-Agent: Hookladder/",
            "Accept: text/plain",
            "Content-Length: ",
            own_header,
        ] {
            // A profile that spells its own names in lower case gets all of them so.
            let (name, value) = line.split_once(':').unwrap();
            let line =
                if profile == "standard" { format!("{}:{value}", name.to_lowercase()) } else { line.into() };
            assert!(head.contains(&format!("\r\n{line}")), "{line} in {head}");
        }
        assert!(!head.contains("*/*"), "{head}");
    }
}
