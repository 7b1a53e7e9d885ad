//! A bulk replay, with all that a retrier needs to take it up where another stopped.

use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};

use crate::V1;
use crate::archive::Selector;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub v: V1,
    pub id: String,
    pub selector: Selector,
    /// Also send the logged events that the selector's webhook missed.
    pub missed_too: bool,
    /// The part of the archive to go through, once a retrier has fixed it.
    pub archive: Option<Span>,
    /// The same for the app's log.
    pub log: Option<Span>,
    /// Dead letters whose successors are confirmed, and that may not be resolved yet.
    pub unresolved: Vec<u64>,
    pub replayed: u64,
    /// Dead letters that have no app to go to, or whose payloads were erased.
    pub skipped: u64,
    /// The log no longer held the events of the range up to this time.
    pub missing_until: Option<Millis>,
    pub created_at: Millis,
    pub finished_at: Option<Millis>,
    /// It is stored beside the job, so that cancelling cannot overwrite a retrier's progress.
    #[serde(skip)]
    pub cancelled_at: Option<Millis>,
}

/// Offsets or sequences from `first` up to, and not including, `end`.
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
    pub fn new(id: String, selector: Selector, missed_too: bool, now: Millis) -> Self {
        Self {
            v: V1,
            id,
            selector,
            missed_too,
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
        let [archive, log] = [self.archive, self.log].map(|span| span.map_or(0.0, |span| span.progress()));
        match (self.finished_at, self.missed_too) {
            (Some(_), _) => 1.0,
            (None, true) => f64::midpoint(archive, log),
            (None, false) => archive,
        }
    }
}
