//! Which events have been seen, who may attempt which delivery, and what came of each attempt.
//!
//! A **chain** is the series of attempts of one delivery; a replay starts another. A dispatcher **claims**
//! a chain to get its **lease**, and **records** the result. `scripts/chains.lua` has the details.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:e:<digest>` | The event's sequence, while it is pending and for the idempotency window |
//! | `APP:o:<digest>` | Hash of the event's open chains, for 40 days after the last step |
//! | `APP:x:<digest>:<chain>` | Marks an ended chain that may have copies in a queue |

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use hookladder_model::delivery::{Attempt, Progress, Status};
use hookladder_model::message::Delivery;
use hookladder_shared::time::{MINUTE, Millis};
use hookladder_shared::{Event, ids, time};
use redis::{FromRedisValue, ParsingError, Value};

use crate::batch::Batched;
use crate::error::StoreError;
use crate::history::declare_history;
use crate::scripts::{Call, script};
use crate::{Store, encode};

/// How long a dead dispatcher's deliveries stay out of reach.
pub const LEASE: Duration = Duration::from_secs(5);

/// Nobody publishes a generated id again, so its key only has to outlast a redelivery.
const GENERATED_ID_WINDOW: Duration = MINUTE.saturating_mul(10);

/// Time for a message that has stopped waiting to get through the queues.
const QUEUE_DELAY_MARGIN: Duration = MINUTE.saturating_mul(10);

/// Stands for an event's id in keys: short, and different in a re-created app.
pub fn digest(app_epoch: Millis, event_id: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&ids::digest(&[&app_epoch.to_be_bytes(), event_id.as_bytes()])[..12])
}

/// The right to make one attempt of one chain. It lasts for [`LEASE`] unless it is renewed.
#[derive(Clone, Debug)]
pub struct Lease {
    pub app_id: String,
    pub digest: String,
    pub webhook_id: String,
    /// The chain's name: the webhook's id, and for a replay a slash and its generation.
    pub chain: String,
    pub attempt: u32,
    /// A random number, new for each claim, that tells the holder of the lease from others.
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

/// Asks to log an event, and to lease its deliveries to `webhook_ids`.
pub struct ClaimEvent<'a> {
    pub digest: String,
    pub owner: u64,
    pub generated_id: bool,
    pub event: &'a Event,
    pub webhook_ids: Vec<&'a str>,
    /// Webhooks that would have heard it, but take no events now (see `Webhook::takes_events`).
    pub missed_by: Vec<&'a str>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct EventClaim {
    /// The event's place in the app's log.
    pub sequence: u64,
    /// `None` for a new event, all of whose deliveries are now leased to the caller.
    pub repeat: Option<Repeat>,
}

/// What is left to do for an event that was claimed before, and was published or delivered again. It
/// lists the webhooks whose first attempt has been leased and not recorded.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Repeat {
    /// Their lease had run out, and is now the caller's.
    pub granted: Vec<String>,
    /// Another dispatcher still holds their lease.
    pub busy: Vec<String>,
}

impl Store {
    /// Logs the events that are new, in order, and leases their deliveries. Returns `None`, having
    /// done nothing, if the app is no longer at the `version` that the webhooks were chosen from.
    pub async fn claim_events(
        &self,
        app_id: &str,
        version: &str,
        claims: &[ClaimEvent<'_>],
    ) -> Result<Option<Vec<EventClaim>>, StoreError> {
        let window = self.options.idempotency_window;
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
        type Reply = (u64, Option<(Vec<String>, Vec<String>)>);
        let replies: Option<Vec<Reply>> = self.run(&call).await?;
        let claim = |(sequence, repeat): Reply| EventClaim {
            sequence,
            repeat: repeat.map(|(granted, busy)| Repeat { granted, busy }),
        };
        Ok(replies.map(|replies| replies.into_iter().map(claim).collect()))
    }

    /// How long an ended chain is remembered: never less than a copy of its message can wait in the queues.
    fn ended_window(&self) -> Millis {
        time::millis(self.options.idempotency_window.max(self.options.max_wait + QUEUE_DELAY_MARGIN))
    }
}

/// Asks for the lease of a delivery that came as a message of its own.
pub struct ClaimDelivery {
    pub lease: Arc<Lease>,
    /// See [`Delivery::handed_over_by`].
    pub handed_over_by: Option<u64>,
}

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
        &self.lease.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("chains", "claim_deliveries"), app_id);
        call.arg(time::millis(LEASE)).arg(store.ended_window());
        call
    }

    fn add_to(&self, call: &mut Call) {
        // A replay ends the delivery's first chain.
        call.declare(format_args!("x:{}:{}", self.lease.digest, self.lease.webhook_id));
        self.lease.add_to(call);
        call.arg(self.handed_over_by.map(|owner| owner.to_string()).unwrap_or_default());
    }
}

/// Extends a lease, if its owner still holds it.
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

/// What becomes of a chain. If that involves a new message, the broker must have confirmed it first.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// The attempt goes on, and a guard copy is in a rung.
    Guard,
    /// The same attempt waits in a queue.
    Postpone,
    /// The next attempt waits in a queue.
    Retry,
    End(Status),
}

/// Moves a chain on, and writes the delivery's history.
pub struct Record {
    pub lease: Arc<Lease>,
    pub step: Step,
    /// Whether a queue may hold, or may deliver again, a message for this delivery alone.
    pub may_be_queued: bool,
    pub delivery_id: String,
    pub progress: Progress,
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
        let mut call =
            store.call(script!("chains", "logs", "write_history", "count_attempts", "record"), app_id);
        call.keys(["state", "deliveries"]);
        call.arg(store.ended_window()).arg(store.history_limits(usize::MAX));
        call.arg(time::millis(store.options.disable_after / 2));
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
        call.arg(step).arg(self.may_be_queued).arg(&self.delivery_id).arg(status.as_str());
        call.arg(encode(&self.progress)).arg(attempt.unwrap_or_default());
    }
}
