//! A webhook's `rate_limit` and `max_in_flight`.

use std::time::Duration;

use hookladder_shared::time::MINUTE;
use hookladder_store::Batcher;
use hookladder_store::limits::{Limit, Request};

use crate::support::{APP, Fixture, WEBHOOK};

fn limit(request: Request) -> Limit {
    Limit { app_id: APP.into(), webhook_id: WEBHOOK.into(), request }
}

#[tokio::test]
async fn requests_are_spaced_by_the_rate_and_refused_beyond_the_longest_wait() {
    let it = Fixture::new().await;
    let limits = Batcher::start(it.store.clone());
    let mut answers = Vec::new();
    for _ in 0..3 {
        let request = Request::Pace { interval: MINUTE, app_interval: None, count: 1, max_wait: MINUTE };
        let (granted, micros) = limits.submit(limit(request)).await;
        answers.push((granted, Duration::from_micros(micros).as_secs().div_ceil(60)));
    }
    assert_eq!(answers, [(true, 0), (true, 1), (false, 2)]);
}

#[tokio::test]
async fn a_slot_is_free_again_once_it_is_vacated() {
    let it = Fixture::new().await;
    let limits = Batcher::start(it.store.clone());
    let ask = async |request| limits.submit(limit(request)).await.0;
    let occupy = |owner| Request::Occupy { owner, most: 1, hold: MINUTE };
    assert!(ask(occupy(1)).await);
    assert!(ask(occupy(1)).await, "a call that is sent again gets the same answer");
    assert!(!ask(occupy(2)).await);
    ask(Request::Vacate { owner: 1 }).await;
    assert!(ask(occupy(2)).await);
}
