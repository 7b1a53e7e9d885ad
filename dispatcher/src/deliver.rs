//! Takes one leased delivery through its steps: wait until it is first in line, admit, prepare, send, conclude, acknowledge.

use std::pin::{Pin, pin};
use std::sync::Arc;

use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::intervals::LEASE;
use hookladder_store::backlogs::Part;
use hookladder_store::claims::{Lease, Renew};
use tokio::time::sleep;

use crate::admit::{Permit, admit};
use crate::attempt::{self, Attempted, Prepared};
use crate::conclude::conclude;
use crate::context::Dispatcher;
use crate::gate::Slot;
use crate::guard_copy::guard_if_slow;
use crate::hold::Hold;
use crate::leased::LeasedDelivery;
use crate::outcome::Outcome;
use crate::{lookup, order, waiting};

/// `hold` keeps the delivery's message unacknowledged. It is released at the end, or earlier if a guard copy has taken
/// the message's place.
pub async fn deliver(dispatcher: Arc<Dispatcher>, mut leased: LeasedDelivery, hold: Hold) {
    let lease = leased.lease.clone();
    let steps = async {
        let in_order = match leased.delivery.order_number {
            Some(_) => {
                Box::pin(order::wait_until_head(&dispatcher, &leased.delivery, &mut leased.ticket)).await
            }
            None => Ok(()),
        };
        let ready = get_ready(&dispatcher, &leased, in_order.map(|()| None)).await;
        send_and_conclude(&dispatcher, &mut leased, ready, hold).await;
    };
    while_renewing(&dispatcher, lease, pin!(steps)).await;
}

/// For a delivery from `part` of its webhook's backlog, whose reader has checked its order and got it a `slot`. If it has
/// to wait after all, it goes to `keep_waiting`, and so keeps its place.
pub async fn deliver_from_backlog(
    dispatcher: &Dispatcher,
    mut leased: LeasedDelivery,
    part: Part,
    slot: Slot,
    receipt: Receipt,
    keep_waiting: impl FnOnce((Delivery, Receipt)),
) {
    let lease = leased.lease.clone();
    let steps = async {
        // The slot is kept until the reader knows the result, or the next delivery could take it and pass this one.
        let slot = Arc::new(slot);
        let ready = get_ready(dispatcher, &leased, Ok(Some(slot.clone()))).await;
        if let Err(Outcome::Postpone(postponement)) = ready {
            dispatcher
                .record(&leased.delivery, waiting::record(&leased, postponement.reason, Some(part)))
                .await;
            return keep_waiting((leased.delivery, receipt));
        }
        drop(slot);
        send_and_conclude(dispatcher, &mut leased, ready, Hold::alone(receipt)).await;
    };
    while_renewing(dispatcher, lease, pin!(steps)).await;
}

async fn send_and_conclude(
    dispatcher: &Dispatcher,
    leased: &mut LeasedDelivery,
    ready: Result<(Prepared, Permit), Outcome>,
    hold: Hold,
) {
    let (mut hold, mut has_guard_copy) = (Some(hold), false);
    let attempted = match ready {
        Ok((prepared, permit)) => tokio::select! {
            biased;
            attempted = attempt::send(dispatcher, leased, prepared, permit) => attempted,
            never = guard_if_slow(dispatcher, leased, &mut hold, &mut has_guard_copy) => match never {},
        },
        Err(outcome) => Attempted::without_request(outcome),
    };
    leased.may_have_own_message |= has_guard_copy;
    hold.iter_mut().for_each(|hold| hold.start_permit = None);
    conclude(dispatcher, leased, attempted).await;
    if let Some(hold) = hold {
        hold.release();
    }
}

/// Admits the delivery and signs its request. The error is the outcome of a delivery that gets no request.
///
/// `so_far` is the slot that it has already, if any, or a reason that it is known to have for waiting.
async fn get_ready(
    dispatcher: &Dispatcher,
    leased: &LeasedDelivery,
    so_far: Result<Option<Arc<Slot>>, WaitReason>,
) -> Result<(Prepared, Permit), Outcome> {
    let view = lookup::current_app(&dispatcher.node, &leased.delivery, leased.view.clone()).await?;
    let (webhook, endpoint) = lookup::usable_webhook(&view, &leased.delivery)?;
    let postponed = |reason| Outcome::postponed(reason, webhook);
    let slot = match so_far.map_err(postponed)? {
        _ if leased.payload.is_none() => return Err(postponed(WaitReason::Concurrency)),
        Some(slot) => slot,
        None => Arc::new(admit(dispatcher, leased, &view.app, webhook).await.map_err(postponed)?),
    };
    let permit = Permit::acquire(dispatcher, &leased.lease, slot, webhook.max_in_flight, endpoint.timeout);
    let permit = permit.await.map_err(postponed)?;
    match attempt::prepare(dispatcher, leased, view).await {
        Ok(prepared) => Ok((prepared, permit)),
        Err(outcome) => {
            permit.release(dispatcher, &leased.lease).await;
            Err(outcome)
        }
    }
}

/// Runs `steps`, and keeps the lease for as long as they take.
async fn while_renewing(
    dispatcher: &Dispatcher,
    lease: Arc<Lease>,
    steps: Pin<&mut impl Future<Output = ()>>,
) {
    let renewing = async {
        loop {
            sleep(LEASE / 3).await;
            dispatcher.renewals.submit(Renew(lease.clone())).await;
        }
    };
    tokio::select! {
        biased;
        () = steps => {}
        () = renewing => {}
    }
}
