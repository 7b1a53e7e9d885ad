//! Reads one backlog queue: takes the steps that its hand chooses, and tells Redis how the backlog stands.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_apps::ServiceError;
use hookladder_model::delivery::WaitReason;
use hookladder_model::message::Delivery;
use hookladder_queues::deliveries;
use hookladder_queues::prefetch::MESSAGE_OVERHEAD;
use hookladder_queues::receipt::Receipt;
use hookladder_queues::subscription::Incoming;
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::until_tick;
use hookladder_runtime::lock;
use hookladder_runtime::progress::Progress;
use hookladder_shared::time::{self, Millis};
use hookladder_store::backlogs::Loan;
use hookladder_store::lines::Place;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::channel::{Channel, FIRST_PREFETCH, useful_prefetch};
use super::hand::{ChannelState, Hand, Held, Situation, Step};
use super::lost_heads::LostHeads;
use super::notes::Notes;
use super::turns::Turns;
use crate::claim::{claim, claim_and_deliver, set_aside};
use crate::context::Dispatcher;
use crate::deliver::deliver_from_backlog;

/// A plain backlog's prefetch grows by this much at a time.
const GROWTH: u16 = 16;

/// A reader counts its queue's messages and reports to Redis once in this many of a plain backlog's polls.
const POLLS_PER_COUNT: u32 = 8;

type Waiting = (Delivery, Receipt);

enum News {
    Arrived(Incoming),
    /// A delivery was started, and has to wait after all.
    CameBack(Held<Waiting>),
    /// The step of an ordered delivery that was started here has been recorded.
    Ended(Place),
}

struct Reader {
    dispatcher: Arc<Dispatcher>,
    /// Its status is kept up to date.
    loan: Loan,
    progress: Arc<Progress>,
    turns: Turns,
    hand: Hand<Waiting>,
    channel: Option<Channel>,
    notes: Notes,
    lost_heads: LostHeads,
    news: UnboundedReceiver<News>,
    tell: UnboundedSender<News>,
    arrivals: u64,
    /// Since when the oldest message that has been in hand has waited, or else what Redis has noted.
    oldest: Millis,
    /// The size of the messages that the last channel read.
    usual_bytes: Option<usize>,
    /// A delivery has come back, so none is started before the next poll.
    is_resting: bool,
    next_poll_at: Instant,
    next_count_at: Instant,
}

/// Returns when the loan has ended or after `stop`, once the reader's messages are back in the queue. The deliveries
/// that have begun go on by themselves.
pub async fn run(dispatcher: Arc<Dispatcher>, loan: Loan, stop: CancellationToken) {
    let (topology, (tell, news)) = (&dispatcher.node.topology, unbounded_channel());
    let queue = topology.namespace.backlog(loan.queue);
    let mut reader = Reader {
        progress: dispatcher.node.stalls.watch(topology.short_name(queue.as_str())),
        turns: Turns::new(dispatcher.clone(), loan.borrower.clone()),
        hand: Hand::new(loan.borrower.part.is_ordered()),
        oldest: loan.status.oldest_waiting_at.unwrap_or_else(time::now),
        dispatcher: dispatcher.clone(),
        loan,
        channel: None,
        notes: Notes::default(),
        lost_heads: LostHeads::default(),
        news,
        tell,
        arrivals: 0,
        usual_bytes: None,
        is_resting: false,
        next_poll_at: Instant::now(),
        next_count_at: Instant::now(),
    };
    while !reader.notes.has_loan_ended
        && let Some(result) = stop.run_until_cancelled(reader.step()).await
    {
        if let Err(error) = result {
            log_failure(&queue, &error);
            reader.progress.set_has_work(!reader.turns.is_paused());
            stop.run_until_cancelled(sleep(dispatcher.pool.poll_interval(false))).await;
        }
    }
    reader.close().await.unwrap_or_else(|error| log_failure(&queue, &error));
    if let Err(error) = dispatcher.node.store.backlogs().report(&reader.loan, None).await {
        log_failure(&queue, &error);
    }
    lock(&dispatcher.pool.statuses).remove(&reader.loan.queue);
    dispatcher.pool.has_changed.notify_one();
}

