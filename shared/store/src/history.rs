//! The history of deliveries, which `lua/deliveries/record.lua` writes.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:deliveries` | Hash of each delivery's record, by id |
//! | `APP:h:<webhook>:<status>` | Sorted set of delivery ids by position; the oldest are trimmed |
//! | `APP:state` | Hash: each list's `bytes:…`, each webhook's run of failures (`failing:…`, `failures:…`), the log's offsets |
//! | `APP:stats:<webhook>` | Hash of attempts by outcome and hour, for 48 hours |

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hookladder_model::delivery::{Attempt, DeliveryRecord, Status};
use hookladder_shared::time;
use hookladder_shared::time::Millis;
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::{Call, script};
use crate::{Order, Store, decode};

/// How many bytes of records one call reads, which keeps it from stalling Redis.
const PAGE_BYTES: usize = 1 << 20;
const IDS_PER_CALL: usize = 250;

/// How many of an app's lists one call trims, for the same reason.
const LISTS_PER_SWEEP: usize = 32;

/// Which of a delivery's attempts to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempts {
    Last,
    All,
}

impl Attempts {
    /// How many of the latest that is at most.
    pub fn most(self) -> usize {
        if self == Self::Last { 1 } else { 32 }
    }
}

#[derive(Clone, Copy)]
pub struct HistoryPage<'a> {
    pub statuses: &'a [Status],
    pub order: Order,
    /// The position of the last delivery that the caller has seen.
    pub after: Option<u64>,
    pub limit: usize,
    pub attempts: Attempts,
}

impl<'a> HistoryPage<'a> {
    /// The newest deliveries, each with its last attempt.
    pub fn newest(statuses: &'a [Status], limit: usize) -> Self {
        Self { statuses, order: Order::NewestFirst, after: None, limit, attempts: Attempts::Last }
    }
}

/// What is wrong with a webhook, or has been lately.
pub struct Trouble {
    pub webhook_id: String,
    pub failed: u64,
    pub succeeded: u64,
    pub failing_since: Option<Millis>,
    /// By Hookladder, and not by its owner.
    pub is_disabled: bool,
    /// It was paused by a failure, or over an hour ago.
    pub is_stuck_paused: bool,
}

/// How a webhook has been doing.
#[derive(Debug, Default)]
pub struct Activity {
    pub failing_since: Option<Millis>,
    pub pending: u64,
    /// By hours since the epoch: the attempts that succeeded and that failed.
    pub hours: BTreeMap<i64, (u64, u64)>,
}

/// Declares the keys that hold one webhook's lists of deliveries and its hourly totals.
pub(super) fn declare_history(call: &mut Call, webhook_id: &str) {
    if call.declare(format_args!("stats:{webhook_id}")) {
        call.keys(Status::ALL.iter().map(|status| format!("h:{webhook_id}:{}", status.as_str())));
    }
}

fn parse(id: String, text: &str) -> Result<DeliveryRecord, StoreError> {
    let unreadable = || StoreError::Unreadable("a delivery's record".into());
    let mut lines = text.split('\n');
    let head: Vec<&str> = lines.next().unwrap_or_default().split(' ').collect();
    let ["1", status, position, count] = head[..] else { return Err(unreadable()) };
    let progress = decode(lines.next().unwrap_or_default().as_bytes())?;
    let mut attempts: Vec<Attempt> = lines.map(|line| decode(line.as_bytes())).collect::<Result<_, _>>()?;
    attempts.sort_by_key(|attempt| attempt.at);
    Ok(DeliveryRecord {
        id,
        status: Status::ALL.iter().copied().find(|known| known.as_str() == status).ok_or_else(unreadable)?,
        position: position.parse().map_err(|_| unreadable())?,
        attempt_count: count.parse().map_err(|_| unreadable())?,
        progress,
        attempts,
        is_erased: false,
    })
}

/// The records of deliveries.
#[derive(Clone, Copy)]
pub struct Deliveries<'a> {
    pub(crate) store: &'a Store,
}

impl Store {
    pub fn deliveries(&self) -> Deliveries<'_> {
        Deliveries { store: self }
    }
}

