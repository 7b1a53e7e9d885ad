//! Filters with operators.

use hookladder_testkit::Receiver;
use serde_json::json;

use crate::*;

async fn publish_orders(node: &hookladder_testkit::Api, batch: &str) {
    for (id, total, currency) in
        [("just", "1000.0000000000000001", "EUR"), ("equal", "1e3", "EUR"), ("dollars", "2000", "USD")]
    {
        let event = format!(
            r#"{{"type":"order.paid","id":"{batch}-{id}","data":{{"total":{total},"currency":"{currency}"}}}}"#
        );
        node.post_raw("/v1/apps/acme/events", event).await.is(202);
    }
}

#[tokio::test]
async fn a_customer_builds_a_filter_in_the_portal_and_gets_what_its_preview_showed() {
    let (world, receiver) = (world(), Receiver::answering(200));
    let node = world.start().await;
    node.app("acme").await;
    publish_orders(&node, "old").await;
    node.rows("/v1/apps/acme/events", "events", 3).await;
    let token = node.post("/v1/apps/acme/tokens", json!({"scopes": ["write"]})).await.is(201);
    let row = |field, condition, values| {
        [
            json!({"press": "Add filter"}),
            json!({"fill": "Field", "with": field}),
            json!({"choose": "Condition", "with": condition}),
            json!({"fill": "Values", "with": values}),
        ]
    };
    let mut steps = vec![
        json!({"press": "Add webhook"}),
        json!({"fill": "URL", "with": receiver.url}),
        json!({"click": "Filters, headers and limits"}),
    ];
    steps.extend(row("data.total", "is above", "1,000"));
    steps.extend([
        json!({"see": "needs one number"}),
        json!({"fill": "Values", "with": "1000"}),
        json!({"see": "2 of the latest 3 events"}),
    ]);
    steps.extend(
        [
            row("data.total", "is at most", "5000"),
            row("data.currency", "starts with", "EU"),
            row("data.test", "is absent", ""),
        ]
        .concat(),
    );
    steps.extend([
        json!({"see": "1 of the latest 3 events"}),
        json!({"press": "Create"}),
        json!({"press": "Done"}),
    ]);
    steps.extend([
        json!({"see": "data.total is above 1000"}),
        json!({"press": "Edit"}),
        json!({"see": "1 of the latest 3 events"}),
    ]);
    browse(&token["portal_url"], steps.into()).await;

    let expected = json!({"data.total": [{"gt": 1000, "lte": 5000}], "data.currency": [{"prefix": "EU"}], "data.test": [{"exists": false}]});
    assert_eq!(node.list("/v1/apps/acme/webhooks", "webhooks").await[0]["filters"]["*"], expected);
    publish_orders(&node, "new").await;
    receiver.gets(1).await;
    world.quiet().await;
    assert_eq!(Vec::from_iter(receiver.ids()), ["new-just"]);
}

#[tokio::test]
async fn operators_need_no_list_around_them_and_a_bound_is_never_rounded() {
    let config = "[[apps]]\nid = 'fixed'\nfilters = { '*' = { 'data.total' = { gte = 9.5 } } }";
    let (world, url) = (world().with_config(config), "http://127.0.0.1:1/");
    let node = world.start_roles(&["api"]).await;
    assert_eq!(node.get("/v1/apps/fixed").await.is(200)["filters"]["*"]["data.total"], json!([{"gte": 9.5}]));
    let webhook =
        node.webhook("acme", json!({"url": url, "filters": {"*": {"data.a": {"not": ["x"]}}}})).await;
    let rounded = format!(
        r#"{{"url": "{url}", "filters": {{"*": {{"data.a": [{{"gt": 0.10000000000000000001}}]}}}}}}"#
    );
    node.post_raw("/v1/apps/acme/webhooks", rounded.clone()).await.refuses(422, "would be rounded");
    hookladder_testkit::Reply::of(node.request("PATCH", &webhook.path).body(rounded))
        .await
        .refuses(422, "would be rounded");
    node.patch(&webhook.path, json!({"filters": {"*": {"data.a": {"gt": "5"}}}}))
        .await
        .refuses(422, "a number for `gt`");
}
