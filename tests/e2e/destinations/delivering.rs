//! What arrives, and how often.

use hookladder_testkit::{Receiver, until};

use super::*;

#[tokio::test]
async fn all_three_get_the_signed_body_and_headers_as_spelled() {
    let (world, aws) = (world(), Aws::start().await);
    let node = world.start().await;
    let (queue, of_bus) = (aws.create_queue("orders").await, aws.create_bus("orders").await);
    let bucket = aws.create_bucket("archive").await;
    // These are more than SQS has attributes for, and it reserves the last name.
    let headers =
        Value::from_iter((0..9).map(|it| (format!("x-{it}"), "a  b")).chain([("aws.x".into(), "c")]));
    let mut webhooks = Vec::new();
    for (kind, url) in [("sqs", &queue), ("eventbridge", &aws.server.url), ("s3", &format!("{bucket}/in"))] {
        let mut fields = aws.webhook(kind, url);
        (fields["headers"], fields["events"]) = (headers.clone(), json!(["user.*"]));
        webhooks.push(node.webhook("acme", fields).await);
    }
    node.publish("acme", json!({"type": "unheard", "data": 1})).await;
    node.post_raw("/v1/apps/acme/events", awkward_event("one:1")).await.is(202);

    let places = [("queue", &*queue), ("bus", &of_bus), ("bucket", "archive")];
    let mut messages = Vec::new();
    for (webhook, (kind, place)) in webhooks.iter().zip(places) {
        let attempt = node.delivery(webhook, "succeeded").await["attempts"][0].take();
        let [message] = aws.read(kind, place, webhook).await.try_into().unwrap();
        assert_carries_awkward_data(text(&message["body"]));
        let mut sent = attempt["request"]["headers"].clone();
        sent.as_object_mut().unwrap().extend(headers.as_object().unwrap().clone());
        assert_eq!((&message["body"], &message["headers"]), (&attempt["request"]["body"], &sent));
        messages.push(message);
    }
    assert_eq!(json!([messages[0]["attributes"], messages[1]["type"]]), json!([10, "user.created"]));
    let key = text(&messages[2]["key"]);
    assert!(key.starts_with("in/one:1.") && key.ends_with(".json"), "{key}");

    // A template, a pause and the challenge work as for any webhook.
    let change = json!({"template": "[{{ id }}]", "require_verification": true});
    node.patch(&webhooks[0].path, change).await.is(200);
    node.emit("acme", "two").await;
    node.backlog(&webhooks[0], 1).await;
    assert_eq!(node.post(&format!("{}/verify", webhooks[0].path), json!({})).await.is(200)["success"], true);
    node.deliveries(&webhooks[0], "succeeded", 2).await;
    assert_eq!(aws.read("queue", &queue, &webhooks[0]).await[1]["body"], r#"["two"]"#);
    assert_eq!(
        node.patch(&webhooks[0].path, json!({"destination": null})).await.is(200)["verified_at"],
        Value::Null
    );
    node.deliveries(&webhooks[1], "succeeded", 2).await;
    assert_eq!(
        aws.requests("DescribeEventBus").await.len(),
        2,
        "one at first, and one after the app changed"
    );
}

#[tokio::test]
async fn a_fifo_queue_is_grouped_by_ordering_key_and_gets_each_key_in_order() {
    let (world, aws) = (world(), Aws::start().await);
    let (node, queue) = (world.start().await, aws.create_queue("orders.fifo").await);
    let webhook = node.webhook("acme", aws.webhook("sqs", &queue)).await;
    let keys = [json!("cart/7"), json!("한글 and spaces"), json!("k".repeat(200)), Value::Null];
    let event =
        |number: usize| json!({"type": "a", "id": number, "ordering_key": keys[number % 4], "data": {}});
    node.post("/v1/apps/acme/events/batch", json!({"events": Vec::from_iter((0..40).map(event))}))
        .await
        .is(202);
    node.deliveries(&webhook, "succeeded", 40).await;

    let mut groups = std::collections::BTreeMap::<String, Vec<usize>>::new();
    for message in aws.read("queue", &queue, &webhook).await {
        groups.entry(text(&message["group"]).into()).or_default().push(id_of(&message).parse().unwrap());
    }
    assert!(groups.keys().all(|id| id.len() <= 128 && id.bytes().all(|byte| byte.is_ascii_graphic())));
    let in_order = |first| Vec::from_iter((first..40).step_by(4));
    assert_eq!((&groups["cart/7"], &groups["no-key"]), (&in_order(0), &in_order(3)));
    assert!([1, 2].into_iter().all(|first| groups.values().any(|group| *group == in_order(first))));

    let changed = node.webhook("other", json!({"url": queue})).await;
    assert_eq!(node.patch(&changed.path, aws.webhook("sqs", &queue)).await.is(200)["ordered"], true);
    node.patch(&changed.path, json!({"ordered": false})).await.is(200);
    assert_eq!(node.patch(&changed.path, aws.webhook("sqs", &queue)).await.is(200)["ordered"], false);
}

#[tokio::test]
async fn a_repeat_after_a_crash_is_stored_once_and_a_replay_or_another_event_with_the_id_is_not_dropped() {
    let (world, aws) = (world(), Aws::start().await);
    let (api, mut dispatcher) =
        (world.start_roles(&["api", "retrier"]).await, world.start_roles(&["dispatcher"]).await);
    let (queue, bucket) = (aws.create_queue("orders.fifo").await, aws.create_bucket("archive").await);
    let mut unordered = aws.webhook("sqs", &queue);
    unordered["ordered"] = false.into();
    let webhooks =
        [api.webhook("acme", unordered).await, api.webhook("acme", aws.webhook("s3", &bucket)).await];
    let sent = async || [aws.requests("SendMessage").await.len(), aws.requests("PutObject").await.len()];
    let stored = async || {
        [
            aws.read("queue", &queue, &webhooks[0]).await.len(),
            aws.read("bucket", "archive", &webhooks[1]).await.len(),
        ]
    };
    let (amqp, event) = (world.amqp().await, r#"{"type": "a", "id": "one", "data": 1}"#);

    aws.steer("hold_answers", json!({"hold": true})).await;
    amqp.publish("acme", event).await;
    until("both to be stored", async || sent().await == [1, 1]).await;
    dispatcher.kill();
    aws.steer("hold_answers", json!({"hold": false})).await;
    dispatcher.restart().await;
    let deliveries =
        [api.delivery(&webhooks[0], "succeeded").await, api.delivery(&webhooks[1], "succeeded").await];
    assert_eq!((sent().await, stored().await), ([2, 2], [1, 1]));

    for delivery in deliveries {
        api.post(&format!("/v1/apps/acme/deliveries/{}/retry", text(&delivery["id"])), json!({}))
            .await
            .is(202);
    }
    until("the replays", async || sent().await == [3, 3]).await;
    assert_eq!(stored().await, [1, 1], "the queue has a new message, and the bucket the same object");

    // This is what the end of `idempotency_window` does.
    world.quiet().await;
    world.forget("*}:e:*").await;
    amqp.publish("acme", event).await;
    until("the other event", async || sent().await == [4, 4]).await;
    assert_eq!(stored().await, [1, 2]);
}

#[tokio::test]
async fn our_signatures_equal_botocores_for_odd_keys_and_paths() {
    let (world, receiver) = (world(), Receiver::answering(500));
    let node = world.start_roles(&["api"]).await;
    let (id, secret) = ("AKIA_odd.id-1", "a/b+c=d\"\\%20~");
    // Each row has the kind, its name in signatures, the URL's path and, for S3, the prefix that this stands for.
    let cases = [
        ("sqs", "sqs", "/111122223333/a-b_c.fifo", ""),
        ("eventbridge", "events", "", ""),
        ("eventbridge", "events", "/a b//c%2Bd/é", ""),
        ("s3", "s3", "/bucket", ""),
        ("s3", "s3", "/bucket/a b/c+d=e&f,g;h@i:j/", "a b/c+d=e&f,g;h@i:j/"),
        ("s3", "s3", "/bucket/한글🎉/~!$'()*[]", "한글🎉/~!$'()*[]/"),
        ("s3", "s3", "/bucket//twice//%25%3f%23%7e", "/twice//%?#~/"),
    ];
    for (number, (kind, service, path, prefix)) in (1..).zip(cases) {
        let mut fields = with_key(kind, &format!("http://127.0.0.1:{}{path}", receiver.port), id, secret);
        fields["headers"] = json!({"X-Spaced": "a   b,\"c  d\""});
        test_send(&node, &node.webhook("acme", fields).await).await;
        let request = receiver.nth(number).await;
        let headers = Value::from_iter(
            request.headers.keys().map(|name| (name.as_str(), request.header(name.as_str()))),
        );
        let key = format!("{prefix}{}", request.uri.rsplit('/').next().unwrap());
        let input = json!({
            "service": service, "region": REGION, "id": id, "secret": secret,
            "path": request.uri, "headers": headers, "body": request.text(), "bucket": "bucket", "key": key,
        });
        let theirs = tools::run(tools::python("tests/tools/aws_signature.py"), input.to_string()).await;
        assert_eq!(
            theirs.trim().parse::<Value>().unwrap(),
            json!([request.uri, request.header("authorization")])
        );
    }
}

#[tokio::test]
async fn the_portal_sets_up_each_kind_with_policies_that_let_events_through() {
    let aws = Aws::start().await;
    let own_role = "arn:aws:iam::999999999999:role/sender";
    let world = world().with("AWS_ROLE_ARN", own_role).with("AWS_STS_URL", &aws.server.url);
    let token_file = world.write("token", "unused");
    let world = world.with("AWS_WEB_IDENTITY_TOKEN_FILE", token_file);
    let (node, queue) = (world.start().await, aws.create_queue("orders").await);
    aws.create_bus("orders").await;
    aws.create_bucket("archive").await;
    let app = node.app("acme").await;
    let portal =
        node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201)["portal_url"].take();

    let mut browser = tools::node("tests/tools/browser_destinations.cjs");
    browser.arg(json!({"portal": portal, "aws": aws.server.url, "queue": queue}).to_string());
    let trust = tools::run(browser, "").await.parse::<Value>().unwrap()["Statement"][0].take();
    assert_eq!(trust["Principal"]["AWS"], own_role);
    assert_eq!(trust["Condition"], json!({"StringEquals": {"sts:ExternalId": app["external_id"]}}));
    for webhook in node.rows("/v1/apps/acme/webhooks", "webhooks", 3).await {
        let result = node
            .post(&format!("/v1/apps/acme/webhooks/{}/test", text(&webhook["id"])), json!({}))
            .await
            .is(200);
        assert_eq!(result["success"], true, "{result}");
    }
}
