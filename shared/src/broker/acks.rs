//! Turns many acknowledgements into few frames.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::try_join_all;
use lapin::Channel;
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use tokio::sync::mpsc;

/// Nothing waits for an acknowledgement, so gathering them adds no latency.
const LINGER: Duration = Duration::from_millis(4);

/// Rounds that a finished tag waits for the gap below it to close. Receivers answer out of order,
/// and each frame of its own costs the broker a write to the queue's log.
const PATIENCE: u64 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settle {
    Ack(u64),
    /// Acknowledges every open delivery up to this tag.
    AckThrough(u64),
    Requeue(u64),
}

/// The delivery tags of one channel, which count up from 1.
#[derive(Default)]
struct Ledger {
    /// The broker has heard of every tag up to this one.
    floor: u64,
    /// Tags above the floor that the broker has heard of.
    told: BTreeSet<u64>,
    /// Finished tags above a gap, each with the round in which it is sent all the same.
    held: BTreeMap<u64, u64>,
    round: u64,
}

impl Ledger {
    fn round(&mut self, settled: &[Settle]) -> Vec<Settle> {
        let mut frames = Vec::new();
        self.round += 1;
        for settle in settled {
            match *settle {
                Settle::Requeue(tag) => {
                    self.told.insert(tag);
                    frames.push(*settle);
                }
                Settle::Ack(tag) | Settle::AckThrough(tag) => {
                    self.held.insert(tag, self.round + PATIENCE);
                }
            }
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
        for (tag, _) in self.held.extract_if(.., |_, due| *due <= self.round) {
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
pub async fn run(channel: Channel, mut inbox: mpsc::UnboundedReceiver<Settle>) {
    let mut ledger = Ledger::default();
    let mut settled = Vec::new();
    while !ledger.held.is_empty() || inbox.recv_many(&mut settled, usize::MAX).await > 0 {
        tokio::time::sleep(LINGER).await;
        settled.extend(std::iter::from_fn(|| inbox.try_recv().ok()));
        let frames = ledger.round(&settled).into_iter().map(|frame| send(&channel, frame));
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
        ) {
            let settle = |tag: &u64| if tag.is_multiple_of(7) { Settle::Requeue(*tag) } else { Settle::Ack(*tag) };
            let mut ledger = Ledger::default();
            let mut open: BTreeSet<u64> = (1..=40).collect();
            let mut done = Vec::new();
            for round in order[..finished].chunks(per_round).chain([&[][..]; PATIENCE as usize]) {
                done.extend_from_slice(round);
                for frame in ledger.round(&round.iter().map(settle).collect::<Vec<_>>()) {
                    let (Settle::Ack(tag) | Settle::AckThrough(tag) | Settle::Requeue(tag)) = frame;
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
