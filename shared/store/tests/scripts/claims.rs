//! Claiming events and deliveries, and recording their steps.

use hookladder_model::delivery::Status;
use hookladder_model::message::Delivery;
use hookladder_store::Batcher;
use hookladder_store::claims::DeliveryClaim::{Busy, Done, Granted};
use hookladder_store::claims::{EventClaim, Renew, Repeat};
use hookladder_store::records::Step;

use crate::support::{Fixture, WEBHOOK};

const SUCCESS: Step = Step::End(Status::Succeeded);

#[tokio::test]
async fn an_event_that_comes_again_keeps_its_sequence_and_starts_nothing_new() {
    let it = Fixture::new().await;
    assert_eq!(
        it.claim_event("a", 1).await,
        EventClaim { sequence: 1, repeat: None, ..EventClaim::default() }
    );
    assert_eq!(it.claim_event("b", 1).await.sequence, 2);
    it.record("a", &it.lease("a", 1, 1), SUCCESS).await;
    assert_eq!(
        it.claim_event("a", 2).await,
        EventClaim { sequence: 1, repeat: Some(Repeat::default()), ..EventClaim::default() }
    );
}

#[tokio::test]
async fn a_claim_for_an_old_version_of_the_app_does_nothing() {
    let it = Fixture::new().await;
    assert_eq!(it.claim_event_at("old", "a", 1).await, None);
    assert_eq!(
        it.claim_event("a", 1).await,
        EventClaim { sequence: 1, repeat: None, ..EventClaim::default() }
    );
}

#[tokio::test]
async fn a_redelivered_event_takes_over_only_once_the_lease_has_run_out() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    let busy = Repeat { granted: vec![], busy: vec![WEBHOOK.into()] };
    assert_eq!(it.claim_event("a", 2).await.repeat, Some(busy));
    it.expire(&it.lease("a", 1, 1)).await;
    let granted = Repeat { granted: vec![WEBHOOK.into()], busy: vec![] };
    assert_eq!(it.claim_event("a", 2).await.repeat, Some(granted));
}

#[tokio::test]
async fn a_copy_that_found_the_lease_taken_is_dropped_after_the_success() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    assert_eq!(it.claim(&it.lease("a", 1, 2)).await, Busy);
    it.record("a", &it.lease("a", 1, 1), SUCCESS).await;
    assert_eq!(it.claim(&it.lease("a", 1, 3)).await, Done);
}

#[tokio::test]
async fn after_a_retry_only_the_next_attempt_is_granted() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    it.record("a", &it.lease("a", 1, 1), Step::Retry).await;
    assert_eq!(it.claim(&it.lease("a", 1, 2)).await, Done);
    assert_eq!(it.claim(&it.lease("a", 2, 3)).await, Granted);
    it.record("a", &it.lease("a", 2, 3), SUCCESS).await;
    assert_eq!(it.claim(&it.lease("a", 2, 4)).await, Done);
    assert_eq!(it.history("a").await, Some((Status::Succeeded, 2)));
}

#[tokio::test]
async fn a_postponement_gives_up_the_lease_and_a_guard_copy_does_not() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    it.record("a", &it.lease("a", 1, 1), Step::Guard).await;
    assert_eq!(it.claim(&it.lease("a", 1, 2)).await, Busy);
    it.record("a", &it.lease("a", 1, 1), Step::Postpone(None)).await;
    assert_eq!(it.claim(&it.lease("a", 1, 2)).await, Granted);
    assert_eq!(it.history("a").await, Some((Status::Pending, 0)));
}

#[tokio::test]
async fn a_delivery_that_redis_has_forgotten_is_granted() {
    let it = Fixture::new().await;
    assert_eq!(it.claim(&it.lease("never claimed", 4, 1)).await, Granted);
}

