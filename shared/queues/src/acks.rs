//! Sends acknowledgements to the broker in batches.
//!
//! Each acknowledgement frame costs the broker a write to the queue's log, and one frame can acknowledge
//! every message up to a tag. Messages finish out of order, so a finished one waits briefly for those
//! before it. The broker then refills the prefetch in one go, which makes all later steps work in batches too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use lapin::Channel;
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use tokio::sync::mpsc;

use crate::prefetch::Unfinished;

/// How often a busy channel checks whether a batch is ready.
const BATCH_INTERVAL: Duration = Duration::from_millis(4);

const fn batch_size(prefetch: usize) -> usize {
    prefetch / 4
}

/// What the broker is to be told about the message with this delivery tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Ack(u64),
    /// Acknowledges every open delivery up to this tag.
    AckThrough(u64),
    Requeue(u64),
    /// The consumer has put this one back itself.
    AlreadyRequeued(u64),
    /// The channel is about to be closed, so all answers so far are sent now, and no later ones.
    Last,
}

/// The delivery tags of one channel, which count up from 1.
#[derive(Default)]
struct AckBatcher {
    /// How many messages the channel may have open.
    prefetch: usize,
    /// The longest that a finished message waits for its batch to fill.
    max_delay: Duration,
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

    /// Takes new `answers`, and returns the frames that should be sent now.
    fn frames_to_send(&mut self, answers: &[Answer], now: Instant) -> Vec<Answer> {
        let mut frames = Vec::new();
        for answer in answers {
            match *answer {
                Answer::Requeue(tag) => {
                    self.answered_above.insert(tag);
                    frames.push(*answer);
                }
                Answer::AlreadyRequeued(tag) => {
                    self.answered_above.insert(tag);
                }
                Answer::Last => self.unsent.values_mut().for_each(|due| *due = now),
                Answer::Ack(tag) | Answer::AckThrough(tag) => {
                    self.unsent.insert(tag, now + self.max_delay);
                }
            }
        }
        if self.unsent.len() < batch_size(self.prefetch) && self.next_due().is_none_or(|due| due > now) {
            return frames;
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
        frames.extend(through.map(Answer::AckThrough));
        // The rest are behind an unfinished message. They are acknowledged one by one when they are due,
        // or when they fill half of the prefetch, so that one slow message cannot stop the flow.
        let is_half_full = self.unsent.len() >= self.prefetch / 2;
        for (tag, _) in self.unsent.extract_if(.., |_, due| is_half_full || *due <= now) {
            self.answered_above.insert(tag);
            frames.push(Answer::Ack(tag));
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

/// Runs until every sender is gone and all is sent, or until the channel fails.
pub async fn run(
    channel: Channel,
    unfinished: Arc<Unfinished>,
    max_delay: Duration,
    mut inbox: mpsc::UnboundedReceiver<Answer>,
) {
    let mut batcher = AckBatcher { max_delay, ..AckBatcher::default() };
    let mut answers = Vec::new();
    loop {
        let next_answers = inbox.recv_many(&mut answers, usize::MAX);
        if let Some(due) = batcher.next_due() {
            let _ = tokio::time::timeout_at(due.into(), next_answers).await;
        } else if next_answers.await == 0 {
            return;
        }
        tokio::time::sleep(BATCH_INTERVAL).await;
        answers.extend(std::iter::from_fn(|| inbox.try_recv().ok()));
        batcher.prefetch = unfinished.prefetch().into();
        let frames =
            batcher.frames_to_send(&answers, Instant::now()).into_iter().map(|frame| send(&channel, frame));
        if try_join_all(frames).await.is_err() || answers.contains(&Answer::Last) {
            return;
        }
        answers.clear();
    }
}

async fn send(channel: &Channel, frame: Answer) -> lapin::Result<()> {
    match frame {
        Answer::Ack(tag) => channel.basic_ack(tag, BasicAckOptions { multiple: false }).await,
        Answer::AckThrough(tag) => channel.basic_ack(tag, BasicAckOptions { multiple: true }).await,
        Answer::Requeue(tag) => channel.basic_reject(tag, BasicRejectOptions { requeue: true }).await,
        Answer::AlreadyRequeued(_) | Answer::Last => Ok(()),
    }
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
            let answer = |tag: &u64| if tag.is_multiple_of(7) { Answer::Requeue(*tag) } else { Answer::Ack(*tag) };
            let mut batcher = AckBatcher { prefetch, max_delay: Duration::from_millis(100), ..AckBatcher::default() };
            let mut open: BTreeSet<u64> = (1..=40).collect();
            let (mut done, mut now) = (Vec::new(), Instant::now());
            for round in order[..finished].chunks(per_round).chain([&[][..]; 5]) {
                now += batcher.max_delay / 5;
                done.extend_from_slice(round);
                for frame in batcher.frames_to_send(&round.iter().map(answer).collect::<Vec<_>>(), now) {
                    let (Answer::Ack(tag) | Answer::AckThrough(tag) | Answer::Requeue(tag)) = frame else {
                        unreachable!("{frame:?} is no frame");
                    };
                    prop_assert!(open.remove(&tag) && done.contains(&tag));
                    if frame == Answer::AckThrough(tag) {
                        prop_assert!(open.range(..tag).all(|t| done.contains(t) && !t.is_multiple_of(7)));
                        open.retain(|other| *other > tag);
                    }
                }
            }
            prop_assert_eq!(open, order[finished..].iter().copied().collect::<BTreeSet<_>>());
        }
    }
}
