//! The messages that a backlog's reader holds, and its choice of what to do next. It has no clock and does no I/O,
//! so the model test can drive it without a broker.
//!
//! A plain backlog's messages are ready as they arrive. An ordered one's wait in their lines until Redis says that they
//! are first. If Redis knows of heads that lie beyond a full hand, the reader **searches** for them: it moves messages that
//! cannot go yet to the tail of the queue, until it has found the heads or one of those messages has come round.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hookladder_shared::time::MINUTE;
use hookladder_store::lines::{LinesView, NotedAt, Place, Standing};

/// A channel on which nothing has happened for this long is closed.
const MAX_IDLE: Duration = MINUTE;

/// RabbitMQ closes a channel that has held a message for 30 minutes, or for 15 in older versions.
const MAX_AGE: Duration = MINUTE.saturating_mul(5);

/// How long a channel keeps its room in memory while other readers wait for some.
const TIME_SLICE: Duration = Duration::from_secs(1);

/// How many heads to ask Redis for, besides those that are known not to lie in the queue.
const HEADS_AT_ONCE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Open,
    /// Start the first ready message, once the webhook has room for it.
    Start,
    /// Ask Redis the [`Hand::questions`].
    Ask,
    /// Publish [`Hand::take_for_tail`] again.
    MoveToTail,
    /// Close the channel, and open one with a larger prefetch.
    Grow,
    Close,
    Wait,
}

#[derive(Clone, Copy, Debug)]
pub struct Situation {
    /// Whether the webhook would take a request now.
    pub can_send: bool,
    /// Whether the queue has to be looked into, even if nothing can be sent.
    pub must_look: bool,
    pub channel: Option<ChannelState>,
}

#[derive(Clone, Copy, Debug)]
pub struct ChannelState {
    pub age: Duration,
    pub idle_for: Duration,
    pub prefetch: usize,
    /// How many messages have been started or sent elsewhere in about the last second.
    pub pace: usize,
    /// Whether the broker sends no more until some are acknowledged.
    pub is_full: bool,
    /// Whether a much larger prefetch could be had, and would be of use.
    pub could_grow: bool,
    /// Whether the last message had never been delivered before. Closing the channel then keeps the queue's order,
    /// as what it returns has no earlier returns to go behind.
    pub has_passed_redeliveries: bool,
    pub others_wait_for_room: bool,
}

pub struct Held<M> {
    /// It counts arrivals. A message that has to wait after all keeps its number, and so its turn.
    pub number: u64,
    /// `None` in a plain backlog.
    pub place: Option<Place>,
    pub message: M,
}

/// The messages with one ordering key.
struct Line<M> {
    /// A delivery can have several messages, so these are by place and then by number.
    waiting: BTreeMap<(Place, u64), M>,
    /// Whether one of its deliveries is ready or under way.
    is_going: bool,
    /// Whether Redis has said that the first of `waiting` is not the head.
    is_behind: bool,
}

struct Search {
    /// The messages that it moves carry this. Their places would not do, as a delivery can have several messages.
    id: u64,
    sought: BTreeSet<Place>,
}

pub struct Hand<M> {
    is_ordered: bool,
    ready: BTreeMap<u64, Held<M>>,
    lines: BTreeMap<String, Line<M>>,
    /// The heads that Redis takes to be in this queue, and that are not in hand, each with when it was noted.
    not_in_hand: BTreeMap<Place, NotedAt>,
    /// Those of them that a whole search has not found either.
    missed: BTreeSet<Place>,
    wants_to_see_all: bool,
    search: Option<Search>,
}

impl<M> Hand<M> {
    pub fn new(is_ordered: bool) -> Self {
        let (ready, lines, not_in_hand, missed) = Default::default();
        Self { is_ordered, ready, lines, not_in_hand, missed, wants_to_see_all: false, search: None }
    }