impl Reader {
    async fn step(&mut self) -> Result<(), ServiceError> {
        self.take_in(None);
        if self.channel.as_ref().is_some_and(Channel::is_closing) {
            return self.close().await;
        }
        if Instant::now() >= self.next_poll_at {
            return self.poll().await;
        }
        let until_turn = self.time_until_turn();
        let (can_send, waiting) = (until_turn.is_zero(), self.loan.status.waiting);
        let channel = self.channel.as_mut().map(|channel| channel.state(&self.dispatcher, waiting));
        match self.hand.next_step(Situation { can_send, must_look: self.notes.must_look, channel }) {
            Step::Open => self.open(can_send).await?,
            Step::Start => self.start().await,
            Step::Ask => self.ask().await?,
            Step::MoveToTail => channel.into_iter().for_each(|channel| self.move_to_tail(channel)),
            Step::Grow => {
                self.loan.status.prefetch = self.loan.status.prefetch.saturating_mul(GROWTH);
                self.close().await?;
            }
            Step::Close => self.close().await?,
            Step::Wait => self.wait(until_turn).await,
        }
        Ok(())
    }

    fn usual_bytes(&self) -> usize {
        let largest = self.notes.largest_bytes.unwrap_or(self.dispatcher.node.settings.max_event_bytes);
        self.usual_bytes.unwrap_or(largest + MESSAGE_OVERHEAD)
    }

    fn time_until_turn(&self) -> Duration {
        if self.is_resting { Duration::MAX } else { self.turns.time_until_turn(self.usual_bytes()) }
    }

    fn follows_lines(&self) -> bool {
        self.loan.borrower.part.is_ordered() && !self.turns.is_paused()
    }

    async fn open(&mut self, can_send: bool) -> Result<(), ServiceError> {
        let waiting = self.dispatcher.pool.count(self.loan.queue).await?.max(self.loan.status.waiting);
        let (status, usual_bytes, tell) = (&self.loan.status, self.usual_bytes(), self.tell.clone());
        let useful = useful_prefetch(&self.dispatcher, waiting, usual_bytes);
        let may_search = can_send && self.follows_lines();
        let wanted = if may_search { useful } else { useful.min(status.prefetch.max(FIRST_PREFETCH)) };
        let handle = move |message| drop(tell.send(News::Arrived(message)));
        let channel = Channel::open(&self.dispatcher, &self.loan, wanted, usual_bytes, handle).await;
        self.loan.status.prefetch = self.channel.insert(channel).prefetch;
        Ok(())
    }

    async fn close(&mut self) -> Result<(), ServiceError> {
        let Some(channel) = self.channel.take() else { return Ok(()) };
        (self.usual_bytes, self.next_poll_at) = (Some(channel.unfinished.usual_bytes()), Instant::now());
        drop(self.hand.remove(|_| true));
        let mut closed = std::pin::pin!(channel.close());
        loop {
            tokio::select! {
                result = &mut closed => return Ok(result?),
                news = self.news.recv() => self.take_in(news),
            }
        }
    }

    /// Waits for anything that could change the next step.
    async fn wait(&mut self, until_turn: Duration) {
        let until_poll = self.next_poll_at.saturating_duration_since(Instant::now());
        tokio::select! {
            () = sleep(if until_turn.is_zero() { until_poll } else { until_poll.min(until_turn) }) => {}
            () = self.turns.request_ended(), if !until_turn.is_zero() => {}
            news = self.news.recv() => self.take_in(news),
        }
    }

