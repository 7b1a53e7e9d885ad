//! The order of an ordered webhook's deliveries.
//!
//! The deliveries of one webhook with one ordering key form a **line**. A delivery joins it when its event is
//! claimed, and leaves it when it ends. Only the first, the **head**, may be attempted. One that is in no line,
//! because Redis has forgotten it, is sent like a delivery of any other webhook.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:line:<webhook>` | Sorted set with an entry for each delivery in any of the webhook's lines (see `lua/lib/lines.lua`) |
//! | `APP:heads:<webhook>` | Sorted set of the heads' places, by where their messages are and from when they can go. |
//! | `APP:blockers:<webhook>` | Sorted set of the heads that have failed an attempt, by when they first did |
//! | `APP:blocker_messages` | Hash of those heads' messages by delivery id, and their `bytes`. A retry's message is out of reach in its rung, so Retry and Skip use this copy |
//! | `APP:state`, field `order_number` | The last order number that was given |

use hookladder_model::app::App;
use hookladder_model::message::Delivery;
use hookladder_shared::time::Millis;
use redis::{FromRedisValue, ParsingError, Value, cmd};

use crate::backlogs::{Borrower, Part};
use crate::batch::Batched;
use crate::error::StoreError;
use crate::scripts::{Call, Script, script};
use crate::{Store, decode, digests};

/// How many idle heads one call lists for each location.
const IDLE_HEADS_PER_CALL: usize = 200;

/// In Redis, a delivery's location is the number of the ordered [`Part`] that holds its message, or else this.
pub(super) const ELSEWHERE: u8 = 0;

fn part_at(location: u8) -> Option<Part> {
    (location != ELSEWHERE).then_some(Part(location))
}

/// A delivery's id within its webhook's lines, which never changes. Places sort by ordering key, and then by order.
/// `lua/lib/lines.lua` and `lua/lib/claim_order.lua` rely on the lengths of its three parts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Place(String);

impl Place {
    pub fn of(delivery: &Delivery) -> Self {
        let digest = digests::event_digest(delivery.app_epoch, delivery.event.key());
        Self(format!("{}{:015}{digest}", digests::key_digest(&delivery.event), delivery.sequence))
    }

    /// Its [`digests::key_digest`].
    pub fn key(&self) -> &str {
        self.0.get(..12).unwrap_or_default()
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

/// Where a delivery stands in its line at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub order_number: u64,
    pub ahead: u64,
    /// The backlog that holds the head's message, if any does.
    pub head_is_in: Option<Part>,
}

impl FromRedisValue for Position {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (order_number, ahead, location): (u64, u64, u8) = FromRedisValue::from_redis_value(value)?;
        Ok(Self { order_number, ahead, head_is_in: part_at(location) })
    }
}

pub struct FindPosition {
    app_id: String,
    webhook_id: String,
    place: Place,
}

impl FindPosition {
    pub fn of(delivery: &Delivery) -> Self {
        Self {
            app_id: delivery.app_id.clone(),
            webhook_id: delivery.webhook_id.clone(),
            place: Place::of(delivery),
        }
    }
}

impl Batched for FindPosition {
    /// `None` if the delivery is in no line.
    type Reply = Option<Position>;

    fn app_id(&self) -> &str {
        &self.app_id
    }

    fn begin(store: &Store, app_id: &str) -> Call {
        store.call(script!("lines/find_position"), app_id)
    }

    fn add_to(&self, call: &mut Call) {
        declare_lines(call, &self.webhook_id);
        call.arg(&self.webhook_id).arg(self.place.as_str());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    First,
    Behind,
    /// It has ended, or Redis has forgotten it.
    InNoLine,
}

impl Standing {
    pub fn of(position: Option<Position>) -> Self {
        position
            .map_or(Self::InNoLine, |position| if position.ahead == 0 { Self::First } else { Self::Behind })
    }
}

/// A head's score in `APP:heads:<webhook>`. It changes whenever the head's message moves to another queue or joins one again.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NotedAt(String);

/// What Redis knows of the messages in one ordered part of a backlog.
#[derive(Debug, PartialEq, Eq)]
pub struct LinesView {
    /// The heads in that part, longest waiting first.
    pub heads: Vec<(Place, NotedAt)>,
    /// One for each place that was asked about.
    pub standings: Vec<Standing>,
}

/// A head that could be attempted, and is not being. It compares equal for as long as nothing happens to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IdleHead {
    pub place: Place,
    /// The part that should hold its message, if any should.
    pub part: Option<Part>,
    noted_at: NotedAt,
}

