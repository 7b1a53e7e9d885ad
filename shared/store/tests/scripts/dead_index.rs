//! The index of dead letters.

use hookladder_model::archive::{Entry, Item, Marker};
use hookladder_model::message::{DeadLetter, Reason};
use hookladder_store::StoreOptions;

use crate::support::{APP, Fixture, options};

fn letter(it: &Fixture, offset: u64) -> Entry {
    let letter = DeadLetter::of(&it.delivery(&offset.to_string()), Reason::Rejected, "refused");
    Entry { offset, message_id: letter.summary.id.clone(), item: Item::Letter(Box::new(letter)) }
}

/// The indexed offsets, and the newest that is omitted.
async fn indexed(it: &Fixture) -> (Vec<u64>, Option<u64>) {
    let (page, omitted) = it.store.dead_index().list(Some(APP), u64::MAX, 100).await.unwrap();
    (page.into_iter().map(|(offset, _)| offset).collect(), omitted)
}

#[tokio::test]
async fn each_entry_counts_once_and_a_gap_is_refused() {
    let it = Fixture::new().await;
    let resolved = Entry { offset: 2, message_id: "m".into(), item: Item::Marker(Marker::Resolved(vec![0])) };
    let entries = [letter(&it, 0), letter(&it, 1), resolved];
    for _ in 0..2 {
        assert!(it.store.dead_index().apply(None, &entries).await.unwrap());
    }
    assert!(!it.store.dead_index().apply(Some(8), &[letter(&it, 9)]).await.unwrap());
    assert_eq!(indexed(&it).await, (vec![1], None));
}

#[tokio::test]
async fn letters_beyond_the_budget_leave_the_index_and_stay_open() {
    let it = Fixture::with(StoreOptions { dead_index_budget: 1500, ..options() }).await;
    assert!(
        it.store
            .dead_index()
            .apply(None, &Vec::from_iter((0..5).map(|offset| letter(&it, offset))))
            .await
            .unwrap()
    );
    assert_eq!(indexed(&it).await, (vec![4, 3], Some(2)));
    assert_eq!(it.store.dead_index().keep_open(vec![(0, APP)], |app_id| app_id).await.unwrap().len(), 1);

    it.store.dead_index().apply_marker(&Marker::Purged(APP.into())).await.unwrap();
    assert!(indexed(&it).await.0.is_empty());
    assert!(it.store.dead_index().keep_open(vec![(0, APP)], |app_id| app_id).await.unwrap().is_empty());
}
