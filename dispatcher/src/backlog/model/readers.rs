//! Carries out the steps that each reader's hand chooses, as `reader.rs` does with a broker.

use std::time::Duration;

use hookladder_model::message::Delivery;
use hookladder_shared::time::HOUR;
use hookladder_store::backlogs::Loan;
use hookladder_store::lines::Place;
use rand::prelude::*;

use super::queue::{Message, Queue};
use super::{Model, Request, Source, WINDOW};
use crate::backlog::hand::{ChannelState, Hand, Held, Situation, Step};
use crate::backlog::notes::Notes;

/// It is small, so that heads often lie beyond it. It leaves room for a message beside the open requests, which a real
/// reader gets by their guard copies.
const MAX_PREFETCH: usize = WINDOW + 6;

pub struct Reader {
    loan: Loan,
    hand: Hand<(u64, Delivery)>,
    notes: Notes,
    /// That of its channel, if it has one.
    prefetch: Option<usize>,
}

impl Model {
    async fn start_readers(&mut self) {
        let pool = self
            .redis
            .store
            .backlogs()
            .sync(&self.dispatcher_id, self.queues.len(), None)
            .await
            .unwrap()
            .unwrap();
        for loan in pool.loans {
            let hand = Hand::new(loan.borrower.part.is_ordered());
            self.readers.entry(loan.queue).or_insert(Reader {
                loan,
                hand,
                notes: Notes::default(),
                prefetch: None,
            });
        }
    }

    pub(super) async fn replace_dispatcher(&mut self) {
        self.redis.store.backlogs().retire_reader(&self.dispatcher_id).await.unwrap();
        self.dispatcher_id = self.random.random::<u64>().to_string();
        self.start_readers().await;
    }

    /// The requests of the dispatcher that leaves go on.
    pub(super) async fn hand_over(&mut self) {
        for Reader { loan, .. } in std::mem::take(&mut self.readers).into_values() {
            self.redis.store.backlogs().report(&loan, None).await.unwrap();
        }
        for request in &mut self.requests {
            if matches!(request.source, Source::Backlog { .. } | Source::Guarded(_)) {
                request.source = Source::Guarded(None);
            }
        }
        self.queues.iter_mut().for_each(Queue::close_channel);
        self.replace_dispatcher().await;
    }

    pub(super) fn note_end(&mut self, queue: usize, delivery: &Delivery) {
        self.readers.entry(queue).and_modify(|reader| reader.hand.note_end(&Place::of(delivery)));
    }

    /// What `lost_heads.rs` does when messages outnumber deliveries.
    pub(super) fn look_for_strays(&mut self) {
        self.readers
            .values_mut()
            .filter(|_| self.pending.is_empty())
            .for_each(|reader| reader.hand.look_through_queue());
    }

    /// One step, with no poll before it. Its channel may have been open for too long.
    pub(super) async fn step_a_reader(&mut self) {
        let Some(index) = self.choose(self.readers.len()) else { return };
        let queue = *self.readers.keys().nth(index).unwrap();
        let (mut reader, age) = (self.readers.remove(&queue).unwrap(), HOUR * self.random.random_range(0..2));
        self.step(&mut reader, age).await;
        self.readers.insert(queue, reader);
    }

    /// Polls and steps until every reader waits.
    pub(super) async fn run_readers(&mut self) {
        self.start_readers().await;
        for (queue, mut reader) in std::mem::take(&mut self.readers) {
            let mut steps = 0;
            loop {
                self.ask(&mut reader).await;
                if self.step(&mut reader, Duration::ZERO).await == Step::Wait {
                    break;
                }
                steps += 1;
                assert!(steps < 2000, "a reader never comes to rest");
            }
            if self.count_and_report(&mut reader).await {
                self.readers.insert(queue, reader);
            } else {
                self.queues[queue].close_channel();
            }
        }
    }

    async fn step(&mut self, reader: &mut Reader, age: Duration) -> Step {
        let queue = reader.loan.queue;
        while let Some((tag, message)) = self.queues[queue].deliver(reader.prefetch.unwrap_or(0)) {
            let Message { delivery, moved_by_search } = message;
            moved_by_search.into_iter().for_each(|id| reader.hand.note_came_round(id));
            let place = self.is_ordered.then(|| Place::of(&delivery));
            reader.hand.add(Held { number: tag, place, message: (tag, delivery) });
            reader.notes.note_own_message(&mut reader.loan.status);
        }
        let channel = reader.prefetch.map(|prefetch| ChannelState {
            age,
            idle_for: Duration::ZERO,
            prefetch,
            pace: 0,
            is_full: self.queues[queue].held() >= prefetch,
            could_grow: false,
            has_passed_redeliveries: false,
            others_wait_for_room: false,
        });
        let step = reader.hand.next_step(Situation {
            can_send: self.can_send(),
            must_look: reader.notes.must_look,
            channel,
        });
        match step {
            Step::Open => reader.prefetch = Some(self.random.random_range(WINDOW + 1..=MAX_PREFETCH)),
            Step::Start => self.start(reader).await,
            Step::Ask => self.ask(reader).await,
            Step::MoveToTail => {
                let (search_id, messages) = reader.hand.take_for_tail(channel.unwrap(), self.random.random());
                for (tag, delivery) in messages {
                    self.moved_to_tail += 1;
                    self.queues[queue].publish(delivery, Some(search_id));
                    self.acknowledge_now(queue, tag);
                }
            }
            Step::Grow | Step::Close => {
                reader.hand.remove(|_| true);
                reader.prefetch = None;
                self.queues[queue].close_channel();
            }
            Step::Wait => {}
        }
        step
    }

    fn acknowledge_now(&mut self, queue: usize, tag: u64) {
        let channel = self.queues[queue].channel;
        self.queues[queue].acknowledge(channel, tag);
    }

    async fn start(&mut self, reader: &mut Reader) {
        let (queue, Held { place, message: (tag, delivery), .. }) =
            (reader.loan.queue, reader.hand.take_ready().unwrap());
        if let Some(lease) = self.claim(&delivery).await {
            let source = Source::Backlog { queue, channel: self.queues[queue].channel, tag };
            return self.begin_request(Request { delivery, lease, source });
        }
        self.acknowledge_now(queue, tag);
        place.iter().for_each(|place| reader.hand.note_end(place));
    }

    async fn ask(&mut self, reader: &mut Reader) {
        if !self.is_ordered {
            return;
        }
        let (max_heads, places) = reader.hand.questions();
        let answers = self.redis.store.lines().look(&reader.loan.borrower, max_heads, &places).await.unwrap();
        for (tag, stray) in reader.hand.note_answers(&places, answers) {
            self.shared.push(stray);
            self.acknowledge_now(reader.loan.queue, tag);
        }
    }

    /// Returns whether the loan goes on.
    async fn count_and_report(&mut self, reader: &mut Reader) -> bool {
        let (queue, is_open) = (&self.queues[reader.loan.queue], reader.prefetch.is_some());
        if is_open && queue.ready() == 0 {
            reader.hand.note_queue_is_exhausted();
        }
        reader.loan.status.waiting = (queue.ready() + reader.hand.messages().count()) as u32;
        let is_empty = is_open && queue.ready() == 0 && queue.held() == 0;
        reader.notes.report(&self.redis.store, &mut reader.loan, is_open, is_empty).await.unwrap();
        !reader.notes.has_loan_ended
    }
}
