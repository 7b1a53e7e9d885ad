//! Keeps the messages that consumers hold within a budget in bytes.
//!
//! RabbitMQ limits a consumer only by a number of messages, its prefetch. So the consumer counts
//! bytes itself. When a message would pass the budget, it puts back what it has not begun and
//! subscribes again with a prefetch that suits messages of that size. As messages get smaller, the
//! prefetch grows back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};

use tokio::sync::Notify;

/// What a message costs besides its body. Each further event of a bundle costs as much again.
pub(crate) const MESSAGE_OVERHEAD: usize = 1024;

/// The bytes that one or more consumers may hold together. Each may use what the others leave, and an equal
/// part in any case. One that has more than that gives it up as its messages finish.
pub struct ByteBudget {
    total: usize,
    held: AtomicUsize,
    /// How many of the consumers hold any message.
    holders: AtomicUsize,
}

impl ByteBudget {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, held: 0.into(), holders: 0.into() })
    }
}

/// The messages that a consumer has handed out and that are not finished, over all its connections.
pub struct Unfinished {
    budget: Arc<ByteBudget>,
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
    pub fn new(prefetch: u16, budget: Arc<ByteBudget>) -> Arc<Self> {
        let (bytes, messages, finished) = (0.into(), 0.into(), Notify::new());
        Arc::new(Self { budget, bytes, messages, prefetch: prefetch.into(), finished })
    }

    /// This consumer's part of the budget, as things stand.
    fn max_bytes(&self) -> usize {
        let ByteBudget { total, held, holders } = &*self.budget;
        let held_by_others = held.load(Relaxed).saturating_sub(self.bytes.load(Relaxed));
        total.saturating_sub(held_by_others).max(total / holders.load(Relaxed).max(1))
    }

    /// Counts a message of this size, whether it fits or not.
    pub fn count(self: &Arc<Self>, bytes: usize) -> Counted {
        self.bytes.fetch_add(bytes, Relaxed);
        self.budget.held.fetch_add(bytes, Relaxed);
        if self.messages.fetch_add(1, Relaxed) == 0 {
            self.budget.holders.fetch_add(1, Relaxed);
        }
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

    pub async fn down_to(&self, messages: usize) {
        while self.messages() > messages {
            self.finished.notified().await;
        }
    }

    /// Waits until half of the budget is free, which is what a new subscription may fill.
    pub async fn half_free(&self) {
        while self.bytes.load(Relaxed) > self.max_bytes() / 2 {
            self.finished.notified().await;
        }
    }
}

impl Counted {
    pub fn consumer_prefetch(&self) -> usize {
        self.unfinished.prefetch().into()
    }

    /// Whether so much is unfinished that the broker may be holding other messages back. Up to a quarter
    /// of the prefetch is finished messages whose acknowledgements are still being gathered.
    pub fn is_consumer_full(&self) -> bool {
        let Unfinished { bytes, messages, .. } = &*self.unfinished;
        let prefetch = usize::from(self.unfinished.prefetch());
        messages.load(Relaxed) >= prefetch - prefetch / 4
            || bytes.load(Relaxed) > self.unfinished.max_bytes() / 2
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let Unfinished { budget, bytes, messages, finished, .. } = &*self.unfinished;
        bytes.fetch_sub(self.bytes, Relaxed);
        budget.held.fetch_sub(self.bytes, Relaxed);
        if messages.fetch_sub(1, Relaxed) == 1 {
            budget.holders.fetch_sub(1, Relaxed);
        }
        finished.notify_one();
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
    pub fn new(max: u16, budget: Arc<ByteBudget>) -> Self {
        Self { unfinished: Unfinished::new(max, budget), max, wanted: max, recent: RecentSizes::default() }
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
        let (held, max_bytes) = (self.unfinished.bytes.load(Relaxed), self.unfinished.max_bytes());
        if held > max_bytes / 2 && held + bytes > max_bytes {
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
        let count = self.unfinished.max_bytes() / 2 / message_bytes;
        u16::try_from(count).unwrap_or(u16::MAX).clamp(1, self.max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGE: usize = (1 << 20) - MESSAGE_OVERHEAD;

    #[test]
    fn large_messages_narrow_the_prefetch_and_small_ones_widen_it_again() {
        let mut prefetch = Prefetch::new(2048, ByteBudget::new(32 << 20));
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
    fn a_consumer_gets_what_others_leave_and_an_equal_part_at_least() {
        let budget = ByteBudget::new(32 << 20);
        let [mut first, mut second] = [(); 2].map(|()| Prefetch::new(2048, budget.clone()));
        let fill = |prefetch: &mut Prefetch| Vec::from_iter(std::iter::from_fn(|| prefetch.admit(LARGE)));
        let (mut held_by_first, held_by_second) = (fill(&mut first), fill(&mut second));
        assert_eq!((held_by_first.len(), held_by_second.len()), (32, 16));
        held_by_first.truncate(10);
        assert_eq!(fill(&mut first).len(), 6);
    }

    #[test]
    fn a_message_larger_than_the_budget_is_taken_alone() {
        let mut prefetch = Prefetch::new(2048, ByteBudget::new(1000));
        let held = prefetch.admit(LARGE);
        assert!(held.is_some() && prefetch.admit(1).is_none());
        assert_eq!(prefetch.wanted(), 1);
    }
}
