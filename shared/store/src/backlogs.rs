//! The pool of backlog queues: which webhook has which queue, and which dispatcher reads it.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_backlogs}:pool` | Hash: how many queues there are (`size`), a `version`, and how many each app has (`app:<app>`) |
//! | `{_backlogs}:loans` | Hash of each [`Loan`] as JSON, by the queue's number |
//! | `{_backlogs}:queue_of` | Hash of queues' numbers, by `<app> <webhook>`, or `<app> <webhook>/<part>` for an ordered [`Part`] |
//! | `{_backlogs}:free` | Sorted set of the queues that are not lent |
//! | `{_backlogs}:readers` | Sorted set of the dispatchers, by when they count as dead |
//! | `{_backlogs}:cooldowns`, `{_backlogs}:cooldown_ends` | Hash of each [`Cooldown`] as JSON, by `<app> <webhook>`; the same names, sorted by their ends |

use std::collections::BTreeMap;
use std::time::Duration;

use hookladder_model::cooldown::Cooldown;
use hookladder_model::delivery::WaitReason;
use hookladder_model::webhook::Webhook;
use hookladder_shared::time::{self, Millis};
use redis::cmd;
use serde::{Deserialize, Serialize};

use crate::batch::Batched;
use crate::error::StoreError;
use crate::scripts::{Call, Script, script};
use crate::{Store, decode, encode};
use hookladder_runtime::intervals::LEASE;

pub(super) const POOL: &str = "_backlogs";

/// How long a silent dispatcher keeps its backlogs. It is longer than a delivery's lease, so that the next
/// reader finds the leases of a dead one run out.
pub const READER_LEASE: Duration = LEASE.saturating_add(Duration::from_secs(1));

/// A webhook's backlog has parts, each with a queue of its own while it holds anything.
///
/// The deliveries that have no place in a line wait in the plain part, first in, first out. The others wait in
/// ordered parts, whose readers search them for the heads of lines. So that one long line does not make each
/// search slow, long lines are spread over parts of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Part(pub(super) u8);

impl Part {
    pub const PLAIN: Self = Self(0);
    pub const SHORT_LINES: Self = Self(1);
    /// A line's entry has one digit for its part.
    const LAST: Self = Self(9);

    /// The part for a long line with this key digest.
    pub fn for_long_line(key: &str) -> Self {
        let parts = Self::LAST.0 - Self::SHORT_LINES.0;
        Self(Self::SHORT_LINES.0 + 1 + key.bytes().fold(0, u8::wrapping_add) % parts)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (Self::PLAIN.0..=Self::LAST.0).map(Self)
    }

    pub fn is_ordered(self) -> bool {
        self != Self::PLAIN
    }
}

/// The webhook that a queue is lent to. Both ids are empty for an orphan: a queue that may hold messages
/// although Redis knows of no webhook for it. An orphan is read until it is empty, like any other.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(from = "StoredBorrower")]
pub struct Borrower {
    pub app_id: String,
    pub webhook_id: String,
    pub part: Part,
}

/// The scripts know no parts. To them, `<webhook>/<part>` is one more webhook.
#[derive(Deserialize)]
struct StoredBorrower {
    app_id: String,
    webhook_id: String,
}

impl From<StoredBorrower> for Borrower {
    fn from(StoredBorrower { app_id, webhook_id }: StoredBorrower) -> Self {
        let (webhook_id, part) = webhook_id.split_once('/').unwrap_or((&webhook_id, ""));
        Self { app_id, webhook_id: webhook_id.to_owned(), part: Part(part.parse().unwrap_or_default()) }
    }
}

impl Borrower {
    /// Its app, and its webhook with its part, as the scripts take them.
    fn as_arguments(&self) -> Vec<String> {
        let part = if self.part == Part::PLAIN { String::new() } else { format!("/{}", self.part.0) };
        vec![self.app_id.clone(), format!("{}{part}", self.webhook_id)]
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Loan {
    pub queue: usize,
    #[serde(flatten)]
    pub borrower: Borrower,
    /// The id of the dispatcher that reads the queue.
    pub reader: String,
    pub status: BacklogStatus,
}

/// What a backlog's reader last found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BacklogStatus {
    /// Whether new deliveries must queue behind those in the backlog. It is false once the reader has caught up,
    /// and while the deliveries wait only for their own ordering keys.
    pub is_holding: bool,
    pub waiting: u32,
    pub oldest_waiting_at: Option<Millis>,
    pub reason: Option<WaitReason>,
    /// The reader's last prefetch. The next reader takes as many, and so gets all that went back to the queue in their order.
    /// Version 0.2.0 stored it as `returned`.
    #[serde(default, alias = "returned")]
    pub prefetch: u16,
    /// The [`Joins::count`] less the messages that are `waiting`. If the queue holds more than these two notes
    /// leave, it may have another webhook's messages. `None` if no reader has seen what it holds.
    #[serde(default)]
    pub departed: Option<i64>,
}

/// What has joined a queue since it was lent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Joins {
    pub count: u64,
    pub largest_bytes: usize,
}

