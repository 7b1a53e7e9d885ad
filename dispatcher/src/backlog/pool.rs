//! This dispatcher's view of the pool: which webhook has which queue, and which queues exist.

use std::collections::HashMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hookladder_amqp::BrokerError;
use hookladder_model::delivery::WaitReason;
use hookladder_queues::backlog::BacklogQueues;
use hookladder_runtime::lock;
use hookladder_runtime::throttle::Throttle;
use hookladder_shared::ids;
use hookladder_store::backlogs::{Borrow, Borrower, Joined, PoolState};
use hookladder_store::{Batcher, Store};

/// The most queues that may be lent before they have been declared. They are declared one at a time, so when a thousand
/// webhooks begin to hang together, the rest take a lap instead of holding up the dispatcher.
const MAX_UNDECLARED: usize = 16;

pub struct Pool {
    /// This dispatcher's name among the readers.
    pub reader_id: String,
    pub queues: BacklogQueues,
    borrows: Batcher<Borrow>,
    joins: Batcher<Joined>,
    /// The queues that new deliveries must join, by app and webhook. It can be a moment out of date.
    holding: Mutex<HashMap<String, HashMap<String, usize>>>,
    /// The most queues that this dispatcher has ever heard of. It tells Redis of them if Redis forgets.
    known_size: AtomicUsize,
    /// The queues below this number are known to exist.
    declared: AtomicUsize,
    declaring: tokio::sync::Mutex<()>,
}

impl Pool {
    pub fn new(store: Store, queues: BacklogQueues) -> Self {
        Self {
            reader_id: ids::random::<9>(),
            queues,
            borrows: Batcher::start(store.clone()),
            joins: Batcher::start(store),
            holding: Mutex::default(),
            known_size: 0.into(),
            declared: 0.into(),
            declaring: tokio::sync::Mutex::new(()),
        }
    }

    pub fn known_size(&self) -> usize {
        self.known_size.load(Relaxed)
    }

    /// Notes that the first `count` queues exist in the broker.
    pub fn note_declared(&self, count: usize) {
        self.declared.fetch_max(count, Relaxed);
        self.known_size.fetch_max(count, Relaxed);
    }

    /// Replaces this view with what Redis holds.
    pub fn update(&self, state: &PoolState) {
        self.known_size.fetch_max(state.size, Relaxed);
        let mut holding: HashMap<String, HashMap<String, usize>> = HashMap::new();
        for loan in state.loans.iter().filter(|loan| loan.status.is_holding) {
            let Borrower { app_id, webhook_id } = loan.borrower.clone();
            holding.entry(app_id).or_default().insert(webhook_id, loan.queue);
        }
        *lock(&self.holding) = holding;
    }

    /// The queue that the webhook's new deliveries must join, if it has a backlog.
    pub fn holding_queue(&self, app_id: &str, webhook_id: &str) -> Option<usize> {
        lock(&self.holding).get(app_id)?.get(webhook_id).copied()
    }

    /// The webhook's queue, newly lent and declared if need be. `None` if it can have none now.
    pub async fn borrow(&self, borrower: &Borrower, reason: WaitReason) -> Option<usize> {
        let Borrower { app_id, webhook_id } = borrower;
        let queue = match self.holding_queue(app_id, webhook_id) {
            Some(queue) => queue,
            None => {
                let request = Borrow {
                    borrower: borrower.clone(),
                    reader: self.reader_id.clone(),
                    reason,
                    known_size: self.known_size(),
                    max_size: self.declared.load(Relaxed) + MAX_UNDECLARED,
                };
                let queue = self.borrows.submit(request).await?;
                lock(&self.holding).entry(app_id.clone()).or_default().insert(webhook_id.clone(), queue);
                queue
            }
        };
        self.declare_through(queue).await.inspect_err(warn_of_declaration).ok().map(|()| queue)
    }

    /// Declares the queues in their order, so that their numbers have no gaps and a dispatcher that starts
    /// can find them all.
    pub async fn declare_through(&self, queue: usize) -> Result<(), BrokerError> {
        while self.declared.load(Relaxed) <= queue {
            let _alone = self.declaring.lock().await;
            let next = self.declared.load(Relaxed);
            if next <= queue {
                self.queues.declare(next).await?;
                self.note_declared(next + 1);
            }
        }
        Ok(())
    }

    /// Call this after publishing to a borrowed queue. Returns whether the message is certain to be read.
    pub async fn note_publish(&self, joined: Joined, published: Result<(), BrokerError>) -> bool {
        match published {
            Ok(()) => self.joins.submit(joined).await,
            // Someone has deleted the queue. The next delivery declares it again.
            Err(BrokerError::Unroutable) => {
                self.declared.fetch_min(joined.queue, Relaxed);
                false
            }
            Err(_) => false,
        }
    }
}

fn warn_of_declaration(error: &BrokerError) {
    static LOG_LIMIT: Throttle = Throttle::new(1);
    if LOG_LIMIT.allows() {
        tracing::warn!(%error, "a backlog queue could not be declared; its deliveries wait in a rung instead");
    }
}
