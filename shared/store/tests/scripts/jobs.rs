//! Replay jobs.

use hookladder_model::archive::Selector;
use hookladder_model::job::Job;
use hookladder_store::jobs::{Added, MAX_UNFINISHED_PER_APP};

use crate::support::Fixture;

fn job_of(app_id: &str) -> Job {
    Job::new(
        hookladder_shared::ids::generate("rpl"),
        Selector { app: Some(app_id.into()), ..Selector::default() },
        0,
    )
}

#[tokio::test]
async fn an_app_runs_one_job_at_a_time_and_cancelling_frees_its_place() {
    let Fixture { store, .. } = &Fixture::new().await;
    for app_id in ["acme", "acme"] {
        assert_eq!(store.jobs().add(&job_of(app_id), true).await.unwrap(), Added::Ok);
    }
    let running = store.jobs().take().await.unwrap().unwrap();
    assert!(store.jobs().take().await.unwrap().is_none());
    store.jobs().cancel(&running.id).await.unwrap();
    assert!(!store.jobs().renew(&running.id).await.unwrap());
    assert!(store.jobs().take().await.unwrap().is_some_and(|next| next.id != running.id));
}

#[tokio::test]
async fn the_limit_on_one_apps_jobs_binds_only_its_tokens() {
    let Fixture { store, .. } = &Fixture::new().await;
    for _ in 0..MAX_UNFINISHED_PER_APP {
        assert_eq!(store.jobs().add(&job_of("acme"), true).await.unwrap(), Added::Ok);
    }
    assert_eq!(store.jobs().add(&job_of("acme"), true).await.unwrap(), Added::TooManyUnfinishedOfApp);
    assert_eq!(store.jobs().add(&job_of("acme"), false).await.unwrap(), Added::Ok);
    assert_eq!(store.jobs().add(&job_of("other"), true).await.unwrap(), Added::Ok);
}
