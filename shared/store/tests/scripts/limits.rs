//! A webhook's `rate_limit` and `max_in_flight`.

use std::time::Duration;

use hookladder_shared::time::{DAY, MINUTE};
use hookladder_store::Batcher;
use hookladder_store::limits::{Limit, Request};

use crate::support::Fixture;

#[tokio::test]
async fn requests_are_spaced_by_the_rate_and_refused_beyond_the_longest_wait() {
    let it = Fixture::new().await;
    let limits = Batcher::start(it.store.clone());
    let mut answers = Vec::new();
    for owner in 0..3 {
        let request =
            Request::Pace { per_second: 1.0 / 60.0, returning: false, patience: MINUTE, horizon: DAY };
        let (granted, micros) = limits.submit(Limit { lease: it.lease("a", 1, owner), request }).await;
        answers.push((granted, Duration::from_micros(micros).as_secs().div_ceil(60)));
    }
    assert_eq!(answers, [(true, 0), (true, 1), (false, 2)]);
}

#[tokio::test]
async fn a_slot_is_free_again_once_it_is_vacated() {
    let it = Fixture::new().await;
    let limits = Batcher::start(it.store.clone());
    let ask = async |owner, request| limits.submit(Limit { lease: it.lease("a", 1, owner), request }).await.0;
    let occupy = || Request::Occupy { most: 1, hold: MINUTE };
    assert!(ask(1, occupy()).await);
    assert!(ask(1, occupy()).await, "a call that is sent again gets the same answer");
    assert!(!ask(2, occupy()).await);
    ask(1, Request::Vacate).await;
    assert!(ask(2, occupy()).await);
}
