//! Runs bulk replays. Each step is safe to repeat, and progress is saved after each batch, so any
//! retrier can take up a job whose lease has run out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::probe::depth;
use hookladder_amqp::publisher::Outgoing;
use hookladder_amqp::timed;
use hookladder_apps::ServiceError;
use hookladder_history::archive::stream::Start;
use hookladder_history::archive::{Archive, NoSuccessor};
use hookladder_history::replay::{BATCH, BATCH_BYTES};
use hookladder_model::archive::Item;
use hookladder_model::job::{Job, Span};
use hookladder_node::Node;
use hookladder_queues::deliveries;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::{LEASE, QUICK_POLL};
use hookladder_runtime::retry::{Retryable, retry_forever};
use hookladder_shared::time;
use tokio::task::JoinSet;
use tokio::time::sleep;

const JOBS_AT_ONCE: usize = 4;

/// A job waits while this many messages are ready in the queue that it feeds, so that it does
/// not build a backlog in front of fresh events or of retries that fall due.
const QUEUE_ROOM: u32 = 200;

/// After this long a batch goes anyway, or a lasting flood of events would starve the job.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub struct Replays {
    node: Arc<Node>,
    archive: Arc<Archive>,
    running: JoinSet<()>,
}

impl Replays {
    pub fn new(node: Arc<Node>, archive: Arc<Archive>) -> Self {
        Self { node, archive, running: JoinSet::new() }
    }
}

impl Chore for Replays {
    const SCHEDULE: Schedule = chores::REPLAYS;

    async fn round(&mut self) -> RoundResult {
        while self.running.len() < JOBS_AT_ONCE
            && let Some(job) = self.node.store.jobs().take().await?
        {
            self.running.spawn(
                Replay { node: self.node.clone(), archive: self.archive.clone(), saved: job.clone(), job }
                    .run_under_lease(),
            );
        }
        Ok(())
    }

    /// The end of a job makes room for the next.
    async fn rest(&mut self, pause: Duration) {
        tokio::select! {
            Some(_) = self.running.join_next() => {}
            () = sleep(pause) => {}
        }
    }
}

struct Replay {
    node: Arc<Node>,
    archive: Arc<Archive>,
    job: Job,
    /// The job as it was after the last batch.
    saved: Job,
}

/// Why a job stopped before its end.
enum Stop {
    /// It was cancelled, or another retrier finished it.
    NotWanted,
    Unavailable(ServiceError),
}

impl<E: Into<ServiceError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Unavailable(error.into())
    }
}

impl Replay {
    /// After an error the lease runs out, and the job is taken up again.
    async fn run_under_lease(self) {
        let (store, id) = (self.node.store.clone(), self.job.id.clone());
        let renew = async {
            while retry_forever(|| store.jobs().renew(&id)).await {
                sleep(LEASE / 3).await;
            }
            // The job stops by itself before its next batch, so that none is left half done.
            sleep(LONGEST_PAUSE + LEASE).await;
        };
        tokio::select! {
            ended = self.run() => {
                if let Err(Stop::Unavailable(error)) = ended {
                    log_failure("a replay", &error);
                }
            }
            () = renew => {}
        }
    }

    async fn run(mut self) -> Result<(), Stop> {
        self.resolve().await?;
        self.replay_dead_letters().await?;
        while let Some(batch) = self.node.history.next_to_replay(&mut self.job).await? {
            let route = |delivery| deliveries::route(delivery, &self.node.topology, time::now());
            self.send(batch.iter().map(route).collect()).await?;
        }
        self.job.finished_at = Some(time::now());
        tracing::info!(replay_id = self.job.id, replayed = self.job.replayed, "replay finished");
        Ok(self.node.store.jobs().save(&self.job).await?)
    }

    async fn resolve(&mut self) -> Result<(), ServiceError> {
        match std::mem::take(&mut self.job.unresolved) {
            offsets if offsets.is_empty() => Ok(()),
            offsets => self.archive.resolve(offsets).await,
        }
    }

    /// Waits for room, publishes `messages`, and saves the job's progress.
    async fn send(&mut self, messages: Vec<Outgoing>) -> Result<(), Stop> {
        let node = &self.node;
        let names = &node.topology.namespace;
        let mut queues = vec![names.retries()];
        if messages.iter().any(|message| message.exchange == names.events()) {
            queues.extend((0..node.settings.shards).map(|shard| names.intake(IntakeQueue::Shared(shard))));
        }
        if !messages.is_empty() {
            let channel = self.archive.connection.channel().await?;
            let until = Instant::now() + LONGEST_PAUSE;
            for queue in queues {
                while Instant::now() < until
                    && timed(depth(&channel, queue.clone())).await?.is_some_and(|ready| ready > QUEUE_ROOM)
                {
                    sleep(QUICK_POLL).await;
                }
            }
        }
        if !node
            .store
            .jobs()
            .begin_batch(&Job { under_way: messages.len() as u64, ..self.saved.clone() })
            .await?
        {
            return Err(Stop::NotWanted);
        }
        if !messages.is_empty() {
            self.job.replayed += messages.len() as u64;
            self.archive.publisher.publish(messages).await?;
        }
        self.job.under_way = 0;
        self.saved = self.job.clone();
        Ok(node.store.jobs().save(&self.job).await?)
    }

    async fn replay_dead_letters(&mut self) -> Result<(), Stop> {
        let store = self.node.store.clone();
        let end = self.archive.end().await?;
        // The index knows what is resolved only as far as it has read.
        let caught_up = async || {
            while store.dead_index().state().await?.cursor.is_none_or(|(offset, _)| offset < end) {
                sleep(QUICK_POLL).await;
            }
            Ok::<_, ServiceError>(())
        };
        caught_up().await?;
        // The end is fixed once, so that what fails again is not replayed again.
        let mut span = match self.job.archive {
            Some(span) => Span { end: span.end.min(end), ..span },
            None => Span::new(store.dead_index().first_open_offset().await?.unwrap_or(end), end),
        };
        let mut reader = self.archive.reader(Start::Offset(span.next.min(end))).await?;
        self.job.archive = Some(span);
        while !span.is_done() {
            let (mut letters, mut bytes, batch_end) = (Vec::new(), 0, span.next + 10 * BATCH as u64);
            while !span.is_done() && span.next < batch_end && letters.len() < BATCH && bytes < BATCH_BYTES {
                let entry = timed(reader.next()).await?;
                span.next = entry.offset + 1;
                if let Item::Letter(letter) = entry.item
                    && entry.offset < span.end
                    && self.job.selector.selects(&letter.summary)
                {
                    let successor = match self.archive.successor(&letter).await {
                        Err(NoSuccessor::Store(error)) if !error.is_permanent() => return Err(error.into()),
                        successor => successor.ok(),
                    };
                    bytes += successor.as_ref().map_or(0, |message| message.body.len());
                    letters.push((entry.offset, (letter.summary.app_id, successor)));
                }
            }
            caught_up().await?;
            let mut messages = Vec::new();
            for (offset, (_, successor)) in
                store.dead_index().keep_open(letters, |(app_id, _)| app_id).await?
            {
                self.job.skipped += u64::from(successor.is_none());
                self.job.unresolved.extend(successor.as_ref().map(|_| offset));
                messages.extend(successor);
            }
            self.job.archive = Some(span);
            self.send(messages).await?;
            self.resolve().await?;
        }
        Ok(())
    }
}
