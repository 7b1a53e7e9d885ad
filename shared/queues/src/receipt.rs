//! The duty to acknowledge a message.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::mpsc;

use crate::acks::Answer;
use crate::prefetch::Counted;

/// Stands for an unacknowledged message, or for one event of a bundle. If it is dropped without [`Receipt::ack`], the
/// whole message goes back to its queue.
pub struct Receipt(Arc<Message>);

/// The broker gets its answer when the last of the message's receipts is gone.
struct Message {
    tag: u64,
    unacknowledged_receipts: AtomicUsize,
    is_requeued: bool,
    acks: mpsc::UnboundedSender<Answer>,
    counted: Counted,
}

impl Receipt {
    pub(crate) fn new(tag: u64, acks: mpsc::UnboundedSender<Answer>, counted: Counted) -> Self {
        Self(Arc::new(Message { tag, unacknowledged_receipts: 1.into(), is_requeued: false, acks, counted }))
    }

    /// One more receipt for the same message, which is acknowledged only if all of them are.
    #[must_use]
    pub fn another(&self) -> Self {
        self.0.unacknowledged_receipts.fetch_add(1, Relaxed);
        Self(self.0.clone())
    }

    pub(crate) fn tag(&self) -> u64 {
        self.0.tag
    }

    /// For the holder of a message's only receipt, who has requeued the message itself. It must have done so
    /// already, as a later acknowledgement may now cover this tag.
    pub(crate) fn note_requeued(self) {
        if let Some(mut message) = Arc::into_inner(self.0) {
            message.is_requeued = true;
        }
    }

    pub fn ack(self) {
        self.0.unacknowledged_receipts.fetch_sub(1, Relaxed);
    }

    /// False once the channel is known to be gone, and the message to be back in its queue.
    pub fn is_open(&self) -> bool {
        !self.0.acks.is_closed()
    }

    /// Whether the consumer is so full that holding this message may be keeping others in the queue.
    pub fn is_consumer_full(&self) -> bool {
        self.0.counted.is_consumer_full()
    }

    /// The most messages that the consumer holds.
    pub fn consumer_prefetch(&self) -> usize {
        self.0.counted.consumer_prefetch()
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        let answer = if self.is_requeued {
            Answer::AlreadyRequeued(self.tag)
        } else if *self.unacknowledged_receipts.get_mut() == 0 {
            Answer::Ack(self.tag)
        } else {
            Answer::Requeue(self.tag)
        };
        // If the channel is gone, the broker has put the message back itself.
        let _ = self.acks.send(answer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::{ByteBudget, Unfinished};

    #[test]
    fn a_message_is_acknowledged_only_once_all_of_its_receipts_are() {
        let (acks, mut answers) = mpsc::unbounded_channel();
        let unfinished = Unfinished::new(10, ByteBudget::new(1000));
        for (finish_last, answer) in [(Receipt::ack as fn(_), Answer::Ack(1)), (drop, Answer::Requeue(1))] {
            let first = Receipt::new(1, acks.clone(), unfinished.count(1));
            let last = first.another();
            first.ack();
            assert!(answers.is_empty() && unfinished.messages() == 1);
            finish_last(last);
            assert_eq!((answers.try_recv(), unfinished.messages()), (Ok(answer), 0));
        }
    }
}
