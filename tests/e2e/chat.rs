//! What chat services answer.

use hookladder_testkit::{Answer, Receiver, until};

use crate::*;

#[tokio::test]
async fn a_removed_hook_is_final_and_a_bare_404_is_not() {
    let world = world().with("MAX_RESPONSE_BYTES", 0);
    let node = world.start().await;
    for (service, body) in
        [("discord", r#"{"message": "Unknown Webhook", "code": 10015}"#), ("slack", "no_service")]
    {
        let receiver = Receiver::with(move |_, before| {
            Answer::from(404).body(if before == 0 { "Not Found" } else { body })
        });
        let webhook = node
            .webhook(service, json!({"url": receiver.url, "template": format!("preset:{service}")}))
            .await;
        node.emit(service, "one").await;
        let delivery = node.delivery(&webhook, "failed").await;
        assert_eq!(json!([delivery["reason"], delivery["attempt_count"]]), json!(["rejected", 2]));
        assert!(text(&delivery["error"]).contains("this hook has been removed"));
        until("it to be disabled", async || node.get(&webhook.path).await.json["disabled_reason"] == "gone")
            .await;
    }
}

#[tokio::test]
async fn discord_is_asked_to_confirm() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start_roles(&["api"]).await;
    let url = format!("{}?thread_id=7", receiver.url);
    let result =
        test_send(&node, &node.webhook("acme", json!({"url": url, "template": "preset:discord"})).await)
            .await;
    assert_eq!(receiver.nth(1).await.uri, "/hook?thread_id=7&wait=true");
    assert_eq!(result["request"]["url"], url + "&wait=true");
}
