//! What the services' answers mean, and events that they cannot take.

use hookladder_testkit::{Answer, Receiver};

use super::*;

#[tokio::test]
async fn a_missing_queue_bus_or_bucket_is_named_and_its_event_arrives_once_it_exists() {
    let (world, aws) = (world(), Aws::start().await);
    let (node, url) = (world.start().await, &aws.server.url);
    let mut webhooks = Vec::new();
    for (kind, url, advice) in [
        ("sqs", &format!("{url}/123456789012/orders"), "there is no such queue"),
        ("eventbridge", url, "there is no such event bus"),
        ("s3", &format!("{url}/archive"), "there is no such bucket"),
    ] {
        let mut fields = aws.webhook(kind, url);
        fields["retry_schedule"] = json!(vec!["5s"; 30]);
        let webhook = node.webhook("acme", fields).await;
        assert_fails_with(&test_send(&node, &webhook).await, advice);
        webhooks.push(webhook);
    }
    node.emit("acme", "one").await;
    hookladder_testkit::until("three failures", async || {
        node.metric(r#"attempts_total{outcome="http_error"}"#).await >= 3.0
    })
    .await;
    assert!(aws.requests("PutEvents").await.is_empty(), "AWS itself would have reported success");

    aws.create_queue("orders").await;
    aws.create_bus("orders").await;
    aws.create_bucket("archive").await;
    for webhook in &webhooks {
        assert!(node.delivery(webhook, "succeeded").await["attempt_count"].as_u64() > Some(1));
    }

    let mut wrong = aws.webhook("s3", &format!("{url}/archive"));
    wrong["destination"]["secret_access_key"] = "wrong".into();
    assert_fails_with(
        &test_send(&node, &node.webhook("other", wrong).await).await,
        "check the secret access key",
    );
}

#[tokio::test]
async fn an_event_that_is_too_large_or_has_a_forbidden_character_is_a_dead_letter_at_once() {
    let (world, aws) = (world(), Aws::start().await);
    let (node, queue) = (world.start().await, aws.create_queue("orders").await);
    let (of_bus, bucket) = (aws.create_bus("orders").await, aws.create_bucket("archive").await);
    let to_queue = node.webhook("acme", aws.webhook("sqs", &queue)).await;
    let to_bus = node.webhook("acme", aws.webhook("eventbridge", &aws.server.url)).await;
    let to_bucket = node.webhook("acme", aws.webhook("s3", &bucket)).await;
    let data = [
        ("large", "x".repeat((1 << 20) - 100)),
        ("fits", "x".repeat((1 << 20) - 2000)),
        ("odd", "a\u{FFFF}".into()),
    ];
    for (id, data) in data {
        node.publish("acme", json!({"type": "a", "id": id, "data": data})).await;
    }

    let mut errors = Vec::new();
    for letter in node.rows("/v1/dead-letters", "dead_letters", 3).await {
        assert_eq!(letter["reason"], "rejected");
        errors.push(text(&letter["error"]).to_owned());
    }
    for words in ["SQS takes at most 1048576", "EventBridge takes at most", "the character U+FFFF"] {
        assert!(errors.iter().any(|error| error.contains(words)), "{errors:?}");
    }
    for (webhook, kind, place, count) in
        [(&to_queue, "queue", &*queue, 1), (&to_bus, "bus", &of_bus, 2), (&to_bucket, "bucket", "archive", 3)]
    {
        node.deliveries(webhook, "succeeded", count).await;
        assert_eq!(aws.read(kind, place, webhook).await.len(), count);
    }
}

/// `moto` never gives these, so they are written as the services' manuals describe them.
#[tokio::test]
async fn failures_inside_a_200_and_throttling_as_a_400_are_read_by_their_codes() {
    let entry = |code: &str| {
        json!({"FailedEntryCount": 1, "Entries": [{"ErrorCode": code, "ErrorMessage": "hush"}]}).to_string()
    };
    let error = |code: &str| json!({"__type": code, "message": "hush"}).to_string();
    let xml = |code: &str| {
        format!(
            "<?xml version=\"1.0\"?>\n<Error><Code>{code}</Code><Message>{}</Message></Error>",
            "hush ".repeat(2000)
        )
    };
    let (retried, rejected) = ("retries_exhausted", "rejected");
    let cases = [
        (
            "eventbridge",
            200,
            entry("InternalFailure"),
            retried,
            "EventBridge answered 200 with InternalFailure",
        ),
        ("eventbridge", 200, entry("ThrottlingException"), retried, "too many requests"),
        ("eventbridge", 200, entry("NotAuthorizedForSourceException"), retried, "whose source is hookladder"),
        ("eventbridge", 200, entry("MalformedDetail"), rejected, "does not take this event"),
        ("eventbridge", 400, error("ThrottlingException"), retried, "too many requests"),
        ("eventbridge", 400, error("AccessDeniedException"), retried, "events:PutEvents"),
        ("sqs", 400, error("com.amazonaws.sqs#RequestThrottled"), retried, "too many requests"),
        ("sqs", 400, error("com.amazonaws.sqs#KmsThrottled"), retried, "too many requests"),
        ("sqs", 400, error("com.amazonaws.sqs#KmsAccessDenied"), retried, "kms:GenerateDataKey"),
        (
            "sqs",
            400,
            error("com.amazon.coral.service#InvalidParameterValueException"),
            rejected,
            "maximum message size",
        ),
        (
            "sqs",
            400,
            error("com.amazonaws.sqs#InvalidMessageContents"),
            rejected,
            "does not allow a character",
        ),
        ("sqs", 400, error("no code, but hush"), retried, "not as SQS does"),
        ("sqs", 200, "ok".into(), retried, "not as SQS does"),
        ("sqs", 410, String::new(), retried, "not as SQS does"),
        ("s3", 200, String::new(), retried, "not as S3 does"),
        ("s3", 503, xml("SlowDown"), retried, "too many requests"),
        ("s3", 301, xml("PermanentRedirect"), retried, "another region"),
        ("s3", 403, xml("InvalidAccessKeyId"), retried, "does not know the access key"),
    ];
    // The meaning must not depend on how much of a response the history keeps.
    let world = world().with("MAX_RESPONSE_BYTES", "0");
    let (node, mut expected) = (world.start().await, Vec::new());
    for (kind, status, body, reason, words) in cases {
        let receiver =
            Receiver::with(move |_, _| Answer::from(status).header("etag", "W/\"1\"").body(body.clone()));
        let mut fields =
            with_key(kind, &format!("http://127.0.0.1:{}/1/name", receiver.port), "id", "secret");
        fields["retry_schedule"] = json!(["200ms"]);
        if kind == "eventbridge" {
            fields["destination"]["bus"] = "default".into();
        }
        expected.push((node.webhook("acme", fields).await, receiver, reason, words));
    }
    node.emit("acme", "one").await;

    let letters = node.rows("/v1/dead-letters", "dead_letters", expected.len()).await;
    for (webhook, receiver, reason, words) in expected {
        let letter = letters.iter().find(|letter| letter["webhook_id"] == webhook.id).unwrap();
        let error = text(&letter["error"]);
        assert!(
            letter["reason"] == reason && error.contains(words) && !error.contains("hush"),
            "{words}: {letter}"
        );
        assert_eq!(receiver.count(), if reason == rejected { 1 } else { 2 });
        assert_eq!(node.delivery(&webhook, "failed").await["attempts"][0]["response"], "");
    }
}

#[tokio::test]
async fn an_answers_body_is_waited_for_and_keeps_no_copy_of_the_request() {
    let slow_body = || {
        axum::body::Body::from_stream(futures_util::stream::once(async {
            tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
            Ok::<_, std::io::Error>(r#"{"MessageId": "1"}"#)
        }))
    };
    let queue = Receiver::with(move |_, _| Answer::from(200).body(slow_body()));
    let error = "<Error><Code>SignatureDoesNotMatch</Code><CanonicalRequestBytes>50 55 54</CanonicalRequestBytes></Error>";
    let (world, bucket) = (world(), Receiver::with(move |_, _| Answer::from(403).body(error)));
    let node = world.start_roles(&["api"]).await;
    let to_queue =
        node.webhook("acme", with_key("sqs", &format!("{}/orders", queue.url), "id", "secret")).await;
    assert_eq!(test_send(&node, &to_queue).await["success"], true);
    let to_bucket = node.webhook("acme", with_key("s3", &bucket.url, "id", "secret")).await;
    assert_eq!(test_send(&node, &to_bucket).await["response"], "<Error><Code>SignatureDoesNotMatch</Code>");
}
