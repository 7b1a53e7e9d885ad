//! Which events have been seen, and who may attempt which delivery.
//!
//! A **chain** is the series of attempts of one delivery; a replay starts another. A dispatcher **claims**
//! a chain to get its **lease**, and **records** the result (`records.rs`).
//! `lua/lib/chains.lua` has the details.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:e:<digest>` | The event's sequence and fingerprint, while it is pending and for the idempotency window. See [`stored_sequence`] |
//! | `APP:o:<digest>` | Hash of the event's open chains, for 40 days after the last step |
//! | `APP:x:<digest>:<chain>` | Marks an ended chain that may have copies in a queue |

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use hookladder_model::app::App;
use hookladder_model::message::Delivery;
use hookladder_runtime::intervals::LEASE;
use hookladder_shared::time::{MINUTE, Millis};
use hookladder_shared::{Event, ids, time};
use redis::{FromRedisValue, ParsingError, Value};

use crate::batch::Batched;
use crate::error::StoreError;
use crate::lines::declare_lines;
use crate::scripts::{Call, script};
use crate::{Store, digests, log};

/// Nobody publishes a generated id again, so its key only has to outlast a redelivery.
const GENERATED_ID_WINDOW: Duration = MINUTE.saturating_mul(10);

/// Time for a message that has stopped waiting to get through the queues.
const QUEUE_DELAY_MARGIN: Duration = MINUTE.saturating_mul(10);

/// Lua can pass only a few thousand values to a command.
const MAX_WEBHOOKS_IN_ONE_COMMAND: usize = 1000;

/// How much of an event's fingerprint Redis keeps. With the sequence, that makes the longest text that fits in 32 bytes
/// of its memory. One conflict in a million million is taken for a repeat.
const FINGERPRINT_BYTES: usize = 5;

/// Reads an `e:` key. It holds the sequence in 7 bytes and then the fingerprint, or else only the sequence, in digits.
fn stored_sequence(stored: &[u8]) -> Option<u64> {
    match stored.first()? {
        b'0'..=b'9' => str::from_utf8(stored).ok()?.parse().ok(),
        _ => Some(u64::from_be_bytes(*stored.first_chunk()?) >> 8),
    }
}

/// The right to make one attempt of one chain. It lasts for [`LEASE`] unless it is renewed.
#[derive(Clone, Debug)]
pub struct Lease {
    pub app_id: String,
    pub digest: String,
    pub webhook_id: String,
    pub delivery_id: String,
    /// The chain's name: the webhook's id, and for a replay a slash and its generation.
    pub chain: String,
    pub attempt: u32,
    /// The event's place in the app's log.
    pub sequence: u64,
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
        Self {
            app_id,
            digest,
            webhook_id,
            delivery_id: delivery.id(),
            chain,
            attempt: delivery.attempt,
            sequence: delivery.sequence,
            owner,
        }
    }

    pub(super) fn add_to(&self, call: &mut Call) {
        call.declare(format_args!("o:{}", self.digest));
        call.declare(format_args!("x:{}:{}", self.digest, self.chain));
        call.arg(&self.digest).arg(&self.webhook_id).arg(&self.chain).arg(self.attempt).arg(self.owner);
    }
}

/// Asks to log an event, and to lease its deliveries to `webhook_ids`.
pub struct ClaimEvent<'a> {
    pub digest: String,
    /// With `None`, the deliveries get their places in line but are left for the event's next claim to lease.
    pub owner: Option<u64>,
    pub generated_id: bool,
    /// It is the copy of an event that was claimed without an owner. It may have been redacted further since.
    pub is_reserved: bool,
    pub event: &'a Event,
    /// It is then logged without its payload.
    pub is_erased: bool,
    pub webhook_ids: Vec<&'a str>,
    /// The ordered webhooks in whose lines it may be. A new event joins only those of `webhook_ids`.
    pub ordered_ids: Vec<&'a str>,
    /// Webhooks that would have heard it, but take no events now (see `Webhook::takes_events`).
    pub missed_by: Vec<&'a str>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct EventClaim {
    /// The event's place in the app's log.
    pub sequence: u64,
    /// `None` for a new event, all of whose deliveries are now leased to the caller.
    pub repeat: Option<Repeat>,
    /// `None` if it is in no webhook's line.
    pub order_number: Option<u64>,
    /// The ordered webhooks at which a new event is first in line.
    pub first_at: Vec<String>,
    /// Its id belongs to another event, which has the `sequence`. Nothing was logged or leased.
    pub is_conflict: bool,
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