#[tokio::test]
async fn a_late_failure_adds_its_attempt_and_does_not_undo_a_success() {
    let it = Fixture::new().await;
    let (frozen, successor) = (it.lease("a", 2, 1), it.lease("a", 2, 2));
    it.claim(&frozen).await;
    it.expire(&frozen).await;
    assert_eq!(it.claim(&successor).await, Granted);
    it.record("a", &successor, SUCCESS).await;
    it.record("a", &frozen, Step::Retry).await;
    assert_eq!(it.history("a").await, Some((Status::Succeeded, 2)));
    assert_eq!(it.claim(&it.lease("a", 3, 3)).await, Done);
}

#[tokio::test]
async fn only_its_owner_renews_a_lease() {
    let it = Fixture::new().await;
    let renewals = Batcher::start(it.store.clone());
    for (event_id, renewer, expected) in [("a", 1, Busy), ("b", 9, Granted)] {
        it.claim_event(event_id, 1).await;
        it.expire(&it.lease(event_id, 1, 1)).await;
        renewals.submit(Renew(it.lease(event_id, 1, renewer))).await;
        assert_eq!(it.claim(&it.lease(event_id, 1, 2)).await, expected);
    }
}

#[tokio::test]
async fn a_replay_ends_the_chain_that_was_still_retrying() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    it.record("a", &it.lease("a", 1, 1), Step::Retry).await;
    let replay = Delivery { generation: "r1".into(), sequence: 1, ..it.delivery("a") };
    assert_eq!(it.claim(&it.lease_of(&replay, 2)).await, Granted);
    assert_eq!(it.claim(&it.lease("a", 2, 3)).await, Done);
}

#[tokio::test]
async fn a_lease_is_handed_over_once_and_its_givers_late_record_leaves_it_alone() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    assert_eq!(it.claim_from(&it.lease("a", 1, 2), Some(1)).await, Granted);
    it.record("a", &it.lease("a", 1, 1), Step::Postpone(None)).await;
    assert_eq!(it.claim_from(&it.lease("a", 1, 3), Some(1)).await, Busy);
}

#[tokio::test]
async fn a_waiting_first_attempt_keeps_no_chain_and_a_replay_still_ends_it() {
    let it = Fixture::new().await;
    it.claim_event("a", 1).await;
    it.record("a", &it.lease("a", 1, 1), Step::Postpone(None)).await;
    let chains: Vec<String> = it.store.query(redis::cmd("KEYS").arg("*:o:*")).await.unwrap();
    assert!(chains.is_empty());
    assert_eq!(it.claim_event("a", 2).await.repeat, Some(Repeat::default()));

    let replay = Delivery { generation: "r1".into(), sequence: 1, ..it.delivery("a") };
    assert_eq!(it.claim(&it.lease_of(&replay, 3)).await, Granted);
    assert_eq!(it.claim(&it.lease("a", 1, 4)).await, Done);
}

#[tokio::test]
async fn a_waiting_delivery_is_not_taken_for_an_earlier_one_with_the_same_id() {
    let it = Fixture::new().await;
    it.record("a", &it.lease("a", 2, 1), SUCCESS).await;
    assert_eq!(it.claim_event("a", 2).await.repeat, None);
    it.record("a", &it.lease("a", 1, 2), Step::Postpone(None)).await;
    assert_eq!(it.claim(&it.lease("a", 1, 3)).await, Granted);
}

#[tokio::test]
async fn a_replay_leaves_alone_a_later_event_that_has_taken_its_id() {
    let it = Fixture::new().await;
    it.claim_event("another", 1).await;
    assert_eq!(it.claim_event("a", 1).await.sequence, 2);
    it.record("a", &it.lease("a", 1, 1), Step::Retry).await;
    let replay = Delivery { generation: "r1".into(), sequence: 1, ..it.delivery("a") };
    assert_eq!(it.claim(&it.lease_of(&replay, 2)).await, Granted);
    assert_eq!(it.claim(&it.lease("a", 2, 3)).await, Granted);
}
