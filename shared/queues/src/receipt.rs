//! The duty to acknowledge a message.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use hookladder_runtime::shares::Permits;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::acks::Finished;
use crate::prefetch::Counted;

/// Stands for an unacknowledged message, or for one event of a bundle. Dropping it without [`Receipt::ack`] closes the
/// message's channel, which is the only way for a message to go back to its queue.
pub struct Receipt(Arc<Message>);

/// What the receipts of one channel share.
pub(crate) struct ChannelHandle {
    pub acks: mpsc::UnboundedSender<Finished>,
    pub closing: CancellationToken,
}

/// It is settled when the last of its receipts is gone.
struct Message {
    tag: u64,
    unacknowledged_receipts: AtomicUsize,
    channel: Arc<ChannelHandle>,
    counted: Counted,
    permit: OnceLock<Permits>,
}

impl Receipt {
    pub(crate) fn new(tag: u64, channel: Arc<ChannelHandle>, counted: Counted) -> Self {
        Self(Arc::new(Message {
            tag,
            unacknowledged_receipts: 1.into(),
            channel,
            counted,
            permit: OnceLock::new(),
        }))
    }

    /// One more receipt for the same message, which is acknowledged only if all of them are.
    #[must_use]
    pub fn another(&self) -> Self {
        self.0.unacknowledged_receipts.fetch_add(1, Relaxed);
        Self(self.0.clone())
    }

    /// Keeps `permit` until the broker has the acknowledgement, which is then sent without delay.
    pub fn keep_until_acknowledged(&self, permit: Permits) {
        // A message that has one already needs no second.
        let _ = self.0.permit.set(permit);
    }

    pub fn ack(self) {
        self.0.unacknowledged_receipts.fetch_sub(1, Relaxed);
    }

    /// How many of the message's receipts have not been acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.0.unacknowledged_receipts.load(Relaxed)
    }

    /// False once the channel is known to be gone, and the message to be back in its queue.
    pub fn is_open(&self) -> bool {
        !self.0.channel.acks.is_closed()
    }

    /// Whether the consumer is so full that holding this message may be keeping others in the queue.
    pub fn is_consumer_full(&self) -> bool {
        self.0.counted.is_consumer_full()
    }

    /// Whether the channel takes no more messages, and waits for those that it has handed out.
    pub fn is_channel_closing(&self) -> bool {
        self.0.channel.closing.is_cancelled()
    }

    /// The most messages that the consumer holds.
    pub fn consumer_prefetch(&self) -> usize {
        self.0.counted.consumer_prefetch()
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        if *self.unacknowledged_receipts.get_mut() > 0 {
            self.channel.closing.cancel();
            return;
        }
        // If the channel is gone, the broker has put the message back itself.
        let _ = self.channel.acks.send(Finished { tag: self.tag, permit: self.permit.take() });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::{ByteBudget, Unfinished};

    #[test]
    fn a_message_is_acknowledged_once_all_of_its_receipts_are_and_otherwise_closes_its_channel() {
        let (acks, mut acknowledged) = mpsc::unbounded_channel();
        let channel = Arc::new(ChannelHandle { acks, closing: CancellationToken::new() });
        let unfinished = Unfinished::new(ByteBudget::new(1 << 20), 0, None);
        for (finish_last, tag) in [(Receipt::ack as fn(_), Some(1)), (drop, None)] {
            let first = Receipt::new(1, channel.clone(), unfinished.admit(1).unwrap());
            let last = first.another();
            first.ack();
            assert!(acknowledged.is_empty() && unfinished.messages() == 1);
            finish_last(last);
            assert_eq!(
                (acknowledged.try_recv().ok().map(|finished| finished.tag), unfinished.messages()),
                (tag, 0)
            );
            assert_eq!(channel.closing.is_cancelled(), tag.is_none());
        }
    }
}
