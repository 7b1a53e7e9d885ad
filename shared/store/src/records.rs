//! Records what became of a leased delivery. One script moves its chain on (`claims.rs`), writes its history
//! (`history.rs`) and, if it is ordered, updates its line (`lines.rs`).

use std::sync::Arc;
use std::time::Duration;

use hookladder_model::delivery::{Attempt, Progress, Status};
use hookladder_model::message::Delivery;
use hookladder_shared::event::json;
use hookladder_shared::time::{self, Millis};

use crate::backlogs::Part;
use crate::batch::{Batched, send_in_one_call};
use crate::claims::Lease;
use crate::error::StoreError;
use crate::history::{Deliveries, declare_history};
use crate::lines::{ELSEWHERE, Place, declare_lines};
use crate::scripts::{Call, script};
use crate::{Store, encode};

/// What becomes of a chain. If that involves a new message, the broker must have confirmed it first.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// The attempt goes on, and a guard copy is in a rung.
    Guard,
    /// The same attempt waits: in this part of the webhook's backlog, or else in a rung.
    Postpone(Option<Part>),
    /// The next attempt waits in a rung.
    Retry,
    End(Status),
}

impl Step {
    pub fn status(self) -> Status {
        if let Self::End(status) = self { status } else { Status::Pending }
    }
}

pub struct Record {
    pub lease: Arc<Lease>,
    pub step: Step,
    /// Whether a queue may hold, or may deliver again, a message for this delivery alone.
    pub may_have_own_message: bool,
    pub progress: Progress,
    pub attempt: Option<Attempt>,
}

impl Record {
    /// A record of `step`, to which the caller adds what else there is to tell.
    pub fn new(delivery: &Delivery, lease: Arc<Lease>, step: Step, may_have_own_message: bool) -> Self {
        Self { lease, step, may_have_own_message, progress: Progress::of(delivery), attempt: None }
    }

    /// Whether the first attempt of the first chain has succeeded, and the delivery has had no message of its own.
    fn is_plain_success(&self) -> bool {
        let is_first_chain = self.lease.chain == self.lease.webhook_id;
        matches!(self.step, Step::End(Status::Succeeded))
            && !self.may_have_own_message
            && is_first_chain
            && self.attempt.is_some()
    }
}

/// The record of a delivery that has a place in a line.
pub struct OrderedRecord {
    record: Record,
    place: Place,
    /// For a retry, the delivery's message.
    message: Vec<u8>,
}

impl OrderedRecord {
    pub fn new(record: Record, delivery: &Delivery) -> Self {
        let message = if matches!(record.step, Step::Retry) { encode(delivery) } else { Vec::new() };
        Self { record, place: Place::of(delivery), message }
    }
}

fn begin(store: &Store, app_id: &str) -> Call {
    let (mut call, (_, max_blocker_bytes)) =
        (store.call(script!("deliveries/record"), app_id), store.log().limits(usize::MAX));
    call.keys(["state", "deliveries"]);
    call.arg(store.claims().ended_window()).arg(store.deliveries().limits(usize::MAX));
    call.arg(time::millis(store.options.disable_after / 2)).arg(max_blocker_bytes);
    call
}

/// Adds a row as `read_row` in the script reads it. `place` is empty unless the delivery is ordered.
fn add_row(call: &mut Call, record: &Record, place: &str, message: &[u8]) {
    let step = match record.step {
        Step::Guard => "guard",
        Step::Postpone(_) => "postpone",
        Step::Retry => "retry",
        Step::End(_) => "end",
    };
    let status = record.step.status();
    let location = if let Step::Postpone(Some(part)) = record.step { part.0 } else { ELSEWHERE };
    call.declare(format_args!("e:{}", record.lease.digest));
    declare_history(call, &record.lease.webhook_id);
    record.lease.add_to(call);
    call.arg(step).arg(record.may_have_own_message).arg(&record.lease.delivery_id).arg(status.as_str());
    let mut attempt_line = Vec::new();
    write_attempt_line(&mut attempt_line, record.attempt.as_ref());
    call.arg(encode(&record.progress)).arg(attempt_line);
    call.arg(place).arg(location).arg(record.progress.next_attempt_at.unwrap_or(0)).arg(message);
}