/// The whole pool at one moment.
#[derive(Debug, Default)]
pub struct PoolState {
    /// It changes when a queue is lent or freed, begins or ceases to hold, or loses its reader, and when a cooldown begins.
    pub version: String,
    pub size: usize,
    pub loans: Vec<Loan>,
    /// Some may have ended.
    pub cooldowns: Vec<WebhookCooldown>,
}

/// Past this many, a cooldown is known only to the dispatcher that began it.
const MAX_COOLDOWNS: usize = 10_000;

#[derive(Debug)]
pub struct WebhookCooldown {
    pub app_id: String,
    pub webhook_id: String,
    pub cooldown: Cooldown,
}

impl Batched for WebhookCooldown {
    /// Whether the other dispatchers will learn of it.
    type Reply = bool;

    fn reply_to_failure(_: &StoreError) -> Option<Self::Reply> {
        Some(false)
    }

    fn app_id(&self) -> &str {
        POOL
    }

    fn begin(store: &Store, _: &str) -> Call {
        let mut call = store.backlogs().pool_call(script!("backlogs/start_cooldown"));
        call.arg(MAX_COOLDOWNS);
        call
    }

    fn add_to(&self, call: &mut Call) {
        call.arg(format!("{} {}", self.app_id, self.webhook_id));
        call.arg(self.cooldown.until).arg(encode(&self.cooldown));
    }
}

/// Asks for a queue for a webhook. If it has one already, that one holds again, unless the reason is order.
pub struct Borrow {
    pub borrower: Borrower,
    pub reader: String,
    pub reason: WaitReason,
    pub waiting_since: Millis,
    /// How many queues the caller knows to exist, and how many it is willing to make the pool have.
    pub known_size: usize,
    pub max_size: usize,
}

impl Batched for Borrow {
    /// The queue's number, unless the pool or the app's share of it is used up.
    type Reply = Option<usize>;

    fn reply_to_failure(error: &StoreError) -> Option<Self::Reply> {
        matches!(error, StoreError::ShardDown).then_some(None)
    }

    fn app_id(&self) -> &str {
        POOL
    }

    fn begin(store: &Store, _: &str) -> Call {
        let mut call = store.backlogs().pool_call(script!("backlogs/borrow_backlog"));
        call.arg(store.options.max_backlogs);
        call
    }

    fn add_to(&self, call: &mut Call) {
        call.arg(self.borrower.as_arguments()).arg(&self.reader);
        call.arg(self.reason.as_str()).arg(self.waiting_since).arg(self.known_size).arg(self.max_size);
    }
}

/// Says that the broker has confirmed a message in a queue, which keeps the queue from being freed unread.
pub struct Joined {
    pub queue: usize,
    pub borrower: Borrower,
    pub bytes: usize,
}

impl Batched for Joined {
    /// False if the queue is no longer that webhook's, so that its reader may have missed the message.
    type Reply = bool;

    fn reply_to_failure(error: &StoreError) -> Option<Self::Reply> {
        matches!(error, StoreError::ShardDown).then_some(false)
    }

    fn app_id(&self) -> &str {
        POOL
    }

    fn begin(store: &Store, _: &str) -> Call {
        store.backlogs().pool_call(script!("backlogs/joined_backlog"))
    }

    fn add_to(&self, call: &mut Call) {
        call.arg(self.queue).arg(self.borrower.as_arguments()).arg(self.bytes);
    }
}

/// The pool of backlog queues.
#[derive(Clone, Copy)]
pub struct Backlogs<'a> {
    store: &'a Store,
}

impl Store {
    pub fn backlogs(&self) -> Backlogs<'_> {
        Backlogs { store: self }
    }
}

