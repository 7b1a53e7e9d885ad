//! Replay jobs.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_jobs}:job:<id>` | The job and its progress as JSON, until a week after it ends |
//! | `{_jobs}:cancelled:<id>` | When the job was cancelled, for as long |
//! | `{_jobs}:active` | Sorted set of the unfinished jobs, by when their lease ends |
//! | `{_jobs}:apps` | Hash of the app of each unfinished job that has one |
//! | `{_jobs}:recent:<app>` | Sorted set of the app's newest jobs, by when they began. Without `<app>`, those of all |
//! | `{_jobs}:started:<app>` | How many jobs the app's tokens have started since this key was made, for a day |

use std::time::Duration;

use hookladder_model::job::Job;
use hookladder_shared::time;
use hookladder_shared::time::{DAY, Millis};
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::{Call, Script, script};
use crate::{Store, decode, encode};
use hookladder_runtime::intervals::LEASE;

pub const MAX_UNFINISHED: usize = 1000;

/// For the jobs that an app's tokens start. Ended jobs are kept, so starting them has a limit too.
pub const MAX_UNFINISHED_PER_APP: usize = 100;
pub const MAX_STARTED_PER_APP_AND_DAY: usize = 2000;

const KEEP_ENDED: Duration = DAY.saturating_mul(7);

#[derive(Debug, PartialEq, Eq)]
pub enum Added {
    Ok,
    TooManyUnfinished,
    TooManyUnfinishedOfApp,
    TooManyToday,
}

/// Replay jobs.
#[derive(Clone, Copy)]
pub struct Jobs<'a> {
    store: &'a Store,
}

impl Store {
    pub fn jobs(&self) -> Jobs<'_> {
        Jobs { store: self }
    }
}

impl Jobs<'_> {
    fn job_key(self, kind: &str, id: &str) -> String {
        self.store.key("_jobs", format_args!("{kind}:{id}"))
    }

    fn jobs_call(self, script: &'static Script) -> Call {
        let mut call = Call::new(script, self.store.key("_jobs", ""), "active");
        call.declare("apps");
        call
    }

    /// `by_app_token` says whether the limits for one app apply.
    pub async fn add(self, job: &Job, by_app_token: bool) -> Result<Added, StoreError> {
        let app_id = job.selector.app.as_deref().unwrap_or_default();
        let mut call = self.jobs_call(script!("jobs/add_job"));
        call.keys([
            format!("job:{}", job.id),
            format!("started:{app_id}"),
            format!("recent:{app_id}"),
            "recent:".into(),
        ]);
        call.arg(&job.id).arg(encode(job)).arg(app_id).arg(by_app_token);
        call.arg(MAX_UNFINISHED).arg(MAX_UNFINISHED_PER_APP).arg(MAX_STARTED_PER_APP_AND_DAY);
        Ok(match self.store.run::<String>(&call).await?.as_str() {
            "ok" => Added::Ok,
            "too_many_of_app" => Added::TooManyUnfinishedOfApp,
            "too_many_today" => Added::TooManyToday,
            _ => Added::TooManyUnfinished,
        })
    }

    pub async fn get(self, id: &str) -> Result<Option<Job>, StoreError> {
        let stored: Option<Vec<u8>> = self.store.query(cmd("GET").arg(self.job_key("job", id))).await?;
        let Some(stored) = stored else { return Ok(None) };
        let cancelled_at: Option<Millis> =
            self.store.query(cmd("GET").arg(self.job_key("cancelled", id))).await?;
        Ok(Some(Job { cancelled_at, ..decode(&stored)? }))
    }

    /// The id and the start of the newest jobs, of one app or of all. Those that ended long ago are no longer stored.
    pub async fn recent(self, app_id: Option<&str>) -> Result<Vec<(String, Millis)>, StoreError> {
        let list = self.job_key("recent", app_id.unwrap_or_default());
        self.store.query(cmd("ZRANGE").arg(list).arg((0, -1, "WITHSCORES"))).await
    }

    /// Leases a job that nobody is running, of an app that has none running.
    pub async fn take(self) -> Result<Option<Job>, StoreError> {
        let id: Option<String> =
            self.store.run(self.jobs_call(script!("jobs/take_job")).arg(time::millis(LEASE))).await?;
        let Some(id) = id else { return Ok(None) };
        let job = self.get(&id).await?;
        if job.is_none() {
            self.cancel(&id).await?;
        }
        Ok(job)
    }

    /// Extends the job's lease. Returns false if the job is finished, cancelled or lost.
    pub async fn renew(self, id: &str) -> Result<bool, StoreError> {
        self.update_job(id, "renew", b"").await
    }

    /// Like [`Jobs::renew`], and saves the job only if that succeeds.
    pub async fn begin_batch(self, job: &Job) -> Result<bool, StoreError> {
        self.update_job(&job.id, "begin_batch", &encode(job)).await
    }

    pub async fn save(self, job: &Job) -> Result<(), StoreError> {
        let change = if job.finished_at.is_some() { "finish" } else { "save" };
        self.update_job(&job.id, change, &encode(job)).await.map(drop)
    }

    /// Does nothing to a job that has ended.
    pub async fn cancel(self, id: &str) -> Result<(), StoreError> {
        self.update_job(id, "cancel", b"").await.map(drop)
    }

    async fn update_job(self, id: &str, change: &str, record: &[u8]) -> Result<bool, StoreError> {
        let mut call = self.jobs_call(script!("jobs/update_job"));
        call.keys([format!("job:{id}"), format!("cancelled:{id}")]);
        self.store
            .run(call.arg(id).arg(change).arg(record).arg(time::millis(LEASE)).arg(time::millis(KEEP_ENDED)))
            .await
    }
}