impl Batched for Record {
    /// Since when the webhook has done nothing but fail, or 0.
    type Reply = Millis;
    const LINGER: Duration = Duration::from_millis(4);

    fn app_id(&self) -> &str {
        &self.lease.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        begin(store, app_id)
    }

    fn add_to(&self, call: &mut Call) {
        add_row(call, self, "", b"");
    }

    async fn send(store: &Store, app_id: &str, records: &[Self]) -> Result<Vec<Millis>, StoreError> {
        let (successes, others): (Vec<&Self>, Vec<&Self>) =
            records.iter().partition(|it| it.is_plain_success());
        if successes.is_empty() || !store.deliveries().record_successes(app_id, successes).await? {
            return store.deliveries().record_any_steps(app_id, records.iter().collect()).await;
        }
        let mut of_others = match others.is_empty() {
            true => Vec::new().into_iter(),
            false => store.deliveries().record_any_steps(app_id, others).await?.into_iter(),
        };
        let reply = |record: &Self| if record.is_plain_success() { 0 } else { of_others.next().unwrap_or(0) };
        Ok(records.iter().map(reply).collect())
    }
}

/// Adds the attempt as it follows the progress in a delivery's record.
fn write_attempt_line(text: &mut Vec<u8>, attempt: Option<&Attempt>) {
    if let Some(attempt) = attempt {
        text.push(b'\n');
        json::append(text, attempt);
    }
}

/// These do not linger, as the next delivery in line waits for them.
impl Batched for OrderedRecord {
    type Reply = Millis;

    fn app_id(&self) -> &str {
        self.record.app_id()
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        begin(store, app_id)
    }

    fn add_to(&self, call: &mut Call) {
        declare_lines(call, &self.record.lease.webhook_id);
        add_row(call, &self.record, self.place.as_str(), &self.message);
    }
}

impl Deliveries<'_> {
    /// The way that handles every case. Returns for each record since when its webhook has only failed, or 0.
    pub async fn record_any_steps(
        self,
        app_id: &str,
        records: Vec<&Record>,
    ) -> Result<Vec<Millis>, StoreError> {
        Box::pin(send_in_one_call(self.store, app_id, records.into_iter())).await
    }

    /// The quick way, for records of which `is_plain_success` is true. Returns false if it has done nothing.
    pub async fn record_successes(self, app_id: &str, mut records: Vec<&Record>) -> Result<bool, StoreError> {
        let mut call = self.store.call(script!("deliveries/record_successes"), app_id);
        let (max_entries, max_bytes, _) = self.limits(usize::MAX);
        call.next_key(&["state"]).next_key(&["deliveries"]).arg(max_entries).arg(max_bytes);

        let mut by_event =
            Vec::from_iter(records.iter().map(|record| (&record.lease.digest, &record.lease.webhook_id)));
        by_event.sort_unstable();
        // Only an id that was used again can have two records in one call.
        if by_event.windows(2).any(|pair| pair[0] == pair[1]) {
            return Ok(false);
        }
        let events = by_event.chunk_by(|a, b| a.0 == b.0);
        call.arg(events.clone().count()).arg(records.len());
        for deliveries in events {
            call.next_key(&["o:", deliveries[0].0]).arg(deliveries.len());
            for suffix in ["", "+"] {
                for (_, webhook_id) in deliveries {
                    call.arg([webhook_id, suffix].concat());
                }
            }
        }

        records.sort_by_key(|record| &record.lease.webhook_id);
        for record in &records {
            call.arg(&record.lease.delivery_id);
        }
        let mut text = Vec::with_capacity(1024);
        for record in &records {
            text.clear();
            json::append(&mut text, &record.progress);
            write_attempt_line(&mut text, record.attempt.as_ref());
            call.arg(&text);
        }
        for of_webhook in records.chunk_by(|a, b| a.lease.webhook_id == b.lease.webhook_id) {
            let webhook_id = &of_webhook[0].lease.webhook_id;
            call.next_key(&["h:", webhook_id, ":succeeded"]).next_key(&["stats:", webhook_id]);
            call.arg(webhook_id).arg(of_webhook.len());
        }
        self.store.run(&call).await
    }
}
