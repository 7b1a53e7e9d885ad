//! Replay jobs.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_jobs}:job:<id>` | The job and its progress as JSON, until a week after it finishes |
//! | `{_jobs}:active` | Sorted set of the unfinished jobs, by when their lease ends |

use redis::cmd;

use super::claims::LEASE;
use super::{Call, Store, StoreError, decode, encode, script};
use crate::model::job::Job;
use crate::time::{self, DAY};

pub const MAX_ACTIVE: usize = 1000;

impl Store {
    fn jobs(&self, request: &str) -> Call {
        let mut call = Call::new(script!("jobs"), self.key("_jobs", "active"));
        call.arg(request).arg(time::millis(LEASE));
        call
    }

    /// Returns false if there are too many unfinished jobs.
    pub async fn add_job(&self, job: &Job) -> Result<bool, StoreError> {
        self.run(self.jobs("add").arg(&job.id).arg(MAX_ACTIVE).arg(encode(job))).await
    }

    pub async fn job(&self, id: &str) -> Result<Option<Job>, StoreError> {
        let key = self.key("_jobs", format_args!("job:{id}"));
        let stored: Option<Vec<u8>> = self.query(cmd("GET").arg(key)).await?;
        stored.as_deref().map(decode).transpose()
    }

    /// Leases a job that nobody is running.
    pub async fn take_job(&self) -> Result<Option<Job>, StoreError> {
        self.run::<Option<Vec<u8>>>(&self.jobs("take")).await?.as_deref().map(decode).transpose()
    }

    /// Returns false if the job is finished or lost.
    pub async fn renew_job(&self, id: &str) -> Result<bool, StoreError> {
        self.run(self.jobs("renew").arg(id)).await
    }

    pub async fn save_job(&self, job: &Job) -> Result<(), StoreError> {
        let request = if job.finished_at.is_some() { "finish" } else { "save" };
        self.run(self.jobs(request).arg(&job.id).arg(encode(job)).arg(time::millis(7 * DAY))).await
    }
}