impl Backlogs<'_> {
    fn pool_call(self, script: &'static Script) -> Call {
        let mut call = Call::new(script, self.store.key(POOL, ""), "pool");
        call.keys(["loans", "queue_of", "free", "readers", "cooldowns", "cooldown_ends"]);
        call
    }

    /// Keeps the dispatcher `reader` alive, and gives it its part of the queues that have no reader. Any of the
    /// first `known_size` queues that Redis has forgotten become orphans. Returns the pool, unless it is
    /// still at `known_version`.
    pub async fn sync(
        self,
        reader: &str,
        known_size: usize,
        known_version: Option<&str>,
    ) -> Result<Option<PoolState>, StoreError> {
        let mut call = self.pool_call(script!("backlogs/sync_backlogs"));
        call.arg(reader).arg(time::millis(READER_LEASE)).arg(known_size).arg(known_version.unwrap_or("none"));
        type Reply = (String, usize, Vec<Vec<u8>>, BTreeMap<String, Vec<u8>>);
        let reply: Option<Reply> = self.store.run(&call).await?;
        let Some((version, size, loans, cooldowns)) = reply else { return Ok(None) };
        let loans = loans.iter().map(|loan| decode(loan)).collect::<Result<_, _>>()?;
        let cooldowns = cooldowns.iter().filter_map(|(name, json)| {
            let (app_id, webhook_id) = name.split_once(' ')?;
            Some(WebhookCooldown {
                app_id: app_id.into(),
                webhook_id: webhook_id.into(),
                cooldown: decode(json).ok()?,
            })
        });
        Ok(Some(PoolState { version, size, loans, cooldowns: cooldowns.collect() }))
    }

    /// The cooldown that the webhook is in now, if any.
    pub async fn cooldown(self, app_id: &str, webhook: &Webhook) -> Result<Option<Cooldown>, StoreError> {
        let name = format!("{app_id} {}", webhook.id);
        let stored: Option<Vec<u8>> =
            self.store.query(cmd("HGET").arg(self.store.key(POOL, "cooldowns")).arg(name)).await?;
        let cooldown: Option<Cooldown> = stored.as_deref().map(decode).transpose()?;
        Ok(cooldown.filter(|cooldown| cooldown.applies_to(webhook)))
    }

    /// Has the other dispatchers take over the queues of `reader` at their next sync.
    pub async fn retire_reader(self, reader: &str) -> Result<(), StoreError> {
        self.store.query(cmd("ZADD").arg(self.store.key(POOL, "readers")).arg(0).arg(reader)).await
    }

    /// Makes an orphan of a queue that holds messages, unless it is lent.
    pub async fn adopt(self, queue: usize) -> Result<(), StoreError> {
        self.store.run(self.pool_call(script!("backlogs/adopt_backlog")).arg(queue)).await
    }

    /// Stores the loan's status. Returns what has joined the queue, or `None` if `loan` has ended.
    ///
    /// To free the queue, a reader gets the count, then finds the queue empty, and then passes the count
    /// as `free_at_joins`. If a message has joined in between, the loan goes on.
    pub async fn report(self, loan: &Loan, free_at_joins: Option<u64>) -> Result<Option<Joins>, StoreError> {
        let mut call = self.pool_call(script!("backlogs/report_backlog"));
        call.arg(loan.queue).arg(loan.borrower.as_arguments()).arg(&loan.reader).arg(encode(&loan.status));
        call.arg(free_at_joins.map(|joins| joins.to_string()).unwrap_or_default());
        let reply: Option<(u64, usize)> = self.store.run(&call).await?;
        Ok(reply.map(|(count, largest_bytes)| Joins { count, largest_bytes }))
    }

    pub async fn loans(self) -> Result<Vec<Loan>, StoreError> {
        let stored: Vec<Vec<u8>> = self.store.query(cmd("HVALS").arg(self.store.key(POOL, "loans"))).await?;
        stored.iter().map(|loan| decode(loan)).collect()
    }

    /// The loan of each part of the webhook's backlog that has a queue.
    pub async fn of_webhook(self, app_id: &str, webhook_id: &str) -> Result<Vec<Loan>, StoreError> {
        let borrowers =
            Part::all().map(|part| Borrower { app_id: app_id.into(), webhook_id: webhook_id.into(), part });
        let fields = Vec::from_iter(borrowers.map(|borrower| borrower.as_arguments().join(" ")));
        let queues: Vec<Option<usize>> =
            self.store.query(cmd("HMGET").arg(self.store.key(POOL, "queue_of")).arg(fields)).await?;
        let mut loans = Vec::new();
        for queue in queues.into_iter().flatten() {
            let stored: Option<Vec<u8>> =
                self.store.query(cmd("HGET").arg(self.store.key(POOL, "loans")).arg(queue)).await?;
            let loan: Option<Loan> = stored.as_deref().map(decode).transpose()?;
            // The queue may have gone to another webhook between the two reads.
            let is_its_own =
                |loan: &Loan| loan.borrower.app_id == app_id && loan.borrower.webhook_id == webhook_id;
            loans.extend(loan.filter(is_its_own));
        }
        Ok(loans)
    }
}