    pub fn next_step(&self, Situation { can_send, must_look, channel }: Situation) -> Step {
        let Some(channel) = channel else {
            let has_work = !self.is_ordered || self.has_reason_to_search();
            return if must_look || (can_send && has_work) { Step::Open } else { Step::Wait };
        };
        let must_yield = channel.others_wait_for_room && channel.age >= TIME_SLICE;
        if must_yield || channel.idle_for >= MAX_IDLE || channel.age >= MAX_AGE {
            return Step::Close;
        }
        // While a webhook with room waits for the prefetch alone, a few messages may lose their turn. Otherwise all that an
        // earlier reader has returned would trickle through a first, small prefetch.
        let is_starved = can_send && channel.is_full && self.ready.is_empty();
        if channel.could_grow
            && channel.pace >= channel.prefetch
            && (channel.has_passed_redeliveries || is_starved)
        {
            return Step::Grow;
        }
        if can_send && !self.ready.is_empty() {
            return Step::Start;
        }
        if self.lines.values().any(Line::is_in_doubt) {
            return Step::Ask;
        }
        match can_send && channel.is_full && self.has_reason_to_search() {
            true if channel.could_grow && channel.has_passed_redeliveries => Step::Grow,
            true if !self.choose_for_tail(channel).is_empty() => Step::MoveToTail,
            _ => Step::Wait,
        }
    }

    pub fn messages(&self) -> impl Iterator<Item = &M> {
        let waiting = self.lines.values().flat_map(|line| line.waiting.values());
        self.ready.values().map(|held| &held.message).chain(waiting)
    }

    pub fn ready_count(&self) -> usize {
        self.ready.len()
    }

    /// Whether any delivery is known to wait for nothing but the webhook or this reader.
    pub fn has_heads(&self) -> bool {
        !self.ready.is_empty() || self.may_find_a_head()
    }

    fn may_find_a_head(&self) -> bool {
        self.not_in_hand.len() > self.missed.len()
    }

    pub fn missed(&self) -> &BTreeSet<Place> {
        &self.missed
    }

    pub fn is_searching(&self) -> bool {
        self.search.is_some()
    }

    fn has_reason_to_search(&self) -> bool {
        self.wants_to_see_all || self.may_find_a_head()
    }

    pub fn add(&mut self, held: Held<M>) {
        let Some(place) = held.place.clone() else {
            self.ready.insert(held.number, held);
            return;
        };
        let line = self.lines.entry(place.key().to_owned()).or_insert_with(Line::new);
        line.is_behind &= line.first().is_some_and(|first| *first <= place);
        line.waiting.insert((place.clone(), held.number), held.message);
        if self.not_in_hand.remove(&place).is_some() {
            self.missed.remove(&place);
            self.make_ready(&place);
        }
    }

    /// A message has arrived that the search with this id has moved, so that search has seen the whole queue.
    pub fn note_came_round(&mut self, search_id: u64) {
        if let Some(search) = self.search.take_if(|search| search.id == search_id) {
            self.missed.extend(search.sought.into_iter().filter(|head| self.not_in_hand.contains_key(head)));
            self.wants_to_see_all = false;
        }
    }

    /// Returns false if the head's message is not in hand. A line lets one delivery go at a time.
    fn make_ready(&mut self, head: &Place) -> bool {
        let Some(line) = self.lines.get_mut(head.key()) else { return false };
        if line.is_going {
            return true;
        }
        let copies = (head.clone(), 0)..=(head.clone(), u64::MAX);
        let Some(((place, number), message)) = line.waiting.extract_if(copies, |_, _| true).next() else {
            return false;
        };
        line.is_going = true;
        self.ready.insert(number, Held { number, place: Some(place), message });
        true
    }

    /// Call [`Hand::note_end`] when its step has been recorded.
    pub fn take_ready(&mut self) -> Option<Held<M>> {
        self.ready.pop_first().map(|(_, held)| held)
    }

    pub fn note_end(&mut self, place: &Place) {
        if let Some(line) = self.lines.get_mut(place.key()) {
            (line.is_going, line.is_behind) = (false, false);
        }
    }

    /// How many heads to list, and the places to ask about.
    pub fn questions(&self) -> (usize, Vec<Place>) {
        let in_doubt = self.lines.values().filter(|line| line.is_in_doubt()).filter_map(Line::first);
        let going = self.lines.values().filter(|line| line.is_going).count();
        (going + self.missed.len().min(HEADS_AT_ONCE * 8) + HEADS_AT_ONCE, in_doubt.cloned().collect())
    }

