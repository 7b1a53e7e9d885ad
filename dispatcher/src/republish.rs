//! Publishes fresh events again before they are claimed. The `view` that these functions get must be current, as a
//! copy counts as checked.

use std::collections::VecDeque;
use std::sync::Arc;

use hookladder_amqp::bundle;
use hookladder_amqp::envelope::{Envelope, PublishedEvent};
use hookladder_apps::registry::AppView;
use hookladder_queues::receipt::Receipt;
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
    let (without_ids, moving): (Vec<_>, Vec<_>) =
        moving.into_iter().partition(|arrival| arrival.has_unsaved_id);
    let (publisher, namespace) = (dispatcher.publisher.clone(), &dispatcher.node.topology.namespace);
    let copy = |arrival: Arrival| {
        let envelope = Envelope { moved: true, ..arrival.envelope_of_copy() };
        (
            PublishedEvent { app_id: view.app.id.clone(), envelope, body: arrival.event.to_json() },
            arrival.receipt,
        )
    };
    for (copy, receipt) in without_ids.into_iter().map(copy) {
        let (dispatcher, app_id, message) =
            (dispatcher.clone(), copy.app_id.clone(), copy.into_message(namespace));
        dispatcher.tasks.clone().spawn(async move {
            if make_room_for_copy(&dispatcher, &app_id, &receipt).await {
                dispatcher.publisher.publish_until_confirmed([message]).await;
                receipt.ack();
            }
        });
    }
    let (copies, receipts): (Vec<PublishedEvent>, Vec<Receipt>) = moving.into_iter().map(copy).unzip();
    let copies = bundle::pack(namespace, &copies);
    dispatcher.tasks.spawn(async move {
        publisher.publish_until_confirmed(copies).await;
        receipts.into_iter().for_each(Receipt::ack);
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
