//! Counting, to bill by.

use super::*;

#[tokio::test]
async fn usage_is_grouped_counts_each_thing_once_and_outlives_its_app() {
    let world = forgetful_world().await;
    let (node, working, failing) = (world.start().await, Receiver::answering(200), Receiver::answering(500));
    node.webhook("acme", json!({"url": working.url})).await;
    node.webhook("-1e5", json!({"url": failing.url, "retry_schedule": [0]})).await;
    for (app, kind, id) in [("acme", "a", "1"), ("acme", "a", "1"), ("acme", "b", "2"), ("-1e5", "a", "3")] {
        node.publish(app, json!({"type": kind, "id": id, "data": "four"})).await;
    }
    let total = usage_reaches(&node, "attempts", 4).await;
    assert_eq!(total, json!({"events": 3, "succeeded": 2, "failed": 1, "attempts": 4, "bytes": 18}));
    node.delete("/v1/apps/-1e5").await.is(204);

    let rows = node.list("/v1/usage?app=acme&group_by=type,day", "usage").await;
    let day = text(&rows[0]["day"]);
    assert_eq!(
        rows[0],
        json!({"type": "a", "day": day, "events": 1, "succeeded": 1, "failed": 0, "attempts": 1, "bytes": 6})
    );
    assert!(
        node.list(&format!("/v1/usage?since={day}&until={day}&group_by=app"), "usage")
            .await
            .iter()
            .any(|it| it["app_id"] == "acme")
    );
    assert_eq!(node.list("/v1/usage?until=2020-01-01", "usage").await[0]["events"], 0);
    node.get("/v1/usage?group_by=webhook").await.refuses(422, "group_by");
    node.get("/v1/usage?since=March").await.refuses(422, "2026-03-01");

    let csv = tools::run(client(&world, &node, &["usage", "--csv"]), "").await;
    assert_eq!(csv, "app_id,events,succeeded,failed,attempts,bytes\n'-1e5,1,0,1,2,6\nacme,2,2,0,2,12\n");
    let table =
        tools::run(client(&world, &node, &["usage", "--group-by", "type", "--since", "2d"]), "").await;
    assert_eq!(table, "a\t2\t1\t1\t3\t12\nb\t1\t1\t0\t1\t6\n");
    let dashboard = json!(format!("{}/ui/#token={}", node.url, node.token()));
    let steps = json!([{"follow": "Usage"}, {"fill": "First day", "with": day}, {"press": "Search"}, {"see": "-1e5"}, {"press": "Download CSV"}, {"downloaded": "acme,2,2,0,2,12"}]);
    browse(&dashboard, steps).await;
}
