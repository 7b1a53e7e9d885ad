//! Keeps the messages that consumers hold within a budget in bytes.
//!
//! RabbitMQ limits a consumer only by a number of messages, its prefetch. So the consumer counts bytes itself, and
//! chooses each channel's prefetch from the sizes of the messages that it has been reading.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};

use hookladder_runtime::progress::Progress;
use tokio::sync::Notify;

/// What a message costs besides its body. Each further event of a bundle costs as much again.
pub const MESSAGE_OVERHEAD: usize = 1024;

/// A new channel costs the messages in hand one return to their queue, so it must multiply the prefetch by this.
pub const MIN_GROWTH: u16 = 4;

/// The bytes that one or more consumers may hold together.
pub struct ByteBudget {
    total: usize,
    held: AtomicUsize,
    is_shared: bool,
}

impl ByteBudget {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, held: 0.into(), is_shared: false })
    }

    /// Each consumer may use three quarters of what the others leave, so there is always room for one more. One that has
    /// more than that gives it up as its messages finish.
    pub fn shared(total: usize) -> Arc<Self> {
        Arc::new(Self { total, held: 0.into(), is_shared: true })
    }
}

/// The messages that a consumer has handed out and that are not finished, over all its channels.
pub struct Unfinished {
    budget: Arc<ByteBudget>,
    bytes: AtomicUsize,
    messages: AtomicUsize,
    /// A moving average of the sizes of about the last sixteen messages.
    usual_bytes: AtomicUsize,
    prefetch: AtomicU16,
    finished: Notify,
    /// Only for a consumer none of whose messages has a reason to wait.
    progress: Option<Arc<Progress>>,
}

/// One message's part of [`Unfinished`], until it is dropped.
pub(crate) struct Counted {
    unfinished: Arc<Unfinished>,
    bytes: usize,
}

impl Unfinished {
    pub fn new(budget: Arc<ByteBudget>, usual_bytes: usize, progress: Option<Arc<Progress>>) -> Arc<Self> {
        let (bytes, messages, finished) = (0.into(), 0.into(), Notify::new());
        let (usual_bytes, prefetch) = (usual_bytes.into(), 0.into());
        Arc::new(Self { budget, bytes, messages, usual_bytes, prefetch, finished, progress })
    }

    /// This consumer's part of the budget, as things stand.
    fn max_bytes(&self) -> usize {
        let ByteBudget { total, held, is_shared } = &*self.budget;
        let held_by_others = held.load(Relaxed).saturating_sub(self.bytes.load(Relaxed));
        let left = total.saturating_sub(held_by_others);
        if *is_shared { left - left / 4 } else { left }
    }

    /// Counts a message of this size, or returns `None` if it does not fit. While half of the budget is free
    /// any message fits, so every channel gets at least one.
    pub(crate) fn admit(self: &Arc<Self>, bytes: usize) -> Option<Counted> {
        let (held, max_bytes, usual_bytes) = (self.bytes.load(Relaxed), self.max_bytes(), self.usual_bytes());
        if held > max_bytes / 2 && held + bytes > max_bytes {
            self.usual_bytes.store(usual_bytes.max(bytes), Relaxed);
            return None;
        }
        self.usual_bytes.store((usual_bytes * 15 + bytes) / 16, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
        self.budget.held.fetch_add(bytes, Relaxed);
        self.messages.fetch_add(1, Relaxed);
        self.progress.iter().for_each(|progress| progress.set_has_work(true));
        Some(Counted { unfinished: self.clone(), bytes })
    }

    pub fn usual_bytes(&self) -> usize {
        self.usual_bytes.load(Relaxed)
    }

    /// How many messages of the usual size fill half of the budget, from 1 to `most`.
    pub(crate) fn fitting(&self, most: u16) -> u16 {
        let count = self.max_bytes() / 2 / self.usual_bytes().max(1);
        u16::try_from(count).unwrap_or(most).clamp(1, most)
    }

    /// The prefetch of the present subscription, or 0 until the broker has agreed to the first.
    pub fn prefetch(&self) -> u16 {
        self.prefetch.load(Relaxed)
    }

    pub fn messages(&self) -> usize {
        self.messages.load(Relaxed)
    }

    /// Whether the broker may be holding messages back. Up to a quarter of the prefetch is finished messages whose
    /// acknowledgements are still being gathered.
    pub fn is_prefetch_used_up(&self) -> bool {
        let prefetch = usize::from(self.prefetch());
        self.messages() >= (prefetch - prefetch / 4).max(1)
    }

    pub(crate) fn subscribed_with(&self, prefetch: u16) {
        self.prefetch.store(prefetch, Relaxed);
    }

    /// Waits until half of the budget is free, which is what a new subscription may fill.
    pub(crate) async fn half_free(&self) {
        while self.bytes.load(Relaxed) > self.max_bytes() / 2 {
            self.finished.notified().await;
        }
    }
}

impl Counted {
    pub fn consumer_prefetch(&self) -> usize {
        self.unfinished.prefetch().into()
    }

    /// Whether the consumer is near its limit in messages or in bytes.
    pub fn is_consumer_full(&self) -> bool {
        let unfinished = &self.unfinished;
        unfinished.is_prefetch_used_up() || unfinished.bytes.load(Relaxed) > unfinished.max_bytes() / 2
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let Unfinished { budget, bytes, messages, finished, progress, .. } = &*self.unfinished;
        bytes.fetch_sub(self.bytes, Relaxed);
        budget.held.fetch_sub(self.bytes, Relaxed);
        progress.iter().for_each(|progress| progress.note_move());
        if messages.fetch_sub(1, Relaxed) == 1 {
            progress.iter().for_each(|progress| progress.set_has_work(false));
        }
        finished.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGE: usize = 1 << 20;

    fn fill(unfinished: &Arc<Unfinished>) -> Vec<Counted> {
        Vec::from_iter(std::iter::from_fn(|| unfinished.admit(LARGE)))
    }

    #[test]
    fn large_messages_narrow_the_prefetch_and_small_ones_widen_it_again() {
        let unfinished = Unfinished::new(ByteBudget::new(32 << 20), 0, None);
        let held = fill(&unfinished);
        assert_eq!((held.len(), unfinished.fitting(2048)), (32, 16));
        assert!(held[0].is_consumer_full());
        drop(held);

        let after = |messages: usize, bytes| {
            (0..messages).for_each(|_| assert!(unfinished.admit(bytes).is_some()));
            unfinished.fitting(2048)
        };
        assert_eq!([after(160, LARGE), after(100, 2000)], [16, 2048]);
    }

    #[test]
    fn consumers_that_begin_one_after_another_stay_within_their_shared_budget() {
        let budget = ByteBudget::shared(64 * LARGE);
        let held = [(); 3].map(|()| fill(&Unfinished::new(budget.clone(), 0, None)));
        assert_eq!(held.each_ref().map(Vec::len), [48, 12, 3]);
    }

    #[test]
    fn a_message_larger_than_the_budget_is_taken_alone() {
        let unfinished = Unfinished::new(ByteBudget::new(1000), 0, None);
        let held = unfinished.admit(LARGE);
        assert!(held.is_some() && unfinished.admit(1).is_none());
        assert_eq!(unfinished.fitting(2048), 1);
    }
}
