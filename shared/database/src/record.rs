//! What nodes tell the database, through the history queue. This is a stored format.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use hookladder_model::V1;
use hookladder_model::app::App;
use hookladder_model::audit::Entry;
use hookladder_model::delivery::{Attempt, DeliveryRecord, Progress, Status};
use hookladder_model::message::Delivery;
use hookladder_shared::Event;
use hookladder_shared::time::Millis;
pub use hookladder_store::gaps::Gap;
use hookladder_store::log::Logged;
use serde::{Deserialize, Serialize};

use crate::position_of;

/// One message of the queue.
#[derive(Deserialize)]
pub struct Message {
    pub v: V1,
    /// When it was published.
    pub at: Millis,
    pub records: Vec<Record>,
}

/// Writing one twice changes nothing, and they may be written in any order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    Event(EventRecord),
    Step(StepRecord),
    Audit(Entry),
    AppDeleted(AppIdentity),
    Gap(Gap),
}

/// Tells an app from all others, even from those that have had its id.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AppIdentity {
    pub id: String,
    /// When it was created.
    pub epoch: Millis,
}

impl From<&App> for AppIdentity {
    fn from(app: &App) -> Self {
        Self { id: app.id.clone(), epoch: app.created_at }
    }
}

/// The present in microseconds. It is never the same twice in one process, so it keeps the order of a batch.
pub fn next_position() -> i64 {
    static LAST: AtomicI64 = AtomicI64::new(0);
    let now =
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_micros() as i64);
    LAST.fetch_max(now, Ordering::Relaxed);
    LAST.fetch_add(1, Ordering::Relaxed)
}

/// A dispatcher has claimed an event.
#[derive(Serialize, Deserialize)]
pub struct EventRecord {
    pub app: AppIdentity,
    pub position: i64,
    pub sequence: u64,
    /// True if the event may have been stored long ago, so that all partitions have to be searched for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_repeat: bool,
    pub content: EventContent,
}

/// What is sealed in an event's row. See [`Logged`].
#[derive(Serialize, Deserialize)]
pub struct EventContent {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missed_by: Vec<String>,
    /// In hex.
    tags: Option<String>,
    pub event: Event,
}

impl EventContent {
    pub fn new(event: Event, missed_by: Vec<String>, tags: Option<&[u8]>) -> Self {
        Self { missed_by, tags: tags.map(hex::encode), event }
    }

    pub(crate) fn into_logged(self, sequence: i64, position: i64) -> Logged {
        let Self { missed_by, tags, event } = self;
        let tags = tags.and_then(|tags| hex::decode(tags).ok());
        Logged {
            sequence: sequence as u64,
            logged_at: position / 1000,
            missed_by,
            tags,
            is_erased: event.is_erased(),
            event,
        }
    }
}

impl Record {
    /// For an event that Redis had before there was a database.
    pub fn of_logged(
        app: AppIdentity,
        Logged { sequence, logged_at, missed_by, tags, event, .. }: Logged,
    ) -> Self {
        // Redis notes only the millisecond, which a whole batch can share.
        let position = position_of(logged_at) + (sequence % 1000) as i64;
        let content = EventContent::new(event, missed_by, tags.as_deref());
        Self::Event(EventRecord { app, position, sequence, is_repeat: true, content })
    }

    /// Likewise for a delivery.
    pub fn of_delivery(app: AppIdentity, record: DeliveryRecord) -> Self {
        let (position, accepted_at) = (record.position as i64, record.recorded_at());
        let DeliveryRecord { status, progress, attempts, .. } = record;
        Self::Step(StepRecord {
            app,
            position,
            accepted_at,
            generation: String::new(),
            status,
            progress,
            attempts,
        })
    }

    pub fn of_step(delivery: &Delivery, record: &hookladder_store::records::Record) -> Self {
        Self::Step(StepRecord {
            app: AppIdentity { id: delivery.app_id.clone(), epoch: delivery.app_epoch },
            position: next_position(),
            accepted_at: delivery.accepted_at,
            generation: delivery.generation.clone(),
            status: record.step.status(),
            progress: record.progress.clone(),
            attempts: Vec::from_iter(record.attempt.clone()),
        })
    }
}

/// A delivery has been attempted, postponed or ended.
#[derive(Serialize, Deserialize)]
pub struct StepRecord {
    pub app: AppIdentity,
    pub position: i64,
    /// When its chain began: when the event was accepted, or when the replay was asked for.
    pub accepted_at: Millis,
    /// Empty in the first chain.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub generation: String,
    pub status: Status,
    pub progress: Progress,
    pub attempts: Vec<Attempt>,
}
