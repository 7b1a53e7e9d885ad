//! Keeps a message unacknowledged until each of its deliveries is safe without it.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use hookladder_queues::receipt::Receipt;
use hookladder_runtime::lock;
use hookladder_runtime::shares::{FairSemaphore, Permits};

/// Each delivery under way makes all the others slower. So while other apps have events too, a burst gets only this
/// fraction of its budget, which is still enough to keep the processor busy. Several bursts do that with less.
const DIVISOR_FOR_ONE_BURST: usize = 2;
const DIVISOR_FOR_SEVERAL_BURSTS: usize = 4;

/// For how long after its last event an app that is not in a burst is counted as having events.
const RECENT: Duration = Duration::from_secs(1);

/// Limits the deliveries of fresh events that are being worked on. Prefetch cannot: it counts events, and
/// an event may have a thousand webhooks.
///
/// The apps that are in a burst have a budget of their own, so that no other app waits behind them. One app gets at
/// most three quarters of either, and apps that wait take turns.
pub struct Budget {
    usual: Account,
    bursts: Account,
    last_usual_at: Mutex<Option<Instant>>,
}

struct Account {
    permits: FairSemaphore,
    /// How many apps are waiting for permits.
    waiting: Arc<AtomicUsize>,
}

/// Part of a [`Budget`], to be divided among deliveries.
pub struct Share {
    permits: Permits,
    permits_per_delivery: usize,
    waiting: Arc<AtomicUsize>,
}

impl Budget {
    pub fn new(size: usize) -> Self {
        let account =
            || Account { permits: FairSemaphore::new(size, size - size / 4), waiting: Arc::default() };
        Self { usual: account(), bursts: account(), last_usual_at: Mutex::default() }
    }

    pub async fn take(&self, app_id: &str, deliveries: usize, is_burst: bool) -> Share {
        if !is_burst {
            *lock(&self.last_usual_at) = Some(Instant::now());
            return self.usual.take(app_id, deliveries, 1).await;
        }
        let others_have_events = lock(&self.last_usual_at).is_some_and(|at| at.elapsed() < RECENT);
        let permits_per_delivery = match (others_have_events, self.bursts.waiting.load(Relaxed)) {
            (false, _) => 1,
            (true, 0) => DIVISOR_FOR_ONE_BURST,
            (true, _) => DIVISOR_FOR_SEVERAL_BURSTS,
        };
        self.bursts.take(app_id, deliveries, permits_per_delivery).await
    }
}

impl Account {
    async fn take(&self, app_id: &str, deliveries: usize, permits_per_delivery: usize) -> Share {
        self.waiting.fetch_add(1, Relaxed);
        let permits = self.permits.acquire(app_id, deliveries * permits_per_delivery).await;
        self.waiting.fetch_sub(1, Relaxed);
        Share { permits, permits_per_delivery, waiting: self.waiting.clone() }
    }
}

impl Share {
    /// One hold for each of a message's `deliveries`. With none, the message is finished.
    pub fn holds(&mut self, receipt: Receipt, deliveries: usize) -> Vec<Hold> {
        if deliveries == 0 {
            receipt.ack();
            return Vec::new();
        }
        let message = Arc::new(Mutex::new(Held { holds: deliveries, receipt: Some(receipt) }));
        let hold = |_| Hold {
            message: message.clone(),
            waiting: Some(self.waiting.clone()),
            _permit: self.permits.split(self.permits_per_delivery),
        };
        (0..deliveries).map(hold).collect()
    }
}

struct Held {
    holds: usize,
    receipt: Option<Receipt>,
}

/// Keeps a message unacknowledged on behalf of one of its deliveries. If any hold is dropped without being
/// released, the message goes back to its queue.
pub struct Hold {
    message: Arc<Mutex<Held>>,
    waiting: Option<Arc<AtomicUsize>>,
    _permit: Permits,
}

impl Hold {
    /// For a message that is one delivery, which needs no budget apart from the prefetch.
    pub fn alone(receipt: Receipt) -> Self {
        let message = Arc::new(Mutex::new(Held { holds: 1, receipt: Some(receipt) }));
        Self { message, waiting: None, _permit: Permits::default() }
    }

    /// Whether other deliveries may be waiting: for the budget, in the queue, or for the channel to close.
    pub fn is_delaying_others(&self) -> bool {
        self.waiting.as_ref().is_some_and(|waiting| waiting.load(Relaxed) > 0)
            || lock(&self.message)
                .receipt
                .as_ref()
                .is_some_and(|it| it.is_consumer_full() || it.is_channel_closing())
    }

    /// How many deliveries still hold the message, this one included.
    pub fn holders(&self) -> usize {
        lock(&self.message).holds
    }

    /// The delivery has ended, or the broker has confirmed a message of its own.
    pub fn release(self) {
        let Held { holds, receipt } = &mut *lock(&self.message);
        *holds -= 1;
        if let Some(receipt) = receipt.take_if(|_| *holds == 0) {
            receipt.ack();
        }
    }
}
