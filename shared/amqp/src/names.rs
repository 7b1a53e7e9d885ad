//! The names of exchanges and queues.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use lapin::types::ShortString;

/// The prefix of every exchange, queue and Redis key.
#[derive(Clone, Debug)]
pub struct Namespace(String);

impl Default for Namespace {
    fn default() -> Self {
        Self("hookladder".into())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}", Self::RULE)]
pub struct InvalidNamespace;

impl InvalidNamespace {
    pub const RULE: &str = "expected 1 to 64 of A-Z, a-z, 0-9, _, - and ., and not RabbitMQ's own `amq`";
}

impl FromStr for Namespace {
    type Err = InvalidNamespace;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let valid = name.len() <= 64 && name.split('.').all(hookladder_shared::ids::is_name);
        if valid && name.split('.').next() != Some("amq") {
            Ok(Self(name.to_owned()))
        } else {
            Err(InvalidNamespace)
        }
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A queue of events that no dispatcher has taken yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum IntakeQueue {
    /// For all apps that have no other route.
    Shared(usize),
    /// For the app that has borrowed it.
    Lane(usize),
    /// For some of the apps that have an ordered webhook. One dispatcher at a time reads it.
    Ordered(usize),
    /// For events that were taken out of a shared queue while their app's part of a Redis Cluster was down.
    Parked,
}

impl IntakeQueue {
    /// How many ordered queues there can be. It decides each app's queue, so it can never change.
    pub const ORDERED_QUEUES: usize = 64;

    pub fn ordered_for(app_id: &str) -> Self {
        let [first_byte, ..] = hookladder_shared::ids::digest(&[app_id.as_bytes()]);
        Self::Ordered(usize::from(first_byte) % Self::ORDERED_QUEUES)
    }

    /// Whether any number of apps may have events in it, so that one app's burst would delay the others.
    pub fn is_shared(self) -> bool {
        matches!(self, Self::Shared(_))
    }

    pub fn is_lane(self) -> bool {
        matches!(self, Self::Lane(_))
    }

    /// Whether it is declared only when it is first needed. The first lane is not, so that an autoscaler can watch it.
    pub fn is_on_demand(self) -> bool {
        !self.is_shared() && self != Self::Lane(0)
    }

    /// Reads what `to_string` wrote.
    pub fn parse(name: &str) -> Option<Self> {
        match name.split_once('.')? {
            ("intake", "parked") => Some(Self::Parked),
            ("intake", number) => number.parse().ok().map(Self::Shared),
            ("lane", number) => number.parse().ok().map(Self::Lane),
            ("ordered", number) => number.parse().ok().map(Self::Ordered),
            _ => None,
        }
    }
}

/// Its name without the namespace.
impl fmt::Display for IntakeQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shared(number) => write!(f, "intake.{number}"),
            Self::Parked => f.write_str("intake.parked"),
            Self::Lane(number) => write!(f, "lane.{number}"),
            Self::Ordered(number) => write!(f, "ordered.{number}"),
        }
    }
}

impl Namespace {
    fn name(&self, suffix: impl fmt::Display) -> ShortString {
        ShortString::truncated(format!("{}.{suffix}", self.0))
    }

    /// The exchange that publishers send events to.
    pub fn events(&self) -> ShortString {
        self.name("events")
    }

    /// The exchange that sends an app's events to its ordered queue, if it is bound there.
    pub fn ordered_routes(&self) -> ShortString {
        self.name("routes.ordered")
    }

    /// The exchange that sends an app's events to its lane, if it has one. Bundles are published here.
    pub fn lane_routes(&self) -> ShortString {
        self.name("routes.lanes")
    }

    /// The exchange that sends all other events to the shared intake queues.
    pub fn shared_route(&self) -> ShortString {
        self.name("routes.shared")
    }

    /// The exchange that leads to [`IntakeQueue::Parked`].
    pub fn parked_route(&self) -> ShortString {
        self.name("routes.parked")
    }

    /// An exchange that routes nothing. It exists once any queue does that [`IntakeQueue::is_on_demand`].
    pub fn on_demand_marker(&self) -> ShortString {
        self.name("on_demand")
    }

    /// The exchange that spreads apps over the shared intake queues, when there are several.
    pub fn shards(&self) -> ShortString {
        self.name("shards")
    }

    pub fn intake(&self, queue: IntakeQueue) -> ShortString {
        self.name(queue)
    }

    /// Deliveries that wait. The TTL is in the name because a queue's arguments cannot change.
    pub fn rung(&self, ttl: Duration) -> ShortString {
        let millis = ttl.as_millis();
        let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let (size, unit) =
            units.into_iter().find(|(size, _)| millis.is_multiple_of(*size)).unwrap_or((1, "ms"));
        self.name(format_args!("delay.{}{unit}", millis / size))
    }

    /// Deliveries whose rung has expired, for the retrier.
    pub fn due(&self) -> ShortString {
        self.name("due")
    }

    /// Deliveries that are ready for a dispatcher.
    pub fn retries(&self) -> ShortString {
        self.name("retries")
    }

    /// One of the pool's queues, in which a webhook's deliveries wait.
    pub fn backlog(&self, number: usize) -> ShortString {
        self.name(format_args!("backlog.{number}"))
    }

    /// The dead-letter exchange.
    pub fn dead(&self) -> ShortString {
        self.name("dead")
    }

    /// The stream that keeps dead letters.
    pub fn archive(&self) -> ShortString {
        self.name("dead.archive")
    }

    /// Holds a copy of each dead letter until the archive has it on disk.
    pub fn recent_dead_letters(&self) -> ShortString {
        self.name("dead.recent")
    }

    /// The queue of records on their way to PostgreSQL. A queue's limit cannot be changed, so it is part of the name.
    pub fn history(&self, max_bytes: usize) -> ShortString {
        self.name(format!("history.{max_bytes}"))
    }

    /// The queue that keeps a copy of every app, webhook, token and event type.
    pub fn journal(&self) -> ShortString {
        self.name("journal")
    }

    /// The exchange and the queue for events that dispatchers keep failing to take.
    pub fn quarantine(&self) -> ShortString {
        self.name("quarantine")
    }

    /// The exchange through which lanes reach the quarantine. Their arguments hold its name, so that cannot change.
    pub fn lane_quarantine(&self) -> ShortString {
        self.name("quarantine.bundles")
    }

    /// The queues in which version 0.2.0 kept bundles apart from other events.
    pub fn retired_queues(&self) -> [ShortString; 2] {
        [self.name("intake.bundles"), self.name("quarantine.bundles")]
    }
}