/// The events that have been seen, and the leases of their deliveries.
#[derive(Clone, Copy)]
pub struct Claims<'a> {
    store: &'a Store,
}

impl Store {
    pub fn claims(&self) -> Claims<'_> {
        Claims { store: self }
    }
}

impl Claims<'_> {
    /// Logs the events that are new, in order, and leases their deliveries. Returns `None`, having
    /// done nothing, if the app is no longer at the `version` that the webhooks were chosen from.
    pub async fn claim_events(
        self,
        app_id: &str,
        version: &str,
        claims: &[ClaimEvent<'_>],
    ) -> Result<Option<Vec<EventClaim>>, StoreError> {
        match self.claim_new_events(app_id, version, claims).await? {
            Some(first) => {
                let new = |sequence| EventClaim { sequence, ..EventClaim::default() };
                Ok(Some((first..).take(claims.len()).map(new).collect()))
            }
            None => Box::pin(self.claim_any_events(app_id, version, claims)).await,
        }
    }

    /// The quick way, for the usual case. Returns the first event's sequence, or `None` if it has done nothing.
    pub async fn claim_new_events(
        self,
        app_id: &str,
        version: &str,
        claims: &[ClaimEvent<'_>],
    ) -> Result<Option<u64>, StoreError> {
        let Some(owner) = claims.first().and_then(|first| first.owner) else { return Ok(None) };
        let mut digests = HashSet::with_capacity(claims.len());
        let is_usual = |claim: &ClaimEvent<'_>| {
            claim.owner == Some(owner)
                && claim.ordered_ids.is_empty()
                && claim.webhook_ids.len() <= MAX_WEBHOOKS_IN_ONE_COMMAND
        };
        if !claims.iter().all(|claim| is_usual(claim) && digests.insert(&claim.digest)) {
            return Ok(None);
        }
        let mut call = self.store.call(script!("deliveries/claim_new_events"), app_id);
        call.next_key(&["journal"]).next_key(&["state"]).next_key(&["log"]).next_key(&["queued"]);
        for kind in ["e:", "o:"] {
            for claim in claims {
                call.next_key(&[kind, &claim.digest]);
            }
        }
        call.arg(version).arg(time::millis(LEASE)).arg(owner).arg(self.store.log().limits(usize::MAX));
        for claim in claims {
            self.add_event(&mut call, app_id, claim);
            call.arg(claim.webhook_ids.len()).arg(&claim.webhook_ids);
        }
        self.store.run(&call).await
    }

    /// The part of an event's row that both scripts have.
    fn add_event(self, call: &mut Call, app_id: &str, claim: &ClaimEvent<'_>) {
        let window = self.store.options.idempotency_window;
        call.arg(match (claim.generated_id, claim.ordered_ids.is_empty()) {
            (false, _) if claim.owner.is_some() => time::millis(window),
            (true, true) => time::millis(window.min(GENERATED_ID_WINDOW)),
            // If it came again after its id was forgotten, it would take a second place in line.
            _ => self.ended_window(),
        });
        // Nobody reuses a generated id, and an erased payload must not be kept as a dead letter.
        let can_conflict =
            !claim.generated_id && !claim.is_reserved && !claim.is_erased && app_id != ids::SYSTEM_APP;
        let fingerprint = can_conflict.then(|| claim.event.fingerprint().to_be_bytes());
        call.arg(fingerprint.as_ref().map_or(&[][..], |bytes| &bytes[..FINGERPRINT_BYTES]));
        call.arg(if claim.is_erased {
            claim.event.without_payload().to_json()
        } else {
            claim.event.to_json()
        });
        call.arg(claim.missed_by.join(" ")).arg(log::tags(&claim.webhook_ids));
    }

    /// The way that handles every case.
    pub async fn claim_any_events(
        self,
        app_id: &str,
        version: &str,
        claims: &[ClaimEvent<'_>],
    ) -> Result<Option<Vec<EventClaim>>, StoreError> {
        let mut call = self.store.call(script!("deliveries/claim_events"), app_id).guarded(app_id);
        call.keys(["state", "log", "queued"]);
        call.arg(version).arg(time::millis(LEASE)).arg(self.store.log().limits(usize::MAX));
        for claim in claims {
            let mut ordering =
                claim.ordered_ids.first().map(|_| digests::key_digest(claim.event)).unwrap_or_default();
            for webhook_id in &claim.ordered_ids {
                declare_lines(&mut call, webhook_id);
                ordering.extend([" ", webhook_id]);
            }
            call.declare(format_args!("e:{}", claim.digest));
            call.declare(format_args!("o:{}", claim.digest));
            call.arg(&claim.digest).arg(claim.owner.map(|owner| owner.to_string()).unwrap_or_default());
            self.add_event(&mut call, app_id, claim);
            call.arg(ordering).arg(claim.webhook_ids.join(" "));
        }
        type Reply = (u64, Option<(Vec<String>, Vec<String>)>, Option<(u64, Vec<String>)>, bool);
        let replies: Option<Vec<Reply>> = self.store.run(&call).await?;
        let claim = |(sequence, repeat, order, is_conflict): Reply| {
            let (order_number, first_at) = order.unzip();
            let repeat = repeat.map(|(granted, busy)| Repeat { granted, busy });
            EventClaim { sequence, repeat, order_number, first_at: first_at.unwrap_or_default(), is_conflict }
        };
        Ok(replies.map(|replies| replies.into_iter().map(claim).collect()))
    }

    /// The event's place in the log, for as long as its id is remembered.
    pub async fn sequence_of(self, app: &App, event_id: &str) -> Result<Option<u64>, StoreError> {
        let key =
            self.store.key(&app.id, format_args!("e:{}", digests::event_digest(app.created_at, event_id)));
        let stored: Option<Vec<u8>> = self.store.query(redis::cmd("GET").arg(key)).await?;
        Ok(stored.as_deref().and_then(stored_sequence))
    }

    /// How long an ended chain is remembered: never less than a copy of its message can wait in the queues.
    pub(super) fn ended_window(self) -> Millis {
        time::millis(
            self.store.options.idempotency_window.max(self.store.options.max_wait + QUEUE_DELAY_MARGIN),
        )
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

    /// The message takes a lap, and makes room for those of other apps.
    fn reply_to_failure(error: &StoreError) -> Option<Self::Reply> {
        matches!(error, StoreError::ShardDown).then_some((DeliveryClaim::Busy, None))
    }

    fn app_id(&self) -> &str {
        &self.lease.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("deliveries/claim_deliveries"), app_id).guarded(app_id);
        call.arg(time::millis(LEASE)).arg(store.claims().ended_window());
        call
    }

    fn add_to(&self, call: &mut Call) {
        // A replay ends the delivery's first chain.
        call.declare(format_args!("x:{}:{}", self.lease.digest, self.lease.webhook_id));
        call.declare(format_args!("e:{}", self.lease.digest));
        self.lease.add_to(call);
        call.arg(self.handed_over_by.map(|owner| owner.to_string()).unwrap_or_default())
            .arg(self.lease.sequence);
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
        let mut call = store.call(script!("deliveries/renew"), app_id);
        call.arg(time::millis(LEASE));
        call
    }

    fn add_to(&self, call: &mut Call) {
        call.declare(format_args!("o:{}", self.0.digest));
        call.arg(&self.0.digest).arg(&self.0.chain).arg(self.0.owner);
    }
}

/// A chain that has ended. As a request, it writes the chain's `x:` key again if Redis has lost it.
pub struct Ended {
    app_id: String,
    digest: String,
    chain: String,
    at: Millis,
}

impl Ended {
    pub fn new(lease: &Lease, at: Millis) -> Self {
        Self { app_id: lease.app_id.clone(), digest: lease.digest.clone(), chain: lease.chain.clone(), at }
    }
}

impl Batched for Arc<Ended> {
    type Reply = ();

    fn app_id(&self) -> &str {
        &self.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        let mut call = store.call(script!("deliveries/mark_ended"), app_id);
        call.arg(store.claims().ended_window());
        call
    }

    fn add_to(&self, call: &mut Call) {
        call.declare(format_args!("e:{}", self.digest));
        call.declare(format_args!("x:{}:{}", self.digest, self.chain));
        call.arg(&self.digest).arg(&self.chain).arg(self.at);
    }
}
