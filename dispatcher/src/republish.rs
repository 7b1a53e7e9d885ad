//! Publishes fresh events again before they are claimed. The `view` that these functions get must be current, as a
//! copy counts as checked.

use std::collections::VecDeque;
use std::sync::Arc;

use hookladder_amqp::bundle;
use hookladder_amqp::envelope::{Envelope, PublishedEvent};
use hookladder_amqp::names::IntakeQueue;
use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::registry::AppView;
use hookladder_queues::receipt::Receipt;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::shares::FairSemaphore;

use crate::context::Dispatcher;
use crate::screen::Arrival;

/// If a dispatcher dies after it has queued an event again with an id, and before the broker has the acknowledgement of
/// the first message, the event is sent under two ids. So it has only this many in that state.
const MAX_COPIES_WITH_NEW_IDS: usize = 64;

/// An app whose events cannot be claimed just now keeps its permits, so one app never has all.
pub fn permits_for_copies() -> FairSemaphore {
    FairSemaphore::new(MAX_COPIES_WITH_NEW_IDS, MAX_COPIES_WITH_NEW_IDS / 4 * 3)
}

/// Waits until one more event may be queued again with an id. Returns false if its message has gone back to its queue
/// meanwhile, and so must get no copy.
pub async fn make_room_for_copy(dispatcher: &Dispatcher, app_id: &str, receipt: &Receipt) -> bool {
    receipt.keep_until_acknowledged(dispatcher.copies_with_new_ids.acquire(app_id, 1).await);
    receipt.is_open()
}

/// Moves events that reached a shared queue before their app had its lane. That takes far less time than
/// delivering them, and so frees the shared queue sooner. Those that cannot be moved stay in `arrivals`.
pub fn move_to_lane(dispatcher: &Arc<Dispatcher>, view: &AppView, arrivals: &mut VecDeque<Arrival>) {
    if arrivals.iter().any(|arrival| arrival.envelope.moved) {
        dispatcher.lanes.note_unbound(&view.app.id);
    }
    let can_move = |arrival: &Arrival| {
        !arrival.envelope.moved && (arrival.detour(view).is_none() || arrival.needs_copy(view))
    };
    let moving: VecDeque<Arrival>;
    (moving, *arrivals) = arrivals.drain(..).partition(can_move);
    let mut copies = Vec::new();
    for arrival in moving {
        let copy = arrival.copy_for_lane(&view.app.id);
        if arrival.has_unsaved_id {
            replace_with_copy(
                dispatcher,
                &view.app.id,
                arrival,
                copy.into_message(&dispatcher.node.topology.namespace),
            );
        } else {
            copies.push((copy, arrival.receipt));
        }
    }
    replace_with_bundles(dispatcher, copies);
}

/// A lane keeps no order, so events leave an ordered queue only once they have their places in line.
pub fn move_to_lane_after_claim(arrivals: &mut VecDeque<Arrival>) {
    for arrival in arrivals {
        arrival.moves_after_claim = !arrival.has_unsaved_id && !arrival.has_copy;
    }
}

/// Acknowledges each receipt once the broker has the event beside it.
pub fn replace_with_bundles(dispatcher: &Dispatcher, copies: Vec<(PublishedEvent, Receipt)>) {
    if copies.is_empty() {
        return;
    }
    let (events, receipts): (Vec<_>, Vec<_>) = copies.into_iter().unzip();
    let (publisher, bundles) =
        (dispatcher.publisher.clone(), bundle::pack(&dispatcher.node.topology.namespace, &events));
    dispatcher.tasks.spawn(async move {
        publisher.publish_until_confirmed(bundles).await;
        receipts.into_iter().for_each(Receipt::ack);
    });
}

/// Moves events out of a shared queue while their app's part of a Redis Cluster is down, so that other apps go on.
pub async fn park(dispatcher: &Arc<Dispatcher>, app_id: &str, arrivals: VecDeque<Arrival>) {
    let (routes, namespace) = (&dispatcher.node.routes, &dispatcher.node.topology.namespace);
    retry_forever(|| routes.declare(IntakeQueue::Parked)).await;
    for arrival in arrivals {
        // The app cannot be read, so its fence has to be checked later.
        let received_at = arrival.origin.received_at;
        let accepted_at = Some(arrival.envelope.accepted_at.map_or(received_at, |at| at.min(received_at)));
        let envelope =
            Envelope { salvaged: !arrival.envelope.checked, accepted_at, ..arrival.envelope_of_copy() };
        let copy = envelope.wrap(namespace, app_id, arrival.event.to_json());
        replace_with_copy(
            dispatcher,
            app_id,
            arrival,
            Outgoing { exchange: namespace.parked_route(), ..copy },
        );
    }
}

fn replace_with_copy(dispatcher: &Arc<Dispatcher>, app_id: &str, arrival: Arrival, copy: Outgoing) {
    let (Arrival { receipt, has_unsaved_id, .. }, app_id, dispatcher) =
        (arrival, app_id.to_owned(), dispatcher.clone());
    dispatcher.tasks.clone().spawn(async move {
        if !has_unsaved_id || make_room_for_copy(&dispatcher, &app_id, &receipt).await {
            dispatcher.publisher.publish_until_confirmed([copy]).await;
            receipt.ack();
        }
    });
}

/// An event without an id goes through its queue once more (see `Detour::Republish`), and later events would
/// pass it. So for an ordered app, its first message stays in `arrivals` to reserve its places in line.
///
/// It takes the first few such events. The caller must have claimed those that it took before, which frees their permits.
pub async fn copy_with_ids(dispatcher: &Dispatcher, view: &AppView, arrivals: &mut VecDeque<Arrival>) {
    let (mut copies, namespace) = (Vec::new(), &dispatcher.node.topology.namespace);
    let count =
        arrivals.iter().filter(|arrival| arrival.needs_copy(view)).take(MAX_COPIES_WITH_NEW_IDS / 2).count();
    // They are taken together, or two apps could each hold some and wait for the other's.
    let mut permits = dispatcher.copies_with_new_ids.acquire(&view.app.id, count).await;
    // If the channel has closed meanwhile, all these messages are back in their queue.
    if arrivals.iter().any(|arrival| !arrival.receipt.is_open()) {
        return arrivals.clear();
    }
    for arrival in arrivals.iter_mut().filter(|arrival| arrival.needs_copy(view)).take(count) {
        arrival.receipt.keep_until_acknowledged(permits.split(1));
        let envelope = Envelope { reserved: true, ..arrival.envelope_of_copy() };
        copies.push(envelope.wrap(namespace, &view.app.id, arrival.event.to_json()));
        arrival.note_copy();
    }
    dispatcher.publisher.publish_until_confirmed(copies).await;
}
