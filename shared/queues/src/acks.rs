//! Sends acknowledgements to the broker in batches.
//!
//! Each acknowledgement frame costs the broker a write to the queue's log, and one frame can acknowledge
//! every message up to a tag. Messages finish out of order, so a finished one waits briefly for those
//! before it. The broker then refills the prefetch in one go, which makes all later steps work in batches too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use hookladder_runtime::shares::Permits;
use lapin::Channel;
use lapin::options::BasicAckOptions;
use tokio::sync::mpsc;

/// How often a busy channel checks whether a batch is ready.
const BATCH_INTERVAL: Duration = Duration::from_millis(4);

/// The longest that a finished message waits for its batch to fill.
const MAX_DELAY: Duration = Duration::from_millis(100);

/// A message to acknowledge.
pub struct Finished {
    pub tag: u64,
    /// It is kept until the broker has handled the acknowledgement.
    pub permit: Option<Permits>,
}

/// One acknowledgement, of the message with this delivery tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Frame {
    Ack(u64),
    /// Acknowledges every open delivery up to this tag.
    AckThrough(u64),
}

/// The delivery tags of one channel, which count up from 1.
#[derive(Default)]
struct AckBatcher {
    /// How many messages the channel may have open.
    prefetch: usize,
    /// The broker has heard of every tag up to this one.
    answered_through: u64,
    /// The higher tags that the broker has heard of.
    answered_above: BTreeSet<u64>,
    /// Finished tags that the broker has not heard of, each with the time by which it must.
    unsent: BTreeMap<u64, Instant>,
}

impl AckBatcher {
    fn next_due(&self) -> Option<Instant> {
        self.unsent.values().min().copied()
    }

    /// Takes newly `finished` tags, and returns the frames that should be sent now.
    fn frames_to_send(&mut self, finished: &[u64], now: Instant) -> Vec<Frame> {
        self.unsent.extend(finished.iter().map(|tag| (*tag, now + MAX_DELAY)));
        if self.unsent.len() < self.prefetch / 4 && self.next_due().is_none_or(|due| due > now) {
            return Vec::new();
        }
        let mut through = None;
        loop {
            let next = self.answered_through + 1;
            if self.unsent.remove(&next).is_some() {
                through = Some(next);
            } else if !self.answered_above.remove(&next) {
                break;
            }
            self.answered_through = next;
        }
        let mut frames = Vec::from_iter(through.map(Frame::AckThrough));
        // The rest are behind an unfinished message. They are acknowledged one by one when they are due,
        // or when they fill half of the prefetch, so that one slow message cannot stop the flow.
        let is_half_full = self.unsent.len() >= self.prefetch / 2;
        for (tag, _) in self.unsent.extract_if(.., |_, due| is_half_full || *due <= now) {
            self.answered_above.insert(tag);
            frames.push(Frame::Ack(tag));
        }
        self.compact();
        frames
    }

    /// One delivery that stays open for long must not make `answered_above` grow without limit. Forgetting
    /// it ends the merging on this channel, and every tag is then acknowledged by itself.
    fn compact(&mut self) {
        if self.answered_above.len() > 1_000_000 {
            self.answered_above.clear();
        }
    }
}

/// Acknowledges the tags that arrive in `inbox`. It runs until every sender is gone and all is sent.
pub async fn run(
    channel: &Channel,
    prefetch: u16,
    mut inbox: mpsc::UnboundedReceiver<Finished>,
) -> lapin::Result<()> {
    let mut batcher = AckBatcher { prefetch: prefetch.into(), ..AckBatcher::default() };
    let mut finished = Vec::new();
    loop {
        let next_tags = inbox.recv_many(&mut finished, usize::MAX);
        let count = match batcher.next_due() {
            Some(due) => tokio::time::timeout_at(due.into(), next_tags).await.ok(),
            None => Some(next_tags.await),
        };
        if count == Some(0) {
            return send(channel, batcher.frames_to_send(&[], Instant::now() + MAX_DELAY)).await;
        }
        tokio::time::sleep(BATCH_INTERVAL).await;
        finished.extend(std::iter::from_fn(|| inbox.try_recv().ok()));
        let tags = Vec::from_iter(finished.iter().map(|message| message.tag));
        send(channel, batcher.frames_to_send(&tags, Instant::now())).await?;
        if finished.iter().any(|message| message.permit.is_some()) {
            send(channel, batcher.frames_to_send(&[], Instant::now() + MAX_DELAY)).await?;
            // This changes nothing, and the broker answers it after it has handled the acknowledgements.
            channel.basic_qos(prefetch, Default::default()).await?;
        }
        finished.clear();
    }
}

async fn send(channel: &Channel, frames: Vec<Frame>) -> lapin::Result<()> {
    let acks = frames.into_iter().map(|frame| match frame {
        Frame::Ack(tag) => channel.basic_ack(tag, BasicAckOptions { multiple: false }),
        Frame::AckThrough(tag) => channel.basic_ack(tag, BasicAckOptions { multiple: true }),
    });
    try_join_all(acks).await.map(drop)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_broker_hears_of_exactly_the_finished_deliveries(
            order in Just((1..=40_u64).collect::<Vec<_>>()).prop_shuffle(),
            finished in 0..=40_usize,
            per_round in 1..8_usize,
            prefetch in 1..200_usize,
        ) {
            let mut batcher = AckBatcher { prefetch, ..AckBatcher::default() };
            let mut open: BTreeSet<u64> = (1..=40).collect();
            let (mut done, mut now) = (Vec::new(), Instant::now());
            for round in order[..finished].chunks(per_round).chain([&[][..]; 5]) {
                now += MAX_DELAY / 5;
                done.extend_from_slice(round);
                for frame in batcher.frames_to_send(round, now) {
                    let (Frame::Ack(tag) | Frame::AckThrough(tag)) = frame;
                    prop_assert!(open.remove(&tag) && done.contains(&tag));
                    if frame == Frame::AckThrough(tag) {
                        prop_assert!(open.range(..tag).all(|t| done.contains(t)));
                        open.retain(|other| *other > tag);
                    }
                }
            }
            prop_assert_eq!(open, order[finished..].iter().copied().collect::<BTreeSet<_>>());
        }
    }
}
