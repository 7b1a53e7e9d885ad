//! Publishes fresh events again before they are claimed. The `view` that these functions get must be current, as a
//! copy counts as checked.

use std::collections::VecDeque;
use std::sync::Arc;

use hookladder_amqp::bundle;
use hookladder_amqp::envelope::{Envelope, PublishedEvent};
use hookladder_amqp::names::IntakeQueue;
use hookladder_node::registry::AppView;
use hookladder_queues::receipt::Receipt;

use crate::context::Dispatcher;
use crate::plan::BATCH_DELIVERIES;
use crate::screen::Arrival;

/// Moves events that reached a shared queue before their app had its lane. That takes far less time than
/// delivering them, and so frees the shared queue sooner. Those that cannot be moved stay in `arrivals`.
pub fn move_to_lane(dispatcher: &Arc<Dispatcher>, view: &AppView, arrivals: &mut VecDeque<Arrival>) {
    if arrivals.iter().any(|arrival| arrival.envelope.moved) {
        dispatcher.lanes.note_unbound(&view.app.id);
    }
    let were_bundled = arrivals.iter().all(|arrival| arrival.queue == IntakeQueue::Bundles);
    let moving: VecDeque<Arrival>;
    (moving, *arrivals) =
        arrivals.drain(..).partition(|arrival| !arrival.envelope.moved && arrival.belongs_to(view));
    let (publisher, namespace) = (dispatcher.publisher.clone(), &dispatcher.node.topology.namespace);
    let copy = |arrival: Arrival| {
        let envelope = Envelope { moved: true, ..arrival.envelope_of_copy() };
        (
            PublishedEvent { app_id: view.app.id.clone(), envelope, body: arrival.event.to_json() },
            arrival.receipt,
        )
    };
    let (copies, receipts): (Vec<PublishedEvent>, Vec<Receipt>) = moving.into_iter().map(copy).unzip();
    let copies = match were_bundled {
        true => bundle::pack(namespace, &copies),
        false => copies.into_iter().map(|copy| copy.into_message(namespace)).collect(),
    };
    dispatcher.tasks.spawn(async move {
        publisher.publish_until_confirmed(copies).await;
        receipts.into_iter().for_each(Receipt::ack);
    });
}

/// An event without an id goes through its queue once more (see `Detour::Republish`), and later events would
/// pass it. So for an ordered app, its first message stays in `arrivals` to reserve its places in line.
///
/// A crash before that message is acknowledged repeats the event under another id, so this takes only one batch.
pub async fn copy_with_ids(dispatcher: &Dispatcher, view: &AppView, arrivals: &mut VecDeque<Arrival>) {
    let (mut copies, namespace) = (Vec::new(), &dispatcher.node.topology.namespace);
    let batch = arrivals.iter_mut().take(BATCH_DELIVERIES);
    for arrival in batch.filter(|arrival| arrival.has_unsaved_id && arrival.belongs_to(view)) {
        let envelope = Envelope { reserved: true, ..arrival.envelope_of_copy() };
        copies.push(envelope.wrap(namespace, &view.app.id, arrival.event.to_json()));
        arrival.note_copy();
    }
    dispatcher.publisher.publish_until_confirmed(copies).await;
}
