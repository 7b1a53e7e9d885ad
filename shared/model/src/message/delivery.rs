//! A delivery that has become a message of its own, because it failed or has to wait.

use std::sync::Arc;

use hookladder_shared::time::Millis;
use hookladder_shared::{Event, ids, time};
use serde::{Deserialize, Serialize};

use crate::V1;

/// One event on its way to one webhook. It holds no URL or secret: those are read at each attempt.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub v: V1,
    pub app_id: String,
    /// When the app was created, which tells it from a later app with the same id.
    pub app_epoch: Millis,
    pub webhook_id: String,
    /// Empty at first. Each replay has its own, so that it is not taken for a duplicate.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub generation: String,
    /// The next attempt of this generation, from 1.
    pub attempt: u32,
    pub due_at: Millis,
    /// The event's place in the app's log.
    pub sequence: u64,
    pub accepted_at: Millis,
    /// When this attempt first had to wait.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting_since: Option<Millis>,
    /// The owner of the lease under which this message was put in a backlog. A reader can get the message
    /// before that lease has been given up, and may then take it over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handed_over_by: Option<u64>,
    /// Only for a delivery that has a place in its ordering key's line: the number that its requests carry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_number: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    pub event: Arc<Event>,
}

/// Why someone begins a new chain of attempts for one delivery. The claim reads that from its generation.
#[derive(Clone, Copy)]
pub enum Generation {
    /// The delivery has ended, and is sent again.
    Replay,
    /// The delivery is pending, and is sent without waiting for its retry.
    RetryNow,
    /// The chain makes no attempt, and only ends all others.
    Skip,
}

impl Generation {
    pub fn generate(self) -> String {
        ids::generate(self.prefix())
    }

    /// The same each time, so that a job which repeats a step starts one chain.
    pub fn of_job(self, job_id: &str) -> String {
        ids::derive(self.prefix(), &[job_id.as_bytes()])
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::Replay => "r",
            Self::RetryNow => "now",
            Self::Skip => "skip",
        }
    }
}

/// A message in one of our own queues that this version cannot read.
#[derive(Debug)]
pub enum Unreadable {
    /// Written by a later version, during an upgrade or before a rollback.
    Newer,
    Garbled(String),
}

impl Delivery {
    /// The first attempt, due now.
    pub fn new(app_id: &str, app_epoch: Millis, webhook_id: &str, event: Arc<Event>) -> Self {
        let now = time::now();
        Self {
            v: V1,
            app_id: app_id.to_owned(),
            app_epoch,
            webhook_id: webhook_id.to_owned(),
            generation: String::new(),
            attempt: 1,
            due_at: now,
            sequence: 0,
            accepted_at: now,
            waiting_since: None,
            handed_over_by: None,
            order_number: None,
            traceparent: None,
            event,
        }
    }

    pub fn decode(body: &[u8]) -> Result<Self, Unreadable> {
        #[derive(Deserialize)]
        struct Versioned {
            v: u64,
        }
        match serde_json::from_slice::<Self>(body) {
            Ok(delivery) if ids::is_app_id(&delivery.app_id) && ids::is_name(&delivery.webhook_id) => {
                Ok(delivery)
            }
            Ok(_) => Err(Unreadable::Garbled("it names no valid app and webhook".into())),
            Err(_) if serde_json::from_slice(body).is_ok_and(|m: Versioned| m.v > 1) => {
                Err(Unreadable::Newer)
            }
            Err(error) => Err(Unreadable::Garbled(format!("{:?} error", error.classify()))),
        }
    }

    /// For a message in a backlog. One that someone else has put there may not say when it began to wait.
    pub fn has_waited_since(&self) -> Millis {
        self.waiting_since.unwrap_or(self.due_at)
    }

    pub fn id(&self) -> String {
        ids::delivery(&self.app_id, self.event.key(), &self.webhook_id)
    }
}
