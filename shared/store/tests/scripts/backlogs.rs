//! The pool of backlog queues.

use hookladder_model::delivery::WaitReason;
use hookladder_store::backlogs::{BacklogStatus, Borrow, Borrower, Joined, Loan};
use hookladder_store::{Batcher, Store, StoreOptions};

use crate::support::{Fixture, options};

const EMPTY: BacklogStatus = BacklogStatus {
    is_holding: false,
    waiting: 0,
    oldest_waiting_at: None,
    reason: None,
    prefetch: 0,
    departed: None,
};

fn borrower(app_id: &str, webhook_id: impl ToString) -> Borrower {
    Borrower { app_id: app_id.into(), webhook_id: webhook_id.to_string(), ..Borrower::default() }
}

async fn borrow(store: &Store, borrower: Borrower) -> Option<usize> {
    let request = Borrow {
        borrower,
        reader: "first".into(),
        reason: WaitReason::Paused,
        waiting_since: 1,
        known_size: 0,
        max_size: 100,
    };
    Batcher::start(store.clone()).submit(request).await
}

/// The loans that `reader` has after a sync.
async fn loans_of(store: &Store, reader: &str, known_size: usize) -> Vec<Loan> {
    let state = store.backlogs().sync(reader, known_size, None).await.unwrap().unwrap();
    state.loans.into_iter().filter(|loan| loan.reader == reader).collect()
}

fn emptied(loan: &Loan) -> Loan {
    Loan { status: EMPTY, ..loan.clone() }
}

#[tokio::test]
async fn a_webhook_keeps_its_queue_and_an_app_gets_three_quarters_of_what_is_left() {
    let Fixture { store, .. } = &Fixture::with(StoreOptions { max_backlogs: 8, ..options() }).await;
    let mut lent = Vec::new();
    for app_id in ["greedy", "next", "last"] {
        let mut count = 0;
        while borrow(store, borrower(app_id, count)).await.is_some() {
            count += 1;
        }
        lent.push(count);
    }
    assert_eq!(lent, [6, 2, 0]);
    assert_eq!(borrow(store, borrower("greedy", 1)).await, Some(1));
}

#[tokio::test]
async fn a_queue_is_freed_only_if_nothing_has_joined_it_and_a_late_message_is_told() {
    let Fixture { store, .. } = &Fixture::new().await;
    let joins = Batcher::start(store.clone());
    let join = || joins.submit(Joined { queue: 0, borrower: borrower("acme", "one"), bytes: 700 });
    borrow(store, borrower("acme", "one")).await;
    let loan = &loans_of(store, "first", 0).await[0];

    let before = store.backlogs().report(&emptied(loan), None).await.unwrap().unwrap();
    let early = store.backlogs().report(&emptied(loan), Some(before.count)).await.unwrap();
    assert_eq!(early, Some(before), "the borrower's message is still on its way");
    assert!(join().await);
    let after = store.backlogs().report(&emptied(loan), Some(before.count)).await.unwrap().unwrap();
    assert_eq!((after.count, after.largest_bytes), (1, 700));
    assert_eq!(store.backlogs().report(&emptied(loan), Some(after.count)).await.unwrap(), None);

    assert_eq!(store.backlogs().of_webhook("acme", "one").await.unwrap(), []);
    assert_eq!(borrow(store, borrower("other", "two")).await, Some(0));
    assert!(!join().await);
}

#[tokio::test]
async fn the_others_divide_the_queues_of_a_reader_that_has_gone() {
    let Fixture { store, .. } = &Fixture::new().await;
    for webhook_id in 0..5 {
        borrow(store, borrower("acme", webhook_id)).await;
    }
    let old_loans = loans_of(store, "first", 0).await;
    assert!(loans_of(store, "second", 0).await.is_empty() && loans_of(store, "third", 0).await.is_empty());
    store.backlogs().retire_reader("first").await.unwrap();
    assert_eq!([loans_of(store, "second", 0).await.len(), loans_of(store, "third", 0).await.len()], [3, 2]);
    assert_eq!(store.backlogs().report(&emptied(&old_loans[0]), None).await.unwrap(), None);
}

#[tokio::test]
async fn queues_that_redis_has_forgotten_get_a_reader_and_are_not_lent() {
    let Fixture { store, .. } = &Fixture::new().await;
    let orphans = loans_of(store, "first", 2).await;
    assert!(orphans.len() == 2 && orphans.iter().all(|loan| loan.borrower == Borrower::default()));
    assert_eq!(borrow(store, borrower("acme", "one")).await, Some(2));
}
