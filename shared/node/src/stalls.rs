//! Notices work that could go and has not moved for a minute, and says so in the log, a metric and `doctor`.
//!
//! A node sees from the inside that one of its own readers is stuck. It sees from the outside that nobody reads a queue:
//! the queue has messages ready, and no node reports having dealt with any.
//!
//! The same reports tell `doctor` of the chores that keep failing on any node.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use hookladder_model::stall::{Cause, Stall};
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::failures::{latest_failure, log_failure};
use hookladder_runtime::intervals::SURVEY;
use hookladder_runtime::lock;
use hookladder_runtime::progress::Progress;
use hookladder_runtime::throttle::Throttle;
use hookladder_shared::ids;
use hookladder_shared::time::{self, MINUTE};
use hookladder_store::StoreError;
use hookladder_store::stalls::Report;
use hookladder_telemetry::metrics::METRICS;

use crate::Node;

const STALLED_AFTER: Duration = MINUTE;

/// Stands for all backlog queues, which no dispatcher is reading.
const ALL_BACKLOGS: &str = "backlog.*";

#[derive(Default)]
pub struct Stalls {
    readers: Mutex<Vec<Watched>>,
    /// What this node found at its last look.
    found: Mutex<Vec<Stall>>,
}

struct Watched {
    progress: Weak<Progress>,
    moves: u64,
    moved_at: Option<Instant>,
}

impl Stalls {
    /// Watches this node's reader of `queue`, for as long as the result is kept.
    pub fn watch(&self, queue: &str) -> Arc<Progress> {
        let progress = Arc::new(Progress::new(queue.to_owned()));
        lock(&self.readers).push(Watched { progress: Arc::downgrade(&progress), moves: 0, moved_at: None });
        progress
    }

    /// The queues that have moved lately, and those whose readers are in trouble at this moment.
    fn sample(&self) -> (Vec<String>, Vec<(String, Cause)>) {
        let (mut moving, mut troubled) = (Vec::new(), Vec::new());
        lock(&self.readers).retain_mut(|reader| {
            let Some(progress) = reader.progress.upgrade() else { return false };
            let moves = progress.moves();
            if moves != std::mem::replace(&mut reader.moves, moves) {
                reader.moved_at = Some(Instant::now());
            } else if progress.has_work() && !progress.lacks_a_message() {
                troubled.push((progress.queue.clone(), Cause::ReaderStuck));
            }
            if progress.lacks_a_message() {
                troubled.push((progress.queue.clone(), Cause::MessageMissing));
            }
            if reader.moved_at.is_some_and(|at| at.elapsed() < SURVEY * 2) {
                moving.push(progress.queue.clone());
            }
            true
        });
        (moving, troubled)
    }

    /// Tells the log and the metric what has changed since the last look.
    fn publish(&self, stalls: Vec<Stall>) {
        static LOG_LIMIT: Throttle = Throttle::new(20);
        let before = std::mem::replace(&mut *lock(&self.found), stalls.clone());
        let is_among = |stall: &Stall, others: &[Stall]| {
            others.iter().any(|other| other.queue == stall.queue && other.cause == stall.cause)
        };
        for stall in before.iter().filter(|stall| !is_among(stall, &stalls)) {
            METRICS.set_stalled(stall, false);
            if LOG_LIMIT.allows() {
                tracing::info!(queue = stall.queue, "a queue moves again");
            }
        }
        for stall in stalls.iter().filter(|stall| !is_among(stall, &before)) {
            METRICS.set_stalled(stall, true);
            if LOG_LIMIT.allows() {
                tracing::error!(queue = stall.queue, cause = stall.cause.as_str(), "{stall}");
            }
        }
    }
}

/// What the nodes have found. Without Redis, it is what this node has found.
pub struct Findings {
    /// One for each queue.
    pub stalls: Vec<Stall>,
    /// The last error of each, by its name.
    pub failing_chores: BTreeMap<String, String>,
}