    /// Takes in `first`, and whatever other news there is. A message whose channel is closing is dropped.
    fn take_in(&mut self, mut first: Option<News>) {
        let mut must_sweep = false;
        while let Some(news) = first.take().or_else(|| self.news.try_recv().ok()) {
            self.is_resting |= matches!(news, News::CameBack(_));
            let held = match news {
                News::Arrived(message) => self.decode(message),
                News::CameBack(held) => Some(held).filter(|held| !held.message.1.is_channel_closing()),
                News::Ended(place) => {
                    self.hand.note_end(&place);
                    None
                }
            };
            if let Some(held) = held {
                must_sweep |= self.notes.must_look || !self.turns.may_stay(&held.message.0);
                self.hand.add(held);
            }
        }
        if must_sweep {
            self.sweep();
        }
    }

    /// Drops a message whose channel is closing, and sets aside one that is no readable delivery.
    fn decode(&mut self, message: Incoming) -> Option<Held<Waiting>> {
        let Incoming { body, properties, origin, receipt, .. } = message;
        let channel = self.channel.as_mut().filter(|_| !receipt.is_channel_closing())?;
        channel.has_passed_redeliveries = !origin.redelivered;
        if let Some(search_id) = properties.message_id().as_ref().and_then(|id| id.as_str().parse().ok()) {
            self.hand.note_came_round(search_id);
        }
        match Delivery::decode(&body) {
            Ok(delivery) => {
                self.arrivals += 1;
                let place = self.loan.borrower.part.is_ordered().then(|| Place::of(&delivery));
                Some(Held { number: self.arrivals, place, message: (delivery, receipt) })
            }
            Err(unreadable) => {
                self.dispatcher.tasks.spawn(set_aside(self.dispatcher.clone(), unreadable, body, receipt));
                None
            }
        }
    }

    /// Sends on the messages that may not stay, and notes the oldest of the others.
    fn sweep(&mut self) {
        let leaving = self.hand.remove(|(delivery, _)| !self.turns.may_stay(delivery));
        if let Some(oldest) = self.hand.messages().map(|(delivery, _)| delivery.has_waited_since()).min() {
            self.oldest = oldest;
            self.notes.note_own_message(&mut self.loan.status);
        }
        self.send_elsewhere(leaving);
    }

    /// They take the same path as messages from a rung, which sends each to its own backlog, cancels it, or makes it a
    /// dead letter.
    fn send_elsewhere(&mut self, messages: Vec<Waiting>) {
        for (delivery, receipt) in messages {
            self.note_activity(1);
            self.dispatcher.tasks.spawn(claim_and_deliver(self.dispatcher.clone(), delivery, receipt));
        }
    }

    /// `left` is how many messages have left the backlog by it.
    fn note_activity(&mut self, left: usize) {
        self.progress.note_move();
        self.channel.iter_mut().for_each(|channel| channel.note_activity(left));
    }

    async fn start(&mut self) {
        let Some(slot) = self.turns.take(self.hand.ready_count()).await else {
            return self.wait(Duration::MAX).await;
        };
        // An earlier delivery may have come back meanwhile, and must not be passed.
        self.take_in(None);
        if self.is_resting || self.channel.as_ref().is_none_or(Channel::is_closing) {
            return;
        }
        let Some(Held { number, place, message: (delivery, receipt) }) = self.hand.take_ready() else {
            return;
        };
        let (dispatcher, part, tell) = (self.dispatcher.clone(), self.loan.borrower.part, self.tell.clone());
        self.note_activity(1);
        self.dispatcher.tasks.spawn(async move {
            // If the reader has gone, these go nowhere, and the message is back in its queue.
            let come_back =
                |message| drop(tell.send(News::CameBack(Held { number, place: place.clone(), message })));
            match claim(&dispatcher, delivery).await {
                Some(leased) => {
                    deliver_from_backlog(&dispatcher, leased, part, slot, receipt, come_back).await
                }
                None => receipt.ack(),
            }
            if let Some(place) = place {
                drop(tell.send(News::Ended(place)));
            }
        });
    }

    async fn ask(&mut self) -> Result<(), ServiceError> {
        let (store, (max_heads, places)) = (&self.dispatcher.node.store, self.hand.questions());
        let answers = store.lines().look(&self.loan.borrower, max_heads, &places).await?;
        let strays = self.hand.note_answers(&places, answers);
        self.send_elsewhere(strays);
        Ok(())
    }

