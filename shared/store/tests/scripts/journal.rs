//! Comparing an app with what the journal has of it.

use hookladder_model::journal::Entry;
use hookladder_store::journal::Outcome;
use redis::cmd;

use crate::support::{APP, Fixture};

impl Fixture {
    /// The sum of the entries that have been appended so far.
    fn journalled(&self) -> Entry {
        let entries = self.entries.lock().unwrap().clone().into_iter();
        let mut sum = entries
            .reduce(|mut sum, entry| {
                sum.records.extend(entry.records);
                Entry { revision: entry.revision, ..sum }
            })
            .unwrap();
        sum.records.retain(|_, value| value.is_some());
        sum
    }
}

#[tokio::test]
async fn a_restore_does_not_bring_back_a_token_that_has_expired() {
    let it = Fixture::new().await;
    let token = crate::support::token();
    it.store.tokens().create(APP, &token).await.unwrap();
    // The journal has a later change, which Redis has forgotten.
    let mut journalled = it.journalled();
    journalled.revision += 1;
    journalled.records.remove("wh:wh_one");
    // This is how an expired token goes.
    it.store.query::<()>(cmd("HDEL").arg(it.store.key(APP, "tokens")).arg(&token.id)).await.unwrap();

    let inspection = it.store.journal().begin_inspection().await.unwrap();
    let comparison =
        it.store.journal().restore_app(&inspection, APP, Some(&journalled), false).await.unwrap();
    assert_eq!(comparison.outcome, Outcome::Restored);
    assert!(it.store.apps().snapshot(APP).await.unwrap().unwrap().webhooks.is_empty());
    assert!(it.store.tokens().get(APP, &token.id).await.unwrap().is_none());
}

#[tokio::test]
async fn a_change_during_an_inspection_stays_and_puts_redis_ahead_only_of_a_journal_that_has_lost_something()
{
    let it = Fixture::new().await;
    let (inspection, journalled) = (it.store.journal().begin_inspection().await.unwrap(), it.journalled());
    it.add_webhook("wh_two").await;
    for (may_lack_entries, expected) in [(false, Outcome::Same), (true, Outcome::Ahead)] {
        let comparison = it
            .store
            .journal()
            .restore_app(&inspection, APP, Some(&journalled), may_lack_entries)
            .await
            .unwrap();
        assert_eq!(comparison.outcome, expected);
        assert_eq!(it.store.apps().snapshot(APP).await.unwrap().unwrap().webhooks.len(), 2);
        assert_eq!(it.store.journal().catch_up_entry(APP).await.unwrap().is_some(), may_lack_entries);
    }
}
