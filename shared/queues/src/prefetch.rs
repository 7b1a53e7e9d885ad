//! Keeps the messages that one consumer holds within a budget in bytes.
//!
//! RabbitMQ limits a consumer only by a number of messages, its prefetch. So the consumer counts
//! bytes itself. When a message would pass the budget, it puts back what it has not begun and
//! subscribes again with a prefetch that suits messages of that size. As messages get smaller, the
//! prefetch grows back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};

use tokio::sync::Notify;

/// What a message costs besides its body.
const MESSAGE_OVERHEAD: usize = 1024;

/// The messages that a consumer has handed out and that are not finished, over all its connections.
pub struct Unfinished {
    max_bytes: usize,
    bytes: AtomicUsize,
    messages: AtomicUsize,
    prefetch: AtomicU16,
    finished: Notify,
}

/// One message's part of [`Unfinished`], until it is dropped.
pub struct Counted {
    unfinished: Arc<Unfinished>,
    bytes: usize,
}

impl Unfinished {
    pub fn new(prefetch: u16, max_bytes: usize) -> Arc<Self> {
        let (bytes, messages, finished) = (0.into(), 0.into(), Notify::new());
        Arc::new(Self { max_bytes, bytes, messages, prefetch: prefetch.into(), finished })
    }

    /// Counts a message of this size, whether it fits or not.
    pub fn count(self: &Arc<Self>, bytes: usize) -> Counted {
        self.bytes.fetch_add(bytes, Relaxed);
        self.messages.fetch_add(1, Relaxed);
        Counted { unfinished: self.clone(), bytes }
    }

    /// The prefetch of the present subscription.
    pub fn prefetch(&self) -> u16 {
        self.prefetch.load(Relaxed)
    }

    pub fn messages(&self) -> usize {
        self.messages.load(Relaxed)
    }

    pub fn subscribed_with(&self, prefetch: u16) {
        self.prefetch.store(prefetch, Relaxed);
    }

    /// Waits until half of the budget is free, which is what a new subscription may fill.
    pub async fn half_free(&self) {
        while self.bytes.load(Relaxed) > self.max_bytes / 2 {
            self.finished.notified().await;
        }
    }
}

impl Counted {
    /// Whether so much is unfinished that the broker may be holding other messages back. Up to a quarter
    /// of the prefetch is finished messages whose acknowledgements are still being gathered.
    pub fn is_consumer_full(&self) -> bool {
        let Unfinished { max_bytes, bytes, messages, .. } = &*self.unfinished;
        let prefetch = usize::from(self.unfinished.prefetch());
        messages.load(Relaxed) >= prefetch - prefetch / 4 || bytes.load(Relaxed) > max_bytes / 2
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.unfinished.bytes.fetch_sub(self.bytes, Relaxed);
        self.unfinished.messages.fetch_sub(1, Relaxed);
        self.unfinished.finished.notify_one();
    }
}

/// Chooses a consumer's prefetch from the sizes of its messages.
pub struct Prefetch {
    pub unfinished: Arc<Unfinished>,
    max: u16,
    wanted: u16,
    recent: RecentSizes,
}

/// The messages since the prefetch was last considered.
#[derive(Default)]
struct RecentSizes {
    messages: usize,
    bytes: usize,
    largest: usize,
}

impl Prefetch {
    pub fn new(max: u16, max_bytes: usize) -> Self {
        Self { unfinished: Unfinished::new(max, max_bytes), max, wanted: max, recent: RecentSizes::default() }
    }

    /// The prefetch to subscribe with.
    pub fn wanted(&self) -> u16 {
        self.wanted
    }

    /// Counts a message, or returns `None` if it does not fit. While half of the budget is free
    /// any message fits, so the first one of each subscription is never put back.
    pub fn admit(&mut self, body_bytes: usize) -> Option<Counted> {
        let bytes = body_bytes + MESSAGE_OVERHEAD;
        self.recent.messages += 1;
        self.recent.bytes += bytes;
        self.recent.largest = self.recent.largest.max(bytes);
        let held = self.unfinished.bytes.load(Relaxed);
        if held > self.unfinished.max_bytes / 2 && held + bytes > self.unfinished.max_bytes {
            let recent = std::mem::take(&mut self.recent);
            self.wanted = self.wanted.min(self.fitting(recent.largest));
            return None;
        }
        if self.recent.messages >= self.wanted.into() {
            self.consider_growing();
        }
        Some(self.unfinished.count(bytes))
    }

    /// Subscribing again has a cost, so it must at least double the prefetch or restore all of it.
    /// It grows at most fourfold, as a few small messages say little about the next thousand.
    fn consider_growing(&mut self) {
        let recent = std::mem::take(&mut self.recent);
        let larger = self.fitting(recent.bytes / recent.messages).min(self.wanted.saturating_mul(4));
        if larger / 2 >= self.wanted || larger == self.max {
            self.wanted = larger;
        }
    }

    /// How many messages of this size fill half of the budget.
    fn fitting(&self, message_bytes: usize) -> u16 {
        let count = self.unfinished.max_bytes / 2 / message_bytes;
        u16::try_from(count).unwrap_or(u16::MAX).clamp(1, self.max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGE: usize = (1 << 20) - MESSAGE_OVERHEAD;

    #[test]
    fn large_messages_narrow_the_prefetch_and_small_ones_widen_it_again() {
        let mut prefetch = Prefetch::new(2048, 32 << 20);
        let held = Vec::from_iter(std::iter::from_fn(|| prefetch.admit(LARGE)));
        assert_eq!((held.len(), prefetch.wanted()), (32, 16));
        assert!(held[0].is_consumer_full());
        drop(held);

        let mut after = |messages: usize, bytes| {
            (0..messages).for_each(|_| assert!(prefetch.admit(bytes).is_some()));
            prefetch.wanted()
        };
        assert_eq!(after(160, LARGE), 16);
        assert_eq!([16, 64, 256, 1024].map(|messages| after(messages, 1000)), [64, 256, 1024, 2048]);
    }

    #[test]
    fn a_message_larger_than_the_budget_is_taken_alone() {
        let mut prefetch = Prefetch::new(2048, 1000);
        let held = prefetch.admit(LARGE);
        assert!(held.is_some() && prefetch.admit(1).is_none());
        assert_eq!(prefetch.wanted(), 1);
    }
}
