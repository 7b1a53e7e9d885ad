//! Records what became of a leased delivery. One script moves its chain on (`claims.rs`), writes its history
//! (`history.rs`) and, if it is ordered, updates its line (`lines.rs`).

use std::sync::Arc;
use std::time::Duration;

use hookladder_model::delivery::{Attempt, Progress, Status};
use hookladder_model::message::Delivery;
use hookladder_shared::event::json;
use hookladder_shared::time::{self, Millis};

use crate::backlogs::Part;
use crate::batch::Batched;
use crate::claims::Lease;
use crate::history::declare_history;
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

pub struct Record {
    pub lease: Arc<Lease>,
    pub step: Step,
    /// Whether a queue may hold, or may deliver again, a message for this delivery alone.
    pub may_be_queued: bool,
    pub progress: Progress,
    pub attempt: Option<Attempt>,
}

impl Record {
    /// A record of `step`, to which the caller adds what else there is to tell.
    pub fn new(delivery: &Delivery, lease: Arc<Lease>, step: Step, may_be_queued: bool) -> Self {
        Self { lease, step, may_be_queued, progress: Progress::of(delivery), attempt: None }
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
    let (step, status) = match record.step {
        Step::Guard => ("guard", Status::Pending),
        Step::Postpone(_) => ("postpone", Status::Pending),
        Step::Retry => ("retry", Status::Pending),
        Step::End(status) => ("end", status),
    };
    let location = if let Step::Postpone(Some(part)) = record.step { part.0 } else { ELSEWHERE };
    call.declare(format_args!("e:{}", record.lease.digest));
    declare_history(call, &record.lease.webhook_id);
    record.lease.add_to(call);
    call.arg(step).arg(record.may_be_queued).arg(&record.lease.delivery_id).arg(status.as_str());
    call.arg(encode(&record.progress)).arg(record.attempt.as_ref().map(attempt_line).unwrap_or_default());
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
}

/// The attempt as `lua/lib/records.lua` appends it to a record.
fn attempt_line(attempt: &Attempt) -> Vec<u8> {
    const USUAL_BYTES: usize = 1024;
    let mut line = json::to_vec(attempt, USUAL_BYTES);
    line.insert(0, b'\n');
    line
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
