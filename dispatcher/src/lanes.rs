//! Lends a lane to each app that publishes faster than it is served, and takes it back when the app has caught up.
//!
//! Every dispatcher reads every lane at all times, so no event depends on a loan. A loan only decides where an app's
//! next events go. Any dispatcher may take any step, and each step is safe to repeat.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::try_join_all;
use hookladder_amqp::names::IntakeQueue;
use hookladder_apps::ServiceError;
use hookladder_apps::registry::AppView;
use hookladder_node::Node;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::lock;
use hookladder_shared::ids::SYSTEM_APP;
use hookladder_store::lanes::LaneLoan;
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::plan::BATCH_DELIVERIES;
use crate::received::Received;

#[derive(Default)]
pub struct Lanes {
    observed: Mutex<Observed>,
    app_fell_behind: Notify,
    /// The apps whose lanes this dispatcher has bound, with those lanes.
    bound: Mutex<HashMap<String, usize>>,
}

/// What the intake has seen since the last review.
#[derive(Default)]
struct Observed {
    behind: HashSet<String>,
    /// Apps, and the lanes that their events came from.
    in_lanes: HashSet<(String, usize)>,
    /// Apps whose events came from an ordered queue and should not have, or the other way round.
    misrouted: HashSet<String>,
}

impl Lanes {
    pub fn has_lane(&self, app_id: &str) -> bool {
        lock(&self.bound).contains_key(app_id)
    }

    /// The app's events are holding up others in a shared queue.
    pub fn note_behind(&self, app_id: &str) {
        if lock(&self.observed).behind.insert(app_id.to_owned()) {
            self.app_fell_behind.notify_one();
        }
    }

    /// Events of the app have come from `queue`. If a dispatcher has moved them there, that says nothing of the app's route.
    pub fn note_route(&self, view: &AppView, queue: IntakeQueue, is_moved: bool) {
        if let IntakeQueue::Lane(lane) = queue {
            lock(&self.observed).in_lanes.insert((view.app.id.clone(), lane));
        }
        if !is_moved && view.has_ordered_webhook != matches!(queue, IntakeQueue::Ordered(_)) {
            lock(&self.observed).misrouted.insert(view.app.id.clone());
        }
    }

    /// An event that was moved to the app's lane has come back through a shared queue, so the binding is gone.
    pub fn note_unbound(&self, app_id: &str) {
        lock(&self.bound).remove(app_id);
    }
}

/// Sees, as events arrive, which apps keep others waiting in a queue.
#[derive(Default)]
pub struct Crowding {
    /// How many events have arrived while the consumer was full, in all and by app. They begin anew after one prefetch.
    total: usize,
    by_app: HashMap<String, usize>,
    /// The one app that has used each ordered queue, or `None` once there have been two.
    only_app: HashMap<usize, Option<String>>,
}

impl Crowding {
    /// Whether the app's events can delay those of others in `queue`.
    pub fn is_shared(&mut self, queue: IntakeQueue, app_id: &str) -> bool {
        let IntakeQueue::Ordered(number) = queue else { return queue.is_shared() };
        let only_app = self.only_app.entry(number).or_insert_with(|| Some(app_id.to_owned()));
        only_app.take_if(|only_app| only_app != app_id);
        only_app.is_none()
    }

    /// While the consumer has room, an app is behind once its `unclaimed` events are 1/8 of the prefetch. While the consumer
    /// is full, it is behind once it has 1/32 of the events that arrive.
    pub fn is_behind(&mut self, Received { event, receipt, .. }: &Received, unclaimed: usize) -> bool {
        const FEWEST: usize = 4;
        let prefetch = receipt.consumer_prefetch();
        if !receipt.is_consumer_full() {
            return unclaimed >= (prefetch / 8).max(BATCH_DELIVERIES);
        }
        if self.total >= prefetch.max(FEWEST) {
            (self.total, self.by_app) = Default::default();
        }
        let own = self.by_app.entry(event.app_id.clone()).or_default();
        (self.total, *own) = (self.total + 1, *own + 1);
        *own >= (prefetch / 32).max(FEWEST)
    }
}

pub struct Lender {
    node: Arc<Node>,
    lanes: Arc<Lanes>,
    /// By app, as Redis last gave them.
    loans: HashMap<String, LaneLoan>,
    has_found_queues: bool,
}

/// Whatever fails here is observed again, and tried again.
impl Chore for Lender {
    const SCHEDULE: Schedule = chores::LANES;

    async fn round(&mut self) -> RoundResult {
        if !self.has_found_queues {
            self.node.routes.find_queues(self.node.settings.max_lanes).await?;
            self.has_found_queues = true;
        }
        Ok(self.review().await?)
    }