impl Deliveries<'_> {
    /// For lists that may hold no more than `share` bytes: the most entries and bytes of one with
    /// ended deliveries, and the most bytes of one with pending deliveries.
    pub(super) fn limits(self, share: usize) -> (usize, usize, usize) {
        let (options, share) = (&self.store.options, share.min(self.store.log_share.load(Ordering::Relaxed)));
        (options.history_entries, options.history_bytes.min(share), options.pending_bytes.min(share))
    }

    pub async fn get(self, app_id: &str, id: &str) -> Result<Option<DeliveryRecord>, StoreError> {
        let stored: Option<String> =
            self.store.query(cmd("HGET").arg(self.store.key(app_id, "deliveries")).arg(id)).await?;
        stored.map(|text| parse(id.to_owned(), &text)).transpose()
    }

    /// A page of the webhook's deliveries, and whether there are more. It is shorter if their records are large.
    pub async fn list(
        self,
        app_id: &str,
        webhook_id: &str,
        page: HistoryPage<'_>,
    ) -> Result<(Vec<DeliveryRecord>, bool), StoreError> {
        let HistoryPage { statuses, order, after, limit, attempts } = page;
        let mut call = self.store.call(script!("history/list_deliveries"), app_id);
        declare_history(call.keys(["deliveries"]), webhook_id);
        let start = if order == Order::OldestFirst { "-inf" } else { "+inf" };
        call.arg(webhook_id)
            .arg(order == Order::OldestFirst)
            .arg(after.map_or(start.into(), |position| format!("({position}")));
        call.arg(limit).arg(PAGE_BYTES).arg(attempts == Attempts::All);
        call.arg(statuses.iter().map(|status| status.as_str()).collect::<Vec<_>>());
        let (page, more): (Vec<(String, String)>, bool) = self.store.run(&call).await?;
        Ok((page.into_iter().map(|(id, text)| parse(id, &text)).collect::<Result<_, _>>()?, more))
    }

    /// The records of those of `ids` that have one.
    pub async fn by_id(
        self,
        app_id: &str,
        ids: &[String],
        attempts: Attempts,
    ) -> Result<Vec<DeliveryRecord>, StoreError> {
        let (mut records, mut rest) = (Vec::new(), ids);
        while !rest.is_empty() {
            let mut call = self.store.call(script!("history/read_deliveries"), app_id);
            call.keys(["deliveries"])
                .arg(PAGE_BYTES)
                .arg(attempts == Attempts::All)
                .arg(&rest[..rest.len().min(IDS_PER_CALL)]);
            let (page, read): (Vec<(String, String)>, usize) = self.store.run(&call).await?;
            records.extend(page.into_iter().map(|(id, text)| parse(id, &text)));
            rest = rest.get(read..).unwrap_or_default();
        }
        records.into_iter().collect()
    }

    /// How many of the webhook's deliveries with `status` the history has, of those first recorded in this time.
    pub async fn count(
        self,
        app_id: &str,
        webhook_id: &str,
        status: Status,
        time: RangeInclusive<Millis>,
    ) -> Result<u64, StoreError> {
        let key = self.store.key(app_id, format_args!("h:{webhook_id}:{}", status.as_str()));
        let [first, last] = [*time.start(), *time.end()].map(|at| at.saturating_mul(1000));
        self.store.query(cmd("ZCOUNT").arg(key).arg(first).arg(last)).await
    }

    pub async fn activity(self, app_id: &str, webhook_id: &str) -> Result<Activity, StoreError> {
        let mut call = self.store.call(script!("history/activity"), app_id);
        declare_history(call.keys(["state"]), webhook_id);
        let (failing_since, pending, totals): (_, _, BTreeMap<String, u64>) =
            self.store.run(call.arg(webhook_id)).await?;
        let mut activity = Activity { failing_since, pending, hours: BTreeMap::new() };
        for (field, total) in totals {
            let Some((kind, Ok(hour))) = field.split_at_checked(1).map(|(kind, hour)| (kind, hour.parse()))
            else {
                continue;
            };
            let (succeeded, failed) = activity.hours.entry(hour).or_default();
            *(if kind == "s" { succeeded } else { failed }) = total;
        }
        Ok(activity)
    }

    /// The app's webhooks that need attention. Attempts count from `hour` on, in hours since the epoch.
    pub async fn troubles(self, app_id: &str, hour: i64) -> Result<Vec<Trouble>, StoreError> {
        let mut call = self.store.call(script!("history/troubles"), app_id);
        let rows: Vec<_> = self.store.run(call.keys(["state"]).arg(hour)).await?;
        let trouble = |(webhook_id, failed, succeeded, failing_since, is_disabled, is_stuck_paused)| {
            Trouble { webhook_id, failed, succeeded, failing_since, is_disabled, is_stuck_paused }
        };
        Ok(rows.into_iter().map(trouble).collect())
    }

    /// Trims the app's log and each of its histories to its limits and to `share` bytes. Returns the
    /// bytes that each holds. `retention` is the app's own.
    pub async fn sweep(
        self,
        app_id: &str,
        share: usize,
        retention: Option<Duration>,
    ) -> Result<Vec<usize>, StoreError> {
        let max_age = |usual: Duration| time::millis(retention.map_or(usual, |own| own.min(usual)));
        let fields: Vec<String> = self.store.query(cmd("HKEYS").arg(self.store.key(app_id, "state"))).await?;
        let mut sizes = Vec::new();
        if fields.iter().any(|field| field == "log_last") {
            let mut call = self.store.call(script!("history/sweep_log"), app_id);
            call.keys(["state", "log"]);
            call.arg(max_age(self.store.options.log_age)).arg(self.store.log().limits(share));
            sizes.push(self.store.run(&call).await?);
        }
        let lists: Vec<&str> = fields.iter().filter_map(|field| field.strip_prefix("bytes:")).collect();
        for lists in lists.chunks(LISTS_PER_SWEEP) {
            let mut call = self.store.call(script!("history/sweep_history"), app_id);
            call.keys(["state", "deliveries"]).keys(lists.iter().map(|list| format!("h:{list}")));
            call.arg(max_age(self.store.options.history_age)).arg(self.limits(share)).arg(lists);
            sizes.extend(self.store.run::<Vec<usize>>(&call).await?);
        }
        Ok(sizes)
    }
}
