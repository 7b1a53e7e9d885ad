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

impl Namespace {
    fn name(&self, suffix: impl fmt::Display) -> ShortString {
        ShortString::truncated(format!("{}.{suffix}", self.0))
    }

    /// The exchange that publishers send events to.
    pub fn events(&self) -> ShortString {
        self.name("events")
    }

    /// The exchange that spreads apps over the intake queues, when there are several.
    pub fn shards(&self) -> ShortString {
        self.name("shards")
    }

    /// Events that no dispatcher has taken yet.
    pub fn intake(&self, shard: usize) -> ShortString {
        self.name(format_args!("intake.{shard}"))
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

    /// The exchange and the queue for events that dispatchers keep failing to take.
    pub fn quarantine(&self) -> ShortString {
        self.name("quarantine")
    }
}
