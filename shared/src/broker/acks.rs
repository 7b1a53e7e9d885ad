//! Turns many acknowledgements into few frames.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use lapin::Channel;
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use tokio::sync::mpsc;

use super::prefetch::InHand;

/// How often a busy channel's ledger is looked at.
const ROUND: Duration = Duration::from_millis(4);

/// How long a finished tag waits for company, and for the gap below it to close, unless enough
/// are [`gathered`] sooner. Each frame costs the broker a write to the queue's log. And it answers with
/// as many messages as the frame made room for, so large frames make large batches of all that follows.
const PATIENCE: Duration = Duration::from_millis(100);

/// How many finished messages of a prefetch window are gathered before the broker hears of them.
const fn gathered(prefetch: usize) -> usize {
    prefetch / 4
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settle {
    Ack(u64),
    /// Acknowledges every open delivery up to this tag.
    AckThrough(u64),
    Requeue(u64),
    /// The consumer has put this one back itself.
    AlreadyRequeued(u64),
}

/// The delivery tags of one channel, which count up from 1.
#[derive(Default)]
struct Ledger {
    /// How many messages the channel may have open.
    prefetch: usize,
    /// The broker has heard of every tag up to this one.
    floor: u64,
    /// Tags above the floor that the broker has heard of.
    told: BTreeSet<u64>,
    /// Finished tags, each with the time at which it is sent all the same.
    held: BTreeMap<u64, Instant>,
}

impl Ledger {
    fn next_due(&self) -> Option<Instant> {
        self.held.values().min().copied()
    }

    fn round(&mut self, settled: &[Settle], now: Instant) -> Vec<Settle> {
        let mut frames = Vec::new();
        for settle in settled {
            match *settle {
                Settle::Requeue(tag) => {
                    self.told.insert(tag);
                    frames.push(*settle);
                }
                Settle::AlreadyRequeued(tag) => {
                    self.told.insert(tag);
                }
                Settle::Ack(tag) | Settle::AckThrough(tag) => {
                    self.held.insert(tag, now + PATIENCE);
                }
            }
        }
        if self.held.len() < gathered(self.prefetch) && self.next_due().is_none_or(|due| due > now) {
            return frames;
        }
        let mut through = None;
        loop {
            let next = self.floor + 1;
            if self.held.remove(&next).is_some() {
                through = Some(next);
            } else if !self.told.remove(&next) {
                break;
            }
            self.floor = next;
        }
        frames.extend(through.map(Settle::AckThrough));
        // One slow delivery must not keep the window shut.
        let crowded = self.held.len() >= self.prefetch / 2;
        for (tag, _) in self.held.extract_if(.., |_, due| crowded || *due <= now) {
            self.told.insert(tag);
            frames.push(Settle::Ack(tag));
        }
        self.compact();
        frames
    }

    /// One delivery that stays open for long must not make `told` grow without limit. Forgetting
    /// it ends the merging on this channel, and every tag is then acknowledged by itself.
    fn compact(&mut self) {
        if self.told.len() > 1_000_000 {
            self.told.clear();
        }
    }
}

/// Runs until every sender is gone and all is sent, or until the channel fails.
pub async fn run(channel: Channel, in_hand: Arc<InHand>, mut inbox: mpsc::UnboundedReceiver<Settle>) {
    let mut ledger = Ledger::default();
    let mut settled = Vec::new();
    loop {
        let news = inbox.recv_many(&mut settled, usize::MAX);
        if let Some(due) = ledger.next_due() {
            let _ = tokio::time::timeout_at(due.into(), news).await;
        } else if news.await == 0 {
            return;
        }
        tokio::time::sleep(ROUND).await;
        settled.extend(std::iter::from_fn(|| inbox.try_recv().ok()));
        ledger.prefetch = in_hand.prefetch().into();
        let frames = ledger.round(&settled, Instant::now()).into_iter().map(|frame| send(&channel, frame));
        if try_join_all(frames).await.is_err() {
            return;
        }
        settled.clear();
    }
}

async fn send(channel: &Channel, frame: Settle) -> lapin::Result<()> {
    match frame {
        Settle::Ack(tag) => channel.basic_ack(tag, BasicAckOptions { multiple: false }).await,
        Settle::AckThrough(tag) => channel.basic_ack(tag, BasicAckOptions { multiple: true }).await,
        Settle::Requeue(tag) => channel.basic_reject(tag, BasicRejectOptions { requeue: true }).await,
        Settle::AlreadyRequeued(_) => Ok(()),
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
            let settle = |tag: &u64| if tag.is_multiple_of(7) { Settle::Requeue(*tag) } else { Settle::Ack(*tag) };
            let mut ledger = Ledger { prefetch, ..Ledger::default() };
            let mut open: BTreeSet<u64> = (1..=40).collect();
            let (mut done, mut now) = (Vec::new(), Instant::now());
            for round in order[..finished].chunks(per_round).chain([&[][..]; 5]) {
                now += PATIENCE / 5;
                done.extend_from_slice(round);
                for frame in ledger.round(&round.iter().map(settle).collect::<Vec<_>>(), now) {
                    let (Settle::Ack(tag) | Settle::AckThrough(tag) | Settle::Requeue(tag)) = frame else {
                        unreachable!("{frame:?} is no frame");
                    };
                    prop_assert!(open.remove(&tag) && done.contains(&tag));
                    if frame == Settle::AckThrough(tag) {
                        prop_assert!(open.range(..tag).all(|t| done.contains(t) && !t.is_multiple_of(7)));
                        open.retain(|other| *other > tag);
                    }
                }
            }
            prop_assert_eq!(open, order[finished..].iter().copied().collect::<BTreeSet<_>>());
        }
    }
}
