//! Decides whether an attempt may begin: the webhook's backlog, its rate limit, its window, its `max_in_flight`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_egress::{Failure, Reply};
use hookladder_model::app::App;
use hookladder_model::cooldown::Cooldown;
use hookladder_model::delivery::WaitReason;
use hookladder_model::webhook::Webhook;
use hookladder_runtime::intervals::QUICK_POLL;
use hookladder_store::claims::Lease;
use hookladder_store::limits::{Limit, Request};
use tokio::time::sleep;

use crate::context::Dispatcher;
use crate::gate::{Gate, Slot};
use crate::leased::LeasedDelivery;
use crate::window::{MAX_WAIT_IN_MEMORY, Signal};

/// The resolver, the kernel or a proxy may give up before the webhook's timeout does. A request
/// that fails without an answer after this long has hung all the same.
const MIN_TIME_OF_A_HANG: Duration = Duration::from_secs(4);

/// A slot in Redis outlasts its request's timeout by this much.
const SLOT_MARGIN: Duration = Duration::from_secs(2);

/// Takes a place in the webhook's window, within its rate limit, for a delivery that has not come from the
/// webhook's backlog. The error says why the delivery has to wait.
pub async fn admit(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    app: &App,
    webhook: &Webhook,
) -> Result<Slot, WaitReason> {
    let app_id = &leased.delivery.app_id;
    let gate = dispatcher.gate(app_id, webhook);
    let reason = || wait_reason(app, webhook, &gate, dispatcher.cooldowns.of(app_id, webhook));
    if dispatcher.pool.is_holding(app_id, &webhook.id) {
        return Err(reason());
    }
    if let Some(rate) = Rate::of(app, webhook) {
        let wait = reserve_turns(dispatcher, app_id, &webhook.id, rate, 1).await;
        match wait.map_err(|_| WaitReason::RateLimit)? {
            Duration::ZERO => {}
            wait => sleep(wait).await,
        }
    }
    gate.enter().await.ok_or_else(reason)
}

/// What holds up the deliveries in a webhook's backlog.
pub fn wait_reason(app: &App, webhook: &Webhook, gate: &Gate, cooldown: Option<Cooldown>) -> WaitReason {
    if webhook.is_held() {
        WaitReason::Paused
    } else if let Some(cooldown) = cooldown {
        cooldown.reason
    } else if webhook.max_in_flight.is_some() && gate.is_at_ceiling() {
        WaitReason::MaxInFlight
    } else if Rate::of(app, webhook).is_some() && gate.has_room() {
        WaitReason::RateLimit
    } else {
        WaitReason::Concurrency
    }
}

/// The times between two requests, rounded up to a microsecond.
#[derive(Clone, Copy, PartialEq)]
pub struct Rate {
    /// For the webhook, under its own limit or its app's, whichever is lower.
    pub interval: Duration,
    /// For all of the app's webhooks together.
    app_interval: Option<Duration>,
}

impl Rate {
    /// `None` if neither has a limit.
    pub fn of(app: &App, webhook: &Webhook) -> Option<Self> {
        let between = |per_second: f64| Duration::from_micros((1e6 / per_second).ceil() as u64);
        let app_interval = app.limits.rate_limit.map(between);
        Some(Self { interval: webhook.rate_limit.map(between).max(app_interval)?, app_interval })
    }
}

/// Reserves the next `count` requests under a rate limit, and returns the wait for the first. If that is
/// longer than [`MAX_WAIT_IN_MEMORY`], nothing is reserved and the wait is the error.
pub async fn reserve_turns(
    dispatcher: &Dispatcher,
    app_id: &str,
    webhook_id: &str,
    Rate { interval, app_interval }: Rate,
    count: usize,
) -> Result<Duration, Duration> {
    let request = Request::Pace { interval, app_interval, count, max_wait: MAX_WAIT_IN_MEMORY };
    let (granted, micros) = ask_redis(dispatcher, app_id, webhook_id, request).await;
    let wait = Duration::from_micros(micros);
    if granted { Ok(wait) } else { Err(wait) }
}

async fn ask_redis(dispatcher: &Dispatcher, app_id: &str, webhook_id: &str, request: Request) -> (bool, u64) {
    dispatcher
        .limits
        .submit(Limit { app_id: app_id.to_owned(), webhook_id: webhook_id.to_owned(), request })
        .await
}

/// Permission to send one request.
pub struct Permit {
    slot: Arc<Slot>,
    /// Its name in Redis, if it also holds one of the webhook's `max_in_flight` slots there. The lease's owner would not
    /// do, as a whole batch has the same one.
    shared_slot: Option<u64>,
}

impl Permit {
    /// Adds one of the webhook's `max_in_flight` slots to a place in its window, if it has that limit.
    /// `timeout` is the request's.
    pub async fn acquire(
        dispatcher: &Dispatcher,
        lease: &Lease,
        slot: Arc<Slot>,
        max_in_flight: Option<u32>,
        timeout: Duration,
    ) -> Result<Self, WaitReason> {
        let shared_slot = max_in_flight.map(|_| rand::random());
        if let Some((most, owner)) = max_in_flight.zip(shared_slot) {
            let occupy = || Request::Occupy { owner, most, hold: timeout + SLOT_MARGIN };
            let started = Instant::now();
            while !ask_redis(dispatcher, &lease.app_id, &lease.webhook_id, occupy()).await.0 {
                if started.elapsed() >= MAX_WAIT_IN_MEMORY {
                    return Err(WaitReason::MaxInFlight);
                }
                sleep(QUICK_POLL).await;
            }
        }
        Ok(Self { slot, shared_slot })
    }

    /// Tells the window how the request went.
    pub fn report(&self, result: &Result<Reply, Failure>, started: Instant, has_backlog: bool) {
        let signal = match result {
            Ok(reply) if reply.is_accepted() => Signal::Healthy,
            Ok(reply) if reply.is_overloaded() => Signal::Overloaded,
            Err(Failure::Timeout(_)) => Signal::TimedOut,
            Err(Failure::Network(_)) if started.elapsed() >= MIN_TIME_OF_A_HANG => Signal::TimedOut,
            Ok(_)
            | Err(
                Failure::Network(_) | Failure::Blocked(_) | Failure::TokenRefused(_) | Failure::Unsendable(_),
            ) => Signal::Neutral,
        };
        self.slot.report(signal, started, has_backlog);
    }

    pub async fn release(self, dispatcher: &Dispatcher, lease: &Lease) {
        if let Some(owner) = self.shared_slot {
            let vacate = Request::Vacate { owner };
            ask_redis(dispatcher, &lease.app_id, &lease.webhook_id, vacate).await;
        }
    }
}
