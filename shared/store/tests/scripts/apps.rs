//! Writing and deleting apps and webhooks.

use hookladder_model::delivery::Status;
use hookladder_store::StoreOptions;
use hookladder_store::apps::{WebhookUpdate, Written};
use hookladder_store::records::Step;

use crate::support::{APP, Fixture, WEBHOOK, options};

#[tokio::test]
async fn a_write_from_an_outdated_read_is_refused() {
    let it = Fixture::new().await;
    let read = async || it.store.apps().webhook(APP, WEBHOOK).await.unwrap().unwrap();
    for (mut webhook, expected) in [(read().await, Written::Ok), (read().await, Written::Changed)] {
        webhook.value.description = format!("{expected:?}");
        assert_eq!(
            it.store.apps().update_webhook(APP, &webhook, WebhookUpdate::default()).await.unwrap(),
            expected
        );
    }
    assert_eq!(read().await.value.description, "Ok");
}

#[tokio::test]
async fn an_app_takes_only_so_many_webhooks() {
    let it = Fixture::with(StoreOptions { max_webhooks_per_app: 2, ..options() }).await;
    assert_eq!(it.add_webhook("wh_two").await, Written::Ok);
    assert_eq!(it.add_webhook("wh_three").await, Written::TooManyWebhooks);
}

#[tokio::test]
async fn a_deleted_webhook_has_a_tombstone_and_gets_no_new_history() {
    let it = Fixture::new().await;
    let was_deleted =
        async || it.store.tombstones().was_webhook_deleted(APP, it.app.created_at, WEBHOOK).await.unwrap();
    it.claim_event("a", 1).await;
    assert!(!was_deleted().await);
    assert!(it.store.apps().delete_webhook(APP, WEBHOOK).await.unwrap());
    it.record("a", &it.lease("a", 1, 1), Step::End(Status::Succeeded)).await;
    assert!(was_deleted().await);
    assert_eq!(it.history("a").await, None);
}

#[tokio::test]
async fn a_deleted_app_leaves_its_tombstone_its_marks_and_the_ids_of_its_events() {
    let it = Fixture::new().await;
    let token = crate::support::token();
    assert!(it.store.tokens().create(APP, &token).await.unwrap());
    it.claim_event("a", 1).await;
    it.record("a", &it.lease("a", 1, 1), Step::End(Status::Succeeded)).await;
    assert!(it.store.apps().delete(&it.app).await.unwrap());

    let mut left: Vec<String> = it.store.query(redis::cmd("KEYS").arg(it.store.key(APP, "*"))).await.unwrap();
    left.sort();
    assert_eq!(
        left,
        [&format!("e:{}", it.digest("a")), "gone", "journal"].map(|name| it.store.key(APP, name))
    );
    assert!(!it.store.tokens().create(APP, &token).await.unwrap());
}
