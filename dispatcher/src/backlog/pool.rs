//! This dispatcher's view of the pool: which webhook has which queue, and which queues exist.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hookladder_amqp::BrokerError;
use hookladder_model::delivery::WaitReason;
use hookladder_queues::backlog::BacklogQueues;
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::POLL;
use hookladder_runtime::lock;
use hookladder_shared::ids;
use hookladder_shared::time::Millis;
use hookladder_store::backlogs::{BacklogStatus, Borrow, Borrower, Joined, Part, PoolState};
use hookladder_store::{Batcher, Store};
use tokio::sync::Notify;

/// The most queues that may be lent before they have been declared. They are declared one at a time, so when a thousand
/// webhooks begin to hang together, the rest take a lap instead of holding up the dispatcher.
const MAX_UNDECLARED: usize = 16;

/// How often an ordered reader asks whether a key has moved on elsewhere, as by a retry or a skip.
const HEADS_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Where there are many readers, each of the two kinds of poll is made less often, to keep within this.
const MAX_POLLS_PER_SECOND: u32 = 200;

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
    pub queues: Arc<BacklogQueues>,
    /// This dispatcher has borrowed or freed a queue, and should not wait for its next poll to act on that.
    pub has_changed: Notify,
    borrows: Batcher<Borrow>,
    joins: Batcher<Joined>,
    /// It can be a moment out of date.
    loans: Mutex<Loans>,
    /// What this dispatcher's readers have found, by queue.
    pub statuses: Mutex<HashMap<usize, BacklogStatus>>,
    /// How many readers it has, and how many of those are ordered.
    readers: Mutex<(usize, usize)>,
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
            queues: Arc::new(queues),
            statuses: Mutex::default(),
            readers: Mutex::default(),
            has_changed: Notify::new(),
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
        let mine = state.loans.iter().filter(|loan| loan.reader == self.reader_id);
        *lock(&self.readers) =
            (mine.clone().count(), mine.filter(|loan| loan.borrower.part.is_ordered()).count());
    }

    pub fn poll_interval(&self, for_heads: bool) -> Duration {
        let (all, ordered) = *lock(&self.readers);
        let (readers, shortest) = if for_heads { (ordered, HEADS_POLL_INTERVAL) } else { (all, POLL) };
        shortest.max(Duration::from_secs(1) * readers as u32 / MAX_POLLS_PER_SECOND)
    }

    pub fn is_lent(&self, queue: usize) -> bool {
        lock(&self.loans)
            .values()
            .flat_map(HashMap::values)
            .flat_map(HashMap::values)
            .any(|lent| lent.queue == queue)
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
    pub async fn borrow(
        &self,
        borrower: &Borrower,
        reason: WaitReason,
        waiting_since: Millis,
    ) -> Option<usize> {
        // A queue that new deliveries pass by may be about to be freed. Asking Redis for it prevents that.
        let queue = match self.lent_to(borrower).filter(|lent| lent.is_holding) {
            Some(lent) => lent.queue,
            None => {
                let request = Borrow {
                    borrower: borrower.clone(),
                    reader: self.reader_id.clone(),
                    reason,
                    waiting_since,
                    known_size: self.known_size(),
                    max_size: self.declared.load(Relaxed) + MAX_UNDECLARED,
                };
                let queue = self.borrows.submit(request).await?;
                if !self.has_queue(borrower) {
                    self.has_changed.notify_one();
                }
                let lent = Lent { queue, is_holding: reason != WaitReason::Order };
                add_loan(&mut lock(&self.loans), borrower.clone(), lent);
                queue
            }
        };
        let declared = self.declare_through(queue).await;
        declared.inspect_err(|error| log_failure("declaring a backlog queue", error)).ok().map(|()| queue)
    }

    /// How many messages are ready in the queue. It is declared again if someone has deleted it.
    pub async fn count(&self, queue: usize) -> Result<u32, BrokerError> {
        self.declare_through(queue).await?;
        Ok(self.queues.declare(queue).await?.message_count())
    }

    /// Declares the queues in their order, so that their numbers have no gaps and a dispatcher that starts
    /// can find them all.
    async fn declare_through(&self, queue: usize) -> Result<(), BrokerError> {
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
            Err(error) => {
                log_failure("publishing to a backlog", &error);
                false
            }
        }
    }
}