pub async fn of_all_nodes(node: &Node) -> Findings {
    let reports =
        node.store.stalls().reports().await.inspect_err(|error| log_failure("reading stalls", error));
    let (mut stalls, mut failing_chores) = (lock(&node.stalls.found).clone(), failing_chores(node));
    for report in reports.into_iter().flatten() {
        stalls.extend(report.stalls);
        failing_chores.extend(report.failing_chores);
    }
    // What a queue's reader has found says more than `Unread`, which sorts lowest.
    stalls.sort_by(|a, b| a.queue.cmp(&b.queue).then_with(|| b.cmp(a)));
    stalls.dedup_by(|a, b| a.queue == b.queue);
    Findings { stalls, failing_chores }
}

/// A short outage fails many chores, and needs nobody's attention.
fn failing_chores(node: &Node) -> BTreeMap<String, String> {
    let lasting = node.chores.failing().into_iter().filter(|chore| chore.since.elapsed() >= SURVEY * 2);
    lasting.map(|chore| (chore.name.to_owned(), chore.last_error)).collect()
}

pub(crate) struct StallWatch {
    node: Arc<Node>,
    node_id: String,
    troubled_since: HashMap<(String, Cause), Instant>,
    /// Whether Redis holds a report of this node's that says anything.
    has_reported: bool,
}

impl StallWatch {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, node_id: ids::random::<9>(), troubled_since: HashMap::new(), has_reported: false }
    }

    /// Those of `troubled` that have been so at every look for long enough.
    fn lasting(&mut self, troubled: Vec<(String, Cause)>) -> Vec<Stall> {
        let with_its_start = |trouble| {
            let since = self.troubled_since.get(&trouble).copied().unwrap_or_else(Instant::now);
            (trouble, since)
        };
        self.troubled_since = HashMap::from_iter(troubled.into_iter().map(with_its_start));
        let lasting =
            self.troubled_since.iter().filter(|(_, since)| since.elapsed() + SURVEY >= STALLED_AFTER);
        lasting
            .map(|((queue, cause), _)| Stall { queue: queue.clone(), cause: *cause, error: latest_failure() })
            .collect()
    }
}

impl Chore for StallWatch {
    const SCHEDULE: Schedule = chores::STALLS;

    async fn round(&mut self) -> RoundResult {
        let node = self.node.clone();
        let (moving, mut troubled) = node.stalls.sample();
        let mut unread = queues_with_messages(&node);
        unread.retain(|queue| !moving.contains(queue) && !troubled.iter().any(|(own, _)| own == queue));
        // A node that is cut off from Redis still reports its own stalls, in the log and the metric.
        let consulted = consult_other_nodes(&node, &mut unread).await;
        troubled.extend(unread.into_iter().map(|queue| (queue, Cause::Unread)));
        let (stalls, failing_chores) = (self.lasting(troubled), failing_chores(&node));
        node.stalls.publish(stalls.clone());
        consulted?;

        let has_news = !(moving.is_empty() && stalls.is_empty() && failing_chores.is_empty());
        if has_news || self.has_reported {
            let valid_until = time::now() + time::millis(SURVEY * 3);
            node.store
                .stalls()
                .write(&self.node_id, &Report { valid_until, moving, stalls, failing_chores })
                .await?;
            self.has_reported = has_news;
        }
        Ok(())
    }
}

/// Those that should be read at once, and had messages ready a moment ago.
fn queues_with_messages(node: &Node) -> BTreeSet<String> {
    let names = node.topology.queues().into_iter().filter(|queue| node.depth_gauge(queue).get() > 0);
    let names = names.map(|queue| node.topology.short_name(queue.as_str()).to_owned());
    names.filter(|name| !name.starts_with("delay.")).collect()
}

/// Takes out of `unread` the queues that another node is reading, and adds the backlogs if no node reads those.
async fn consult_other_nodes(node: &Node, unread: &mut BTreeSet<String>) -> Result<(), StoreError> {
    for report in node.store.stalls().reports().await? {
        unread.retain(|queue| !report.moving.contains(queue));
    }
    if node.store.stalls().are_backlogs_unread().await? {
        unread.insert(ALL_BACKLOGS.to_owned());
    }
    Ok(())
}
