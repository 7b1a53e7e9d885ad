//! Idempotency: which events have been seen, and who may attempt which delivery.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:e:<digest>` | The event's sequence, while it is pending and for the idempotency window |
//! | `APP:o:<digest>` | Hash of the event's open chains (see `scripts/chains.lua`), for 40 days after the last step |
//! | `APP:x:<digest>:<chain>` | Marks an ended chain that may have copies in a queue |

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use redis::{FromRedisValue, ParsingError, Value};

use super::batch::Batched;
use super::history::declare_history;
use super::{Call, Store, StoreError, encode, script};
use crate::message::Delivery;
use crate::model::delivery::{Attempt, Standing, Status};
use crate::time::{self, MINUTE, Millis};
use crate::{Event, ids};

/// How long a dead dispatcher's deliveries stay out of reach.
pub const LEASE: Duration = Duration::from_secs(5);

/// Nobody publishes a generated id again, so its key only has to outlast a redelivery.
const GENERATED_ID_WINDOW: Duration = MINUTE.saturating_mul(10);

/// Stands for an event's id in keys: short, and different in a re-created app.
pub fn digest(app_epoch: Millis, event_id: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&ids::digest(&[&app_epoch.to_be_bytes(), event_id.as_bytes()])[..12])
}

/// One claimant's hold on one chain.
#[derive(Clone, Debug)]
pub struct Lease {
    pub app_id: String,
    pub digest: String,
    pub webhook_id: String,
    pub chain: String,
    pub attempt: u32,
    pub owner: u64,
}

impl Lease {
    pub fn new(delivery: &Delivery, digest: String, owner: u64) -> Self {
        let chain = match delivery.generation.as_str() {
            "" => delivery.webhook_id.clone(),
            generation => format!("{}/{generation}", delivery.webhook_id),
        };
        let (app_id, webhook_id) = (delivery.app_id.clone(), delivery.webhook_id.clone());
        Self { app_id, digest, webhook_id, chain, attempt: delivery.attempt, owner }
    }

    fn add_to(&self, call: &mut Call) {
        call.declare(format_args!("o:{}", self.digest));
        call.declare(format_args!("x:{}:{}", self.digest, self.chain));
        call.arg(&self.digest).arg(&self.webhook_id).arg(&self.chain).arg(self.attempt).arg(self.owner);
    }
}

pub struct ClaimEvent<'a> {
    pub digest: String,
    pub owner: u64,
    pub generated_id: bool,
    pub event: &'a Event,
    pub webhook_ids: Vec<&'a str>,
    /// Inactive webhooks that would have heard it.
    pub missed_by: Vec<&'a str>,
}

/// The event's sequence; and for a duplicate or a redelivery, the webhooks whose first attempt is
/// not settled. For a new event, every delivery asked for is leased.
pub type EventClaim = (u64, Option<Unsettled>);

/// Webhook ids: those now leased to the caller, and those leased to someone else.
pub type Unsettled = (Vec<String>, Vec<String>);

impl Store {
    /// Logs the events that are new, in order, and leases their deliveries. Returns `None`, having
    /// done nothing, if the app is no longer at the `version` that the webhooks were chosen from.
    pub async fn claim_events(
        &self,
        app_id: &str,
        version: &str,
        claims: &[ClaimEvent<'_>],
    ) -> Result<Option<Vec<EventClaim>>, StoreError> {
        let window = self.settings.idempotency_window;
        let mut call = self.call(script!("chains", "logs", "claim_events"), app_id);
        call.keys(["state", "log"]);
        call.arg(version).arg(time::millis(LEASE)).arg(self.log_limits(usize::MAX));
        for claim in claims {
            let window = if claim.generated_id { window.min(GENERATED_ID_WINDOW) } else { window };
            call.declare(format_args!("e:{}", claim.digest));
            call.declare(format_args!("o:{}", claim.digest));
            call.arg(&claim.digest).arg(claim.owner).arg(time::millis(window));
            call.arg(claim.event.to_json()).arg(claim.missed_by.join(" "));
            call.arg(claim.webhook_ids.len()).arg(&claim.webhook_ids);
        }
        self.run(&call).await
    }

    /// How long an ended chain is remembered: never less than a parked copy takes to come round.
    fn ended_window(&self) -> Millis {
        time::millis(self.settings.idempotency_window.max(self.settings.max_wait + GENERATED_ID_WINDOW))
    }
}

pub struct ClaimDelivery(pub Arc<Lease>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DeliveryClaim {
    Granted,
    /// Someone else holds the lease, and may yet crash: look again later.
    Busy,
    /// This attempt has been made and recorded.
    Done,
}

impl FromRedisValue for DeliveryClaim {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        Ok(match String::from_redis_value(value)?.as_str() {
            "granted" => Self::Granted,
            "done" => Self::Done,
            _ => Self::Busy,
        })
    }
}

impl Batched for ClaimDelivery {
    /// With the app's version.
    type Reply = (DeliveryClaim, Option<String>);

    fn app_id(&self) -> &str {
        &self.0.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("chains", "claim_deliveries"), app_id);
        call.arg(time::millis(LEASE)).arg(store.ended_window());
        call
    }

    fn add_to(&self, call: &mut Call) {
        self.0.add_to(call);
    }
}

pub struct Renew(pub Arc<Lease>);

impl Batched for Renew {
    type Reply = ();
    const LINGER: Duration = Duration::from_millis(20);

    fn app_id(&self) -> &str {
        &self.0.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("chains", "renew"), app_id);
        call.arg(time::millis(LEASE));
        call
    }

    fn add_to(&self, call: &mut Call) {
        call.declare(format_args!("o:{}", self.0.digest));
        call.arg(&self.0.digest).arg(&self.0.chain).arg(self.0.owner);
    }
}

/// What becomes of a chain. Its successor, if it has one, must be confirmed first.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// The attempt goes on, and a guard copy is parked.
    Guard,
    /// The same attempt waits in a queue.
    Postpone,
    /// The next attempt waits in a queue.
    Retry,
    End(Status),
}

pub struct Record {
    pub lease: Arc<Lease>,
    pub step: Step,
    /// Whether the delivery may have been a message of its own.
    pub queued: bool,
    pub delivery_id: String,
    pub standing: Standing,
    pub attempt: Option<Attempt>,
}

impl Batched for Record {
    /// Since when the webhook has done nothing but fail, or 0.
    type Reply = Millis;
    const LINGER: Duration = Duration::from_millis(4);

    fn app_id(&self) -> &str {
        &self.lease.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("chains", "logs", "record"), app_id);
        call.keys(["state", "deliveries"]);
        call.arg(store.ended_window()).arg(store.history_limits(usize::MAX));
        call.arg(time::millis(store.settings.disable_after / 2));
        call
    }

    fn add_to(&self, call: &mut Call) {
        let (step, status) = match self.step {
            Step::Guard => ("guard", Status::Pending),
            Step::Postpone => ("postpone", Status::Pending),
            Step::Retry => ("retry", Status::Pending),
            Step::End(status) => ("end", status),
        };
        let attempt = self.attempt.as_ref().map(|attempt| [b"\n", &encode(attempt)[..]].concat());
        call.declare(format_args!("e:{}", self.lease.digest));
        declare_history(call, &self.lease.webhook_id);
        self.lease.add_to(call);
        call.arg(step).arg(self.queued).arg(&self.delivery_id).arg(status.as_str());
        call.arg(encode(&self.standing)).arg(attempt.unwrap_or_default());
    }
}
