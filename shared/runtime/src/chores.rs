//! Runs a node's background work. A **chore** does one round of work, rests, and does the next.
//!
//! A round that fails or panics is tried again within two seconds. `doctor` shows the last error of a chore that goes on
//! failing.

use std::collections::BTreeMap;
use std::error::Error;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use hookladder_shared::time::HOUR;
use tokio_util::sync::CancellationToken;

use crate::intervals::{CHECK, POLL, SURVEY, until_tick};
use crate::lock;
use crate::retry::Backoff;

/// A chore's name, and the time from one of its rounds to the next.
#[derive(Clone, Copy)]
pub struct Schedule {
    name: &'static str,
    every: Duration,
}

// Every node.
pub const JOURNAL: Schedule = Schedule { name: "watching the journal", every: CHECK };
pub const QUEUES: Schedule = Schedule { name: "watching the queues", every: SURVEY };
pub const STALLS: Schedule = Schedule { name: "looking for stalls", every: SURVEY };
// Every node on a Redis Cluster.
pub const CATALOGUE: Schedule = Schedule { name: "following the catalogue", every: POLL };
// Dispatchers.
pub const BACKLOGS: Schedule = Schedule { name: "following the pool of backlogs", every: POLL };
pub const LANES: Schedule = Schedule { name: "lending lanes", every: CHECK };
pub const STATS: Schedule = Schedule { name: "reporting statistics", every: CHECK };
pub const ENDED_MARKS: Schedule = Schedule { name: "marking ended deliveries again", every: SURVEY };
pub const FREE_BACKLOGS: Schedule = Schedule { name: "looking into free backlog queues", every: SURVEY };
// Retriers.
pub const DEAD_INDEX: Schedule = Schedule { name: "indexing dead letters", every: CHECK };
pub const REPLAYS: Schedule = Schedule { name: "starting replays", every: CHECK };
pub const QUARANTINE: Schedule = Schedule { name: "emptying the quarantine", every: CHECK };
pub const JANITOR: Schedule = Schedule { name: "trimming history", every: SURVEY };
pub const NOTICES: Schedule = Schedule { name: "reporting on webhooks", every: SURVEY };
pub const ARCHIVE_SEGMENTS: Schedule = Schedule { name: "ending old segments of the archive", every: HOUR };
// Retriers with a database.
pub const HISTORY: Schedule = Schedule { name: "writing history to PostgreSQL", every: CHECK };
pub const DATABASE: Schedule = Schedule { name: "looking after the database", every: SURVEY };
pub const ERASURES: Schedule = Schedule { name: "running erasure jobs", every: CHECK };

pub type RoundResult = Result<(), Box<dyn Error + Send + Sync>>;

pub trait Chore: Send + 'static {
    const SCHEDULE: Schedule;

    /// It must be safe to repeat, and to drop at any moment.
    fn round(&mut self) -> impl Future<Output = RoundResult> + Send;

    /// Waits for the next round, which is due after `pause`. A chore that can learn of work sooner overrides this.
    fn rest(&mut self, pause: Duration) -> impl Future<Output = ()> + Send {
        tokio::time::sleep(pause)
    }
}

/// A chore whose last round has failed.
#[derive(Clone)]
pub struct Failing {
    pub name: &'static str,
    pub last_error: String,
    /// When the first of its failures in a row was.
    pub since: Instant,
}

#[derive(Clone, Default)]
pub struct Chores {
    failing: Arc<Mutex<BTreeMap<&'static str, Failing>>>,
}

impl Chores {
    /// The first round begins at once, and the last is dropped at `stop`.
    pub fn start(&self, stop: &CancellationToken, chore: impl Chore) {
        tokio::spawn(stop.clone().run_until_cancelled_owned(self.clone().supervise(chore)));
    }

    async fn supervise<C: Chore>(self, mut chore: C) {
        let (Schedule { name, every }, mut backoff) = (C::SCHEDULE, Backoff::default());
        loop {
            let round_and_rest = async {
                chore.round().await?;
                lock(&self.failing).remove(name);
                chore.rest(until_tick(every)).await;
                RoundResult::Ok(())
            };
            let error = match AssertUnwindSafe(round_and_rest).catch_unwind().await {
                Ok(Ok(())) => {
                    backoff = Backoff::default();
                    continue;
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it has panicked, and the log has the place".to_owned(),
            };
            backoff.note(name, &error);
            let since = lock(&self.failing).get(name).map_or_else(Instant::now, |earlier| earlier.since);
            lock(&self.failing).insert(name, Failing { name, last_error: error, since });
            backoff.pause().await;
        }
    }

    pub fn failing(&self) -> Vec<Failing> {
        lock(&self.failing).values().cloned().collect()
    }

    pub fn last_error(&self, schedule: Schedule) -> Option<String> {
        lock(&self.failing).get(schedule.name).map(|failing| failing.last_error.clone())
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;

    /// Fails, panics, and then succeeds. Before each round it tells what the runner has noted.
    struct Unlucky {
        rounds: u32,
        chores: Chores,
        noted: mpsc::UnboundedSender<Option<String>>,
    }

    impl Chore for Unlucky {
        const SCHEDULE: Schedule = JANITOR;

        async fn round(&mut self) -> RoundResult {
            self.noted.send(self.chores.last_error(JANITOR))?;
            self.rounds += 1;
            assert_ne!(self.rounds, 2);
            if self.rounds == 1 { Err("no luck".into()) } else { Ok(()) }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_chore_outlives_errors_and_panics_and_ends_when_it_is_stopped() {
        let (chores, stop, (noted, mut notes)) =
            (Chores::default(), CancellationToken::new(), mpsc::unbounded_channel());
        chores.start(&stop, Unlucky { rounds: 0, chores: chores.clone(), noted });
        assert_eq!(notes.recv().await, Some(None));
        assert_eq!(notes.recv().await, Some(Some("no luck".into())));
        assert!(notes.recv().await.flatten().unwrap().contains("panicked"));
        assert_eq!(notes.recv().await, Some(None));
        stop.cancel();
        assert_eq!(notes.recv().await, None);
    }
}