/// A head that has failed an attempt.
#[derive(Debug)]
pub struct Blocker {
    pub delivery_id: String,
    pub since: Millis,
    /// How many deliveries wait behind it.
    pub waiting: u64,
}

pub(super) fn declare_lines(call: &mut Call, webhook_id: &str) {
    if call.declare(format_args!("line:{webhook_id}")) {
        call.keys([
            format!("heads:{webhook_id}"),
            format!("blockers:{webhook_id}"),
            "blocker_messages".into(),
        ]);
    }
}

/// The lines of ordered deliveries.
#[derive(Clone, Copy)]
pub struct Lines<'a> {
    store: &'a Store,
}

impl Store {
    pub fn lines(&self) -> Lines<'_> {
        Lines { store: self }
    }
}

impl Lines<'_> {
    fn line_call(self, script: &'static Script, app_id: &str, webhook_id: &str) -> Call {
        let mut call = self.store.call(script, app_id);
        declare_lines(&mut call, webhook_id);
        call.arg(webhook_id);
        call
    }

    /// Lists up to `max_heads` of the heads in the borrower's part, and finds where each of `places` stands.
    pub async fn look(
        self,
        Borrower { app_id, webhook_id, part }: &Borrower,
        max_heads: usize,
        places: &[Place],
    ) -> Result<LinesView, StoreError> {
        let mut call = self.line_call(script!("lines/look_at_lines"), app_id, webhook_id);
        call.arg(part.0).arg(max_heads).arg(Vec::from_iter(places.iter().map(Place::as_str)));
        let (heads, positions): (Vec<(String, String)>, Vec<_>) = self.store.run(&call).await?;
        let heads = heads.into_iter().map(|(place, score)| (Place(place), NotedAt(score))).collect();
        Ok(LinesView { heads, standings: positions.into_iter().map(Standing::of).collect() })
    }

    /// The idle heads that are in no backlog, and those in `parts`. The longest idle come first.
    pub async fn idle_heads(
        self,
        app_id: &str,
        webhook_id: &str,
        parts: &[Part],
    ) -> Result<Vec<IdleHead>, StoreError> {
        let mut call = self.line_call(script!("lines/idle_heads"), app_id, webhook_id);
        call.arg(IDLE_HEADS_PER_CALL)
            .arg(ELSEWHERE)
            .arg(Vec::from_iter(parts.iter().map(|part| usize::from(part.0))));
        let heads: Vec<(String, u8, String)> = self.store.run(&call).await?;
        let head = |(place, location, score)| IdleHead {
            place: Place(place),
            part: part_at(location),
            noted_at: NotedAt(score),
        };
        Ok(heads.into_iter().map(head).collect())
    }

    /// How many of the webhook's deliveries are in a line, apart from the heads that are in no backlog.
    pub async fn count_waiting(self, app_id: &str, webhook_id: &str) -> Result<u64, StoreError> {
        self.store.run(&self.line_call(script!("lines/count_waiting"), app_id, webhook_id)).await
    }

    /// Lets all deliveries in the line of `head` go, unless it has moved. Returns whether there was such a line.
    pub async fn dissolve(self, app_id: &str, webhook_id: &str, head: &IdleHead) -> Result<bool, StoreError> {
        let mut call = self.line_call(script!("lines/dissolve_line"), app_id, webhook_id);
        self.store.run(call.arg(head.place.as_str()).arg(&head.noted_at.0)).await
    }

    /// How many of the webhook's keys are blocked, and the `limit` that have been so for longest.
    pub async fn blockers(
        self,
        app_id: &str,
        webhook_id: &str,
        limit: usize,
    ) -> Result<(u64, Vec<Blocker>), StoreError> {
        let mut call = self.line_call(script!("lines/list_blockers"), app_id, webhook_id);
        let (total, rows): (u64, Vec<(String, Millis, u64)>) = self.store.run(call.arg(limit)).await?;
        Ok((
            total,
            rows.into_iter()
                .map(|(delivery_id, since, waiting)| Blocker { delivery_id, since, waiting })
                .collect(),
        ))
    }

    /// The message of a [`Blocker`], if there was room to keep it.
    pub async fn blocker_message(self, app: &App, delivery_id: &str) -> Result<Option<Delivery>, StoreError> {
        let key = self.store.key(&app.id, "blocker_messages");
        let stored: Option<Vec<u8>> = self.store.query(cmd("HGET").arg(key).arg(delivery_id)).await?;
        // The hash's own field `bytes` is no delivery.
        let message: Option<Delivery> =
            stored.filter(|_| delivery_id != "bytes").as_deref().map(decode).transpose()?;
        Ok(message.filter(|message| message.app_epoch == app.created_at))
    }
}
