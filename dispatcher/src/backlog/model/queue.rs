//! A quorum queue with one consumer, as far as a reader relies on it.

use std::collections::{BTreeMap, VecDeque};

use hookladder_model::message::Delivery;

#[derive(Clone)]
pub struct Message {
    pub delivery: Delivery,
    pub moved_by_search: Option<u64>,
}

#[derive(Default)]
pub struct Queue {
    /// These go first. A returned message goes behind those that were returned before.
    returned: VecDeque<Message>,
    fresh: VecDeque<Message>,
    /// By delivery tag.
    held: BTreeMap<u64, Message>,
    last_tag: u64,
    /// It rises whenever a channel closes.
    pub channel: u64,
}

impl Queue {
    pub fn publish(&mut self, delivery: Delivery, moved_by_search: Option<u64>) {
        self.fresh.push_back(Message { delivery, moved_by_search });
    }

    pub fn ready(&self) -> usize {
        self.returned.len() + self.fresh.len()
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    pub fn deliveries(&self) -> impl Iterator<Item = &Delivery> {
        self.held.values().chain(&self.returned).chain(&self.fresh).map(|message| &message.delivery)
    }

    /// The next message with its tag, if the prefetch has room for it.
    pub fn deliver(&mut self, prefetch: usize) -> Option<(u64, Message)> {
        if self.held() >= prefetch {
            return None;
        }
        let message = self.returned.pop_front().or_else(|| self.fresh.pop_front())?;
        self.last_tag += 1;
        self.held.insert(self.last_tag, message.clone());
        Some((self.last_tag, message))
    }

    /// It does nothing if the channel has been closed.
    pub fn acknowledge(&mut self, channel: u64, tag: u64) {
        if channel == self.channel {
            assert!(self.held.remove(&tag).is_some(), "a message was acknowledged twice");
        }
    }

    pub fn close_channel(&mut self) {
        self.channel += 1;
        self.returned.extend(std::mem::take(&mut self.held).into_values());
    }
}