    /// Takes Redis's answers about the `asked` places. Returns the messages that are in no line.
    pub fn note_answers(&mut self, asked: &[Place], LinesView { heads, standings }: LinesView) -> Vec<M> {
        let mut strays = Vec::new();
        for (place, standing) in asked.iter().zip(standings) {
            let Some(line) = self.lines.get_mut(place.key()) else { continue };
            match standing {
                Standing::First => drop(self.make_ready(place)),
                Standing::Behind => line.is_behind = true,
                Standing::InNoLine => strays.extend(line.waiting.pop_first().map(|(_, message)| message)),
            }
        }
        let not_in_hand = BTreeMap::from_iter(heads.into_iter().filter(|(head, _)| !self.make_ready(head)));
        // A head that has been noted anew has a new message, at the tail.
        let is_as_before =
            |head: &Place| not_in_hand.get(head).is_some_and(|at| self.not_in_hand.get(head) == Some(at));
        self.missed.retain(is_as_before);
        if let Some(search) = &mut self.search {
            search.sought.retain(is_as_before);
        }
        self.not_in_hand = not_in_hand;
        self.lines.retain(|_, line| line.is_going || !line.waiting.is_empty());
        if !self.has_reason_to_search() {
            self.search = None;
        }
        strays
    }

    /// Has the reader go through the whole queue, and ask again about every line.
    pub fn look_through_queue(&mut self) {
        (self.wants_to_see_all, self.search) = (true, None);
        self.lines.values_mut().for_each(|line| line.is_behind = false);
    }

    /// The channel has been sent all that the queue holds, so a search would find nothing more.
    pub fn note_queue_is_exhausted(&mut self) {
        (self.missed, self.wants_to_see_all, self.search) =
            (self.not_in_hand.keys().cloned().collect(), false, None);
    }

    /// Every line whose head is not in this queue. If nothing is going, or under an eighth of the prefetch in a second, also
    /// the messages furthest back in the other lines, up to half of all. Faster lines make room sooner than a search would.
    fn choose_for_tail(&self, channel: ChannelState) -> Vec<&(Place, u64)> {
        const HEAD_IS_ELSEWHERE: usize = usize::MAX;
        let sought_keys = BTreeSet::from_iter(
            self.not_in_hand.keys().filter(|head| !self.missed.contains(head)).map(Place::key),
        );
        let mut by_depth = Vec::new();
        for (key, line) in &self.lines {
            let is_blocked = !line.is_going && !sought_keys.contains(key.as_str());
            let depth_at = |index| if is_blocked { HEAD_IS_ELSEWHERE } else { index };
            by_depth.extend(line.waiting.keys().enumerate().map(|(index, entry)| (depth_at(index), entry)));
        }
        by_depth.sort_by_key(|(depth, _)| std::cmp::Reverse(*depth));
        let blocked = by_depth.partition_point(|(depth, _)| *depth == HEAD_IS_ELSEWHERE);
        let is_slow = channel.pace * 8 < channel.prefetch || !self.lines.values().any(|line| line.is_going);
        by_depth.truncate(if is_slow { blocked.max(by_depth.len().div_ceil(2)) } else { blocked });
        by_depth.into_iter().map(|(_, entry)| entry).collect()
    }

    /// The id of the search, which is `new_id` if one begins now, and the messages to publish again, each line's in its order.
    pub fn take_for_tail(&mut self, channel: ChannelState, new_id: u64) -> (u64, Vec<M>) {
        let chosen = BTreeSet::from_iter(self.choose_for_tail(channel).into_iter().cloned());
        let id = self
            .search
            .get_or_insert_with(|| Search { id: new_id, sought: self.not_in_hand.keys().cloned().collect() })
            .id;
        let messages =
            chosen.iter().filter_map(|entry| self.lines.get_mut(entry.0.key())?.waiting.remove(entry));
        (id, messages.collect())
    }

    /// Takes out the messages that are `unwanted`. The deliveries that are under way stay known.
    pub fn remove(&mut self, mut unwanted: impl FnMut(&M) -> bool) -> Vec<M> {
        let mut removed = Vec::new();
        for held in
            Vec::from_iter(self.ready.extract_if(.., |_, held| unwanted(&held.message)).map(|(_, held)| held))
        {
            held.place.iter().for_each(|place| self.note_end(place));
            removed.push(held.message);
        }
        for line in self.lines.values_mut() {
            let count = removed.len();
            removed.extend(
                line.waiting.extract_if(.., |_, message| unwanted(message)).map(|(_, message)| message),
            );
            line.is_behind &= removed.len() == count;
        }
        removed
    }
}

impl<M> Line<M> {
    fn new() -> Self {
        Self { waiting: BTreeMap::new(), is_going: false, is_behind: false }
    }

    fn first(&self) -> Option<&Place> {
        self.waiting.first_key_value().map(|((place, _), _)| place)
    }

    fn is_in_doubt(&self) -> bool {
        !self.is_going && !self.is_behind && !self.waiting.is_empty()
    }
}
