//! Takes one leased delivery through its steps: admit, attempt, conclude, acknowledge.

use std::convert::Infallible;
use std::sync::Arc;

use hookladder_store::claims::{LEASE, Lease, Renew};
use tokio::time::sleep;

use crate::admit::admit;
use crate::attempt::{Attempted, attempt};
use crate::conclude::conclude;
use crate::context::Dispatcher;
use crate::guard_copy::guard_if_slow;
use crate::hold::Hold;
use crate::leased::LeasedDelivery;
use crate::lookup;
use crate::outcome::Outcome;

/// `hold` keeps the delivery's message unacknowledged. It is released at the end, or earlier if a guard
/// copy has taken the message's place.
pub async fn deliver(dispatcher: Arc<Dispatcher>, mut leased: LeasedDelivery, hold: Hold) {
    let lease = leased.lease.clone();
    let (mut hold, mut guard_copy) = (Some(hold), None);
    let steps = async {
        let attempted = tokio::select! {
            biased;
            result = admit_and_attempt(&dispatcher, &leased) => result.unwrap_or_else(Attempted::without_request),
            never = guard_if_slow(&dispatcher, &leased, &mut hold, &mut guard_copy) => match never {},
        };
        leased.may_be_queued |= guard_copy.is_some();
        conclude(&dispatcher, &leased, attempted, guard_copy).await;
    };
    tokio::select! {
        biased;
        () = steps => {}
        never = keep_renewing(&dispatcher, lease) => match never {},
    }
    if let Some(hold) = hold {
        hold.release();
    }
}

/// The error is the outcome of a delivery that got no request.
async fn admit_and_attempt(dispatcher: &Dispatcher, leased: &LeasedDelivery) -> Result<Attempted, Outcome> {
    let view = lookup::current_app(&dispatcher.node, &leased.delivery, leased.view.clone()).await?;
    let (webhook, endpoint) = lookup::usable_webhook(&view, &leased.delivery)?;
    let permit = admit(dispatcher, leased, webhook, endpoint).await.map_err(Outcome::Postpone)?;
    let attempted = attempt(dispatcher, &leased.delivery, view, &permit).await;
    permit.release(dispatcher, leased).await;
    attempted
}

async fn keep_renewing(dispatcher: &Dispatcher, lease: Arc<Lease>) -> Infallible {
    loop {
        sleep(LEASE / 3).await;
        dispatcher.renewals.submit(Renew(lease.clone())).await;
    }
}
