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
use hookladder_store::backlogs::{Borrow, Borrower, Joined, Part, PoolState};
use hookladder_store::{Batcher, Store};

/// The most queues that may be lent before they have been declared. They are declared one at a time, so when a thousand
/// webhooks begin to hang together, the rest take a lap instead of holding up the dispatcher.
const MAX_UNDECLARED: usize = 16;

#[derive(Clone, Copy)]
struct Lent {
    queue: usize,
    is_holding: bool,
}

/// By app, then by webhook, then by part.
type Loans = HashMap<String, HashMap<String, HashMap<Part, Lent>>>;

fn add_loan(loans: &mut Loans, Borrower { app_id, webhook_id, part }: Borrower, lent: Lent) {
    loans.entry(app_id).or_default().entry(webhook_id).or_default().insert(part, lent);
}

pub struct Pool {
    /// This dispatcher's name among the readers.
    pub reader_id: String,
    pub queues: BacklogQueues,
    borrows: Batcher<Borrow>,
    joins: Batcher<Joined>,
    /// It can be a moment out of date.
    loans: Mutex<Loans>,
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
            loans: Mutex::default(),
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
        let mut loans = Loans::new();
        for loan in &state.loans {
            add_loan(
                &mut loans,
                loan.borrower.clone(),
                Lent { queue: loan.queue, is_holding: loan.status.is_holding },
            );
        }
        *lock(&self.loans) = loans;
    }

    /// Whether the webhook's new deliveries must queue behind those in its backlog.
    pub fn is_holding(&self, app_id: &str, webhook_id: &str) -> bool {
        let loans = lock(&self.loans);
        let parts = loans.get(app_id).and_then(|webhooks| webhooks.get(webhook_id));
        parts.is_some_and(|parts| parts.values().any(|lent| lent.is_holding))
    }

    fn lent_to(&self, borrower: &Borrower) -> Option<Lent> {
        lock(&self.loans).get(&borrower.app_id)?.get(&borrower.webhook_id)?.get(&borrower.part).copied()
    }

    pub fn has_queue(&self, borrower: &Borrower) -> bool {
        self.lent_to(borrower).is_some()
    }

    /// The borrower's queue, newly lent and declared if need be. `None` if it can have none now.
    pub async fn borrow(&self, borrower: &Borrower, reason: WaitReason) -> Option<usize> {
        // A queue that does not hold may be about to be freed. Asking Redis for it prevents that.
        let queue = match self.lent_to(borrower).filter(|lent| lent.is_holding) {
            Some(lent) => lent.queue,
            None => {
                let request = Borrow {
                    borrower: borrower.clone(),
                    reader: self.reader_id.clone(),
                    reason,
                    known_size: self.known_size(),
                    max_size: self.declared.load(Relaxed) + MAX_UNDECLARED,
                };
                let queue = self.borrows.submit(request).await?;
                let lent = Lent { queue, is_holding: reason != WaitReason::Order };
                add_loan(&mut lock(&self.loans), borrower.clone(), lent);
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
