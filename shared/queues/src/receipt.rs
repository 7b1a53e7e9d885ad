//! The duty to acknowledge a message.

use tokio::sync::mpsc;

use crate::acks::Answer;
use crate::prefetch::Counted;

/// Stands for an unacknowledged message. If it is dropped without [`Receipt::ack`], the message goes back
/// to its queue.
pub struct Receipt {
    answer: Answer,
    tag: u64,
    acks: mpsc::UnboundedSender<Answer>,
    counted: Counted,
}

impl Receipt {
    pub(crate) fn new(tag: u64, acks: mpsc::UnboundedSender<Answer>, counted: Counted) -> Self {
        Self { answer: Answer::Requeue(tag), tag, acks, counted }
    }

    pub(crate) fn tag(&self) -> u64 {
        self.tag
    }

    /// For a caller that has requeued the message itself. It must have done so already, as a later
    /// acknowledgement may now cover this tag.
    pub(crate) fn note_requeued(mut self) {
        self.answer = Answer::AlreadyRequeued(self.tag);
    }

    pub fn ack(mut self) {
        self.answer = Answer::Ack(self.tag);
    }

    /// False once the channel is known to be gone, and the message to be back in its queue.
    pub fn is_open(&self) -> bool {
        !self.acks.is_closed()
    }

    /// Whether the consumer is so full that holding this message may be keeping others in the queue.
    pub fn is_consumer_full(&self) -> bool {
        self.counted.is_consumer_full()
    }

    /// The most messages that the consumer holds.
    pub fn consumer_prefetch(&self) -> usize {
        self.counted.consumer_prefetch()
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        // If the channel is gone, the broker has put the message back itself.
        let _ = self.acks.send(self.answer);
    }
}
