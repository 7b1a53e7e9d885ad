//! The event log, the history of deliveries, and their limits.

use hookladder_model::delivery::Status;
use hookladder_store::StoreOptions;
use hookladder_store::history::HistoryPage;
use hookladder_store::log::{Direction, PageSize};
use hookladder_store::records::Step;

use crate::support::{APP, Fixture, WEBHOOK, options};

#[tokio::test]
async fn the_log_and_the_history_keep_their_newest_entries() {
    let it = Fixture::with(StoreOptions { log_entries: 3, history_entries: 2, ..options() }).await;
    for id in ["a", "b", "c", "d", "e"] {
        it.claim_event(id, 1).await;
        it.record(id, &it.lease(id, 1, 1), Step::End(Status::Succeeded)).await;
    }
    let log = it.store.log().read(APP, Direction::After(0), PageSize::of_entries(10)).await.unwrap();
    assert_eq!(Vec::from_iter(log.entries.iter().map(|entry| entry.event.key())), ["c", "d", "e"]);
    let (page, more) =
        it.store.deliveries().list(APP, WEBHOOK, HistoryPage::newest(Status::ALL, 10)).await.unwrap();
    assert_eq!(Vec::from_iter(page.iter().map(|record| &record.progress.event_id)), ["e", "d"]);
    assert!(!more);
}

#[tokio::test]
async fn a_sweep_trims_to_the_share_and_reports_what_is_left() {
    let it = Fixture::new().await;
    for id in (0..20).map(|number| number.to_string()) {
        it.claim_event(&id, 1).await;
        it.record(&id, &it.lease(&id, 1, 1), Step::End(Status::Succeeded)).await;
    }
    let before = it.store.deliveries().sweep(APP, usize::MAX, None).await.unwrap();
    let after = it.store.deliveries().sweep(APP, 1000, None).await.unwrap();
    assert!(before.len() == 2 && before.iter().all(|bytes| *bytes > 1000), "{before:?}");
    assert!(after.len() == 2 && after.iter().all(|bytes| (1..=1000).contains(bytes)), "{after:?}");
}

#[tokio::test]
async fn five_failures_make_a_run_and_a_success_ends_it() {
    let it = Fixture::new().await;
    let mut is_failing = Vec::new();
    for attempt in 1..=5 {
        is_failing.push(it.record("a", &it.lease("a", attempt, 1), Step::Retry).await > 0);
    }
    assert_eq!(is_failing, [false, false, false, false, true]);
    it.record("a", &it.lease("a", 6, 1), Step::End(Status::Succeeded)).await;
    assert_eq!(it.store.deliveries().activity(APP, WEBHOOK).await.unwrap().failing_since, None);
    let troubles = it.store.deliveries().troubles(APP, 0).await.unwrap();
    assert_eq!(
        Vec::from_iter(troubles.iter().map(|it| (&*it.webhook_id, it.failed, it.succeeded))),
        [(WEBHOOK, 5, 1)]
    );
}
