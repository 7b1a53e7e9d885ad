//! A bulk replay, with all that a retrier needs to take it up where another stopped.

use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};

use crate::V1;
use crate::archive::Selector;
use crate::delivery::Status;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub v: V1,
    pub id: String,
    pub selector: Selector,
    /// Also send the logged events that the selector's webhook missed.
    pub missed_too: bool,
    /// Also send that webhook's deliveries with these statuses.
    #[serde(default)]
    pub also: Vec<Status>,
    /// The part of the archive to go through, once a retrier has fixed it.
    pub archive: Option<Span>,
    /// The same for the app's log.
    pub log: Option<Span>,
    /// The same for the webhook's history, by the positions of its records.
    #[serde(default)]
    pub history: Option<Span>,
    /// Dead letters whose successors are confirmed, and that may not be resolved yet.
    pub unresolved: Vec<u64>,
    pub replayed: u64,
    /// The size of the batch that is under way, which goes out even if the job is cancelled now.
    #[serde(default)]
    pub under_way: u64,
    /// What has no app or webhook to go to, or no payload any more.
    pub skipped: u64,
    /// The log no longer held the events of the range up to this time.
    pub missing_until: Option<Millis>,
    pub created_at: Millis,
    pub finished_at: Option<Millis>,
    /// It is stored beside the job, so that cancelling cannot overwrite a retrier's progress.
    #[serde(skip)]
    pub cancelled_at: Option<Millis>,
}

/// Offsets, sequences or positions from `first` up to, and not including, `end`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Span {
    pub first: u64,
    pub next: u64,
    pub end: u64,
}

impl Span {
    pub fn new(first: u64, end: u64) -> Self {
        Self { first, next: first, end }
    }

    pub fn is_done(&self) -> bool {
        self.next >= self.end
    }

    fn progress(&self) -> f64 {
        if self.is_done() { 1.0 } else { (self.next - self.first) as f64 / (self.end - self.first) as f64 }
    }
}

impl Job {
    pub fn new(id: String, selector: Selector, now: Millis) -> Self {
        Self {
            v: V1,
            id,
            selector,
            missed_too: false,
            also: Vec::new(),
            history: None,
            under_way: 0,
            archive: None,
            log: None,
            unresolved: Vec::new(),
            replayed: 0,
            skipped: 0,
            missing_until: None,
            created_at: now,
            finished_at: None,
            cancelled_at: None,
        }
    }

    /// From 0 to 1.
    pub fn progress(&self) -> f64 {
        let stages =
            [(true, self.archive), (self.missed_too, self.log), (!self.also.is_empty(), self.history)];
        let wanted =
            Vec::from_iter(stages.into_iter().filter_map(|(is_wanted, span)| is_wanted.then_some(span)));
        let done: f64 = wanted.iter().flatten().map(Span::progress).sum();
        if self.finished_at.is_some() { 1.0 } else { done / wanted.len() as f64 }
    }
}