    fn move_to_tail(&mut self, channel: ChannelState) {
        let queue = self.dispatcher.node.topology.namespace.backlog(self.loan.queue);
        let (search_id, messages) = self.hand.take_for_tail(channel, rand::random());
        let copy = |(delivery, receipt)| {
            let mut copy = deliveries::to_queue(&delivery, queue.clone());
            copy.properties = copy.properties.with_message_id(search_id.to_string().into());
            (copy, receipt)
        };
        let (copies, receipts): (Vec<_>, Vec<_>) = messages.into_iter().map(copy).unzip();
        let publisher = self.dispatcher.publisher.clone();
        self.note_activity(0);
        self.dispatcher.tasks.spawn(async move {
            publisher.publish_until_confirmed(copies).await;
            receipts.into_iter().for_each(Receipt::ack);
        });
    }

    /// Learns of what has happened elsewhere: to the webhook, to its lines and to the queue.
    async fn poll(&mut self) -> Result<(), ServiceError> {
        self.turns.refresh().await?;
        self.is_resting = false;
        self.notes.must_look |= self.channel.is_none() && !self.turns.may_wait_on(self.oldest);
        if self.follows_lines() {
            self.ask().await?;
        }
        let has_credit =
            self.channel.as_ref().is_some_and(|channel| !channel.unfinished.is_prefetch_used_up());
        if (has_credit && self.hand.messages().next().is_none()) || Instant::now() >= self.next_count_at {
            self.count_and_report().await?;
            self.next_count_at = Instant::now() + self.dispatcher.pool.poll_interval(false) * POLLS_PER_COUNT;
        }
        let interval = self.dispatcher.pool.poll_interval(self.follows_lines());
        self.next_poll_at =
            Instant::now() + if self.turns.is_paused() { until_tick(interval) } else { interval };
        Ok(())
    }

    async fn count_and_report(&mut self) -> Result<(), ServiceError> {
        let dispatcher = self.dispatcher.clone();
        let held_before = self.channel.as_ref().and_then(Channel::held);
        let ready = dispatcher.pool.count(self.loan.queue).await?;
        self.take_in(None);
        self.sweep();
        if held_before.is_some() && ready == 0 {
            self.hand.note_queue_is_exhausted();
        }
        self.update_status(ready.saturating_add(self.hand.messages().count() as u32));

        let held = [held_before, self.channel.as_ref().and_then(Channel::held)];
        let (is_open, is_empty) = (self.channel.is_some(), ready == 0 && held == [Some(0); 2]);
        self.notes.report(&dispatcher.node.store, &mut self.loan, is_open, is_empty).await?;
        if self.follows_lines() && !self.notes.has_loan_ended {
            self.lost_heads.look(&dispatcher, &self.loan, &mut self.hand).await?;
        }
        Ok(())
    }

    fn update_status(&mut self, waiting: u32) {
        let (can_send, follows_lines) = (self.time_until_turn().is_zero(), self.follows_lines());
        self.progress
            .set_has_work(can_send && if follows_lines { self.hand.has_heads() } else { waiting > 0 });
        self.progress.set_lacks_a_message(follows_lines && !self.hand.missed().is_empty());
        // Deliveries that wait for their own keys are no reason for those with other keys to wait.
        let waits_for_order = follows_lines && (can_send || !self.hand.has_heads());
        let reason = if waits_for_order { Some(WaitReason::Order) } else { self.turns.reason() };
        let status = &mut self.loan.status;
        (status.waiting, status.is_holding) = (waiting, waiting > 0 && !waits_for_order);
        (status.oldest_waiting_at, status.reason) =
            if waiting > 0 { (Some(self.oldest), reason) } else { (None, None) };
        lock(&self.dispatcher.pool.statuses).insert(self.loan.queue, *status);
    }
}
