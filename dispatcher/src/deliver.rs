//! Takes one leased delivery through its steps: wait until it is first in line, admit, prepare, send, conclude, acknowledge.

use std::pin::{Pin, pin};
use std::sync::Arc;

use hookladder_model::delivery::WaitReason;
use hookladder_queues::receipt::Receipt;
use hookladder_store::backlogs::Part;
use hookladder_store::claims::{LEASE, Lease, Renew};
use tokio::sync::mpsc;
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

/// For a delivery from a queue that it shares with others. `hold` keeps its message unacknowledged. That is
/// released at the end, or earlier if a guard copy has taken the message's place.
pub async fn deliver(dispatcher: Arc<Dispatcher>, mut leased: LeasedDelivery, hold: Hold) {
    let (lease, mut hold, mut has_guard_copy) = (leased.lease.clone(), Some(hold), false);
    let steps = async {
        let in_order = match leased.delivery.order_number {
            Some(_) => Box::pin(order::wait_until_head(&dispatcher, &mut leased)).await,
            None => Ok(()),
        };
        let attempted = match get_ready(&dispatcher, &leased, in_order.map(|()| None)).await {
            Ok((prepared, permit)) => tokio::select! {
                biased;
                attempted = attempt::send(&dispatcher, &leased, prepared, permit) => attempted,
                never = guard_if_slow(&dispatcher, &leased, &mut hold, &mut has_guard_copy) => match never {},
            },
            Err(outcome) => Attempted::without_request(outcome),
        };
        leased.may_be_queued |= has_guard_copy;
        conclude(&dispatcher, &leased, attempted).await;
    };
    while_renewing(&dispatcher, lease, pin!(steps)).await;
    if let Some(hold) = hold {
        hold.release();
    }
}

/// For a delivery from its webhook's backlog, whose reader has checked its order and got it a `slot`. It needs no guard
/// copy, as its message keeps no other webhook's waiting.
///
/// If it has to wait after all, its receipt goes to `put_back`, so that it keeps its place in `part`.
/// Otherwise `put_back` is dropped before the request is sent.
pub async fn deliver_from_backlog(
    dispatcher: &Dispatcher,
    leased: LeasedDelivery,
    part: Part,
    slot: Slot,
    receipt: Receipt,
    put_back: mpsc::UnboundedSender<Receipt>,
) {
    let steps = async {
        // The slot is kept until the reader knows the result, or the next delivery could take it and pass this one.
        let slot = Arc::new(slot);
        let attempted = match get_ready(dispatcher, &leased, Ok(Some(slot.clone()))).await {
            Ok((prepared, permit)) => {
                drop((slot, put_back));
                attempt::send(dispatcher, &leased, prepared, permit).await
            }
            Err(Outcome::Postpone(postponement)) => {
                dispatcher
                    .record(&leased.delivery, waiting::record(&leased, postponement.reason, Some(part)))
                    .await;
                return drop(put_back.send(receipt));
            }
            Err(outcome) => {
                drop((slot, put_back));
                Attempted::without_request(outcome)
            }
        };
        conclude(dispatcher, &leased, attempted).await;
        receipt.ack();
    };
    while_renewing(dispatcher, leased.lease.clone(), pin!(steps)).await;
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
        None => Arc::new(admit(dispatcher, leased, webhook).await.map_err(postponed)?),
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