    /// An app that falls behind gets its lane at once.
    async fn rest(&mut self, pause: Duration) {
        let next_round = Instant::now() + pause;
        while timeout_at(next_round, self.lanes.app_fell_behind.notified()).await.is_ok() {
            self.lend().await.unwrap_or_else(|error| log_failure("lending a lane", &error));
        }
    }
}

impl Lender {
    pub fn new(node: Arc<Node>, lanes: Arc<Lanes>) -> Self {
        METRICS.lanes_limit.set(node.settings.max_lanes as i64);
        Self { node, lanes, loans: HashMap::new(), has_found_queues: false }
    }

    async fn sync(&mut self, busy: &[String], unbound: &[String]) -> Result<(), ServiceError> {
        self.loans = self.node.store.lanes().sync(busy, unbound).await?;
        METRICS.lanes_in_use.set(self.loans.len() as i64);
        let is_lent = |app_id: &String, lane: &mut usize| {
            self.loans.get(app_id) == Some(&LaneLoan { lane: *lane, has_expired: false })
        };
        lock(&self.lanes.bound).retain(is_lent);
        Ok(())
    }

    /// An app that has the installation to itself delays nobody.
    async fn has_several_apps(&self) -> Result<bool, ServiceError> {
        let system_app_listens =
            || self.node.registry.cached(SYSTEM_APP).is_some_and(|view| !view.targets.is_empty());
        Ok(self.node.store.apps().count().await? > 1 || system_app_listens())
    }

    /// Gets the apps that are behind their lanes, as far as the pool goes.
    async fn lend(&mut self) -> Result<(), ServiceError> {
        if !self.has_several_apps().await? {
            return Ok(());
        }
        let behind = Vec::from_iter(lock(&self.lanes.observed).behind.iter().cloned());
        self.sync(&behind, &[]).await?;
        let without_lane = behind.into_iter().filter(|app_id| !self.lanes.has_lane(app_id));
        let to_bind =
            Vec::from_iter(without_lane.filter_map(|app_id| Some((self.loans.get(&app_id)?.lane, app_id))));
        if to_bind.is_empty() {
            return Ok(());
        }
        let (routes, bound) = (&self.node.routes, &self.lanes.bound);
        // A busy broker takes a tenth of a second or more for each, so they go side by side.
        let binds = to_bind.into_iter().map(|(lane, app_id)| async move {
            routes.bind(&app_id, IntakeQueue::Lane(lane)).await?;
            tracing::info!(app_id, lane, "an app publishes faster than it is served, and gets a lane");
            lock(bound).insert(app_id, lane);
            Ok::<_, ServiceError>(())
        });
        try_join_all(binds).await?;
        Ok(self.node.routing.share_intake_queues().await?)
    }

    /// Extends the loans of lanes in which events are waiting, ends the others, and corrects routes.
    async fn review(&mut self) -> Result<(), ServiceError> {
        let (node, Observed { in_lanes, misrouted, .. }) =
            (self.node.clone(), std::mem::take(&mut *lock(&self.lanes.observed)));
        node.routing.share_intake_queues().await?;
        for app_id in misrouted {
            match node.routing.correct_route(&app_id).await? {
                true => tracing::info!(app_id, "an app takes its ordered route"),
                false => tracing::info!(app_id, "an app no longer takes an ordered route"),
            }
        }
        if self.loans.is_empty() && in_lanes.is_empty() {
            return Ok(());
        }

        let mut busy = Vec::new();
        for (app_id, loan) in self.loans.iter().filter(|(_, loan)| !loan.has_expired) {
            if node.routes.depth(node.topology.namespace.intake(IntakeQueue::Lane(loan.lane))).await?
                > Some(0)
            {
                busy.push(app_id.clone());
            }
        }
        self.sync(&busy, &[]).await?;
        // A binding outlives its loan if Redis forgets the loan, or if a frozen dispatcher binds late.
        for (app_id, lane) in in_lanes {
            if self.loans.get(&app_id).is_none_or(|loan| loan.lane != lane) {
                node.routes.unbind(&app_id, IntakeQueue::Lane(lane)).await?;
            }
        }
        let mut unbound = Vec::new();
        for (app_id, loan) in self.loans.iter().filter(|(_, loan)| loan.has_expired) {
            node.routes.unbind(app_id, IntakeQueue::Lane(loan.lane)).await?;
            unbound.push(app_id.clone());
        }
        if unbound.is_empty() { Ok(()) } else { self.sync(&[], &unbound).await }
    }
}
