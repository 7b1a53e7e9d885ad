//! What all of a dispatcher's deliveries share.

use std::sync::Arc;

use hookladder_amqp::publisher::Publisher;
use hookladder_database::record;
use hookladder_model::message::Delivery;
use hookladder_model::webhook::Webhook;
use hookladder_node::Node;
use hookladder_notices::FailureNotes;
use hookladder_queues::backlog::BacklogQueues;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_shared::time::Millis;
use hookladder_store::Batcher;
use hookladder_store::claims::{ClaimDelivery, Renew};
use hookladder_store::limits::Limit;
use hookladder_store::lines::FindPosition;
use hookladder_store::records::{OrderedRecord, Record};
use tokio_util::task::TaskTracker;

use crate::backlog::pool::Pool;
use crate::cooldowns::Cooldowns;
use crate::ended::RecentlyEnded;
use crate::gate::{Gate, Gates};
use crate::lanes::Lanes;
use crate::memory::Memory;
use crate::republish;

pub struct Dispatcher {
    pub node: Arc<Node>,
    pub publisher: Publisher,
    pub claims: Batcher<ClaimDelivery>,
    records: Batcher<Record>,
    ordered_records: Batcher<OrderedRecord>,
    pub positions: Batcher<FindPosition>,
    pub renewals: Batcher<Renew>,
    pub limits: Batcher<Limit>,
    pub recently_ended: RecentlyEnded,
    pub gates: Gates,
    pub cooldowns: Cooldowns,
    pub failure_notes: FailureNotes,
    pub pool: Pool,
    pub lanes: Arc<Lanes>,
    pub memory: Memory,
    /// Lets each app sign one large event at a time, which leaves the other threads to other apps.
    pub signing: FairSemaphore,
    /// One permit for each event that has been queued again with an id, until its first message is acknowledged.
    pub copies_with_new_ids: FairSemaphore,
    /// The tasks that a shutdown waits for.
    pub tasks: TaskTracker,
}

impl Dispatcher {
    pub fn new(node: Arc<Node>) -> Self {
        let (store, settings) = (&node.store, &node.settings);
        let publisher = node.publisher("dispatcher");
        Self {
            claims: Batcher::start(store.clone()),
            records: Batcher::start(store.clone()),
            ordered_records: Batcher::start(store.clone()),
            positions: Batcher::start(store.clone()),
            lanes: Arc::default(),
            renewals: Batcher::start(store.clone()),
            limits: Batcher::start(store.clone()),
            recently_ended: RecentlyEnded::default(),
            gates: Gates::new(settings.max_open_requests),
            cooldowns: Cooldowns::new(store.clone()),
            failure_notes: FailureNotes::new(store.clone(), settings.failing_after),
            pool: Pool::new(
                store.clone(),
                BacklogQueues::new(node.broker.clone(), settings.namespace.clone(), publisher.clone()),
            ),
            memory: Memory::new(settings.dispatcher_budget.max(8 * settings.max_event_bytes)),
            signing: FairSemaphore::new(settings.max_open_requests, 1),
            copies_with_new_ids: republish::permits_for_copies(),
            tasks: TaskTracker::new(),
            publisher,
            node,
        }
    }

    /// Writes a step of `delivery` to Redis. Returns since when its webhook has only failed, or 0.
    ///
    /// The database's record goes first: once Redis has the step, a message that comes again is dropped and writes nothing.
    pub async fn record(&self, delivery: &Delivery, record: Record) -> Millis {
        if let Some(long_history) = self.node.history.long() {
            Box::pin(long_history.recorder.record(&record::Record::of_step(delivery, &record))).await;
        }
        self.recently_ended.note(&record);
        match delivery.order_number {
            None => self.records.submit(record).await,
            Some(_) => self.ordered_records.submit(OrderedRecord::new(record, delivery)).await,
        }
    }

    pub fn gate(&self, app_id: &str, webhook: &Webhook) -> Arc<Gate> {
        let ceiling = webhook.max_in_flight.map_or(self.node.settings.max_concurrency, |most| most as usize);
        self.gates.get(app_id, &webhook.id, webhook.updated_at, ceiling)
    }
}
