//! Chooses what a replay job sends apart from dead letters, a batch at a time.

use std::sync::Arc;

use hookladder_apps::system;
use hookladder_model::archive::Selector;
use hookladder_model::delivery::{DeliveryRecord, Status};
use hookladder_model::job::{Job, Span};
use hookladder_model::message::{Delivery, Generation};
use hookladder_model::webhook::Webhook;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::event::pattern;
use hookladder_shared::time::{self, Millis};
use hookladder_store::{Order, StoreError};

use crate::LogPage;
use crate::{AppHistory, Attempts, History, HistoryPage, Logged, PageSize};

pub const BATCH: usize = 200;
pub const BATCH_BYTES: usize = 4 << 20;

/// A batch can pass its bytes by this many events.
const EVENTS_PER_READ: usize = 16;

/// Several nodes log an app's events, so the order of their times can differ from that of their sequences by this much.
const CLOCK_MARGIN: Millis = 60_000;

impl History {
    /// Moves `job` on by one batch, and returns what to send for that. Returns `None` at the end.
    pub async fn next_to_replay(&self, job: &mut Job) -> Result<Option<Vec<Delivery>>, StoreError> {
        let is_open = |span: Option<Span>| !span.is_some_and(|span| span.is_done());
        let (reads_log, reads_history) =
            (job.missed_too && is_open(job.log), !job.also.is_empty() && is_open(job.history));
        let Some(app_id) = job.selector.app.as_deref().filter(|_| reads_log || reads_history) else {
            return Ok(None);
        };
        let is_same_app =
            |it: &AppHistory| job.selector.app_epoch.is_none_or(|epoch| epoch == it.view.app.created_at);
        let Some(history) = self.of_app(app_id).await?.filter(is_same_app) else { return Ok(None) };
        let Some(target) = job.selector.webhook.as_deref().and_then(|id| history.view.target(id)) else {
            return Ok(None);
        };
        if let Some(long) = self.long().filter(|_| job.log.is_none() && job.history.is_none()) {
            long.catch_up().await?;
        }
        Ok(Some(match reads_log {
            true => history.next_missed(job, &target.webhook).await?,
            false => history.next_recorded(job, &target.webhook).await?,
        }))
    }
}

fn selects(job: &Job, event_type: &str, at: Millis) -> bool {
    let selector = &job.selector;
    selector.since.is_none_or(|since| at >= since)
        && selector.until.is_none_or(|until| time::seconds(at) <= time::seconds(until))
        && selector.event_type.as_ref().is_none_or(|wanted| pattern::matches(wanted, event_type))
}

impl AppHistory {
    /// The logged events that came while the webhook was inactive or not yet created.
    async fn next_missed(&self, job: &mut Job, webhook: &Webhook) -> Result<Vec<Delivery>, StoreError> {
        let app = &self.view.app;
        let next = match job.log {
            Some(span) => span.next,
            None => self.where_to_begin(job.selector.since).await?,
        };
        let page = self.events_to_replay(next - 1).await?;
        let mut span = job.log.unwrap_or(Span::new(page.first_sequence(), page.newest + 1));
        if page.oldest > next {
            let held_from = page.entries.first().map_or(job.created_at, |entry| entry.logged_at);
            if job.selector.since.is_none_or(|since| since <= held_from) {
                job.missing_until = Some(job.selector.until.map_or(held_from, |until| until.min(held_from)));
            }
        }
        if job.log.is_none()
            && let Some(database) = self.database()
        {
            let Selector { since, until, .. } = job.selector;
            let gaps = database.gaps(since.unwrap_or(0)..=until.unwrap_or(job.created_at)).await?;
            job.missing_until = job.missing_until.max(gaps.iter().map(|gap| gap.until).max());
        }
        let is_in_time =
            |entry: &&Logged| job.selector.until.is_none_or(|until| entry.logged_at - CLOCK_MARGIN <= until);
        span.next = page.entries.last().filter(is_in_time).map_or(span.end, |entry| entry.sequence + 1);
        job.log = Some(span);

        let was_missed = |entry: &Logged| {
            (entry.missed_by.contains(&webhook.id) || entry.logged_at < webhook.created_at)
                && entry.sequence < span.end
                && selects(job, entry.event.event_type(), entry.logged_at)
                && system::hears(&app.id, &webhook.subscription, &IndexedEvent::new(&entry.event))
        };
        let mut deliveries = Vec::new();
        for entry in Vec::from_iter(page.entries.into_iter().filter(was_missed)) {
            if entry.is_erased {
                job.skipped += 1;
                continue;
            }
            // One generation for all such replays: asking twice sends an event once.
            let delivery = Delivery {
                generation: format!("missed{}", entry.sequence),
                sequence: entry.sequence,
                ..Delivery::new(&app.id, app.created_at, &webhook.id, Arc::new(entry.event))
            };
            deliveries.push(delivery);
        }
        let records =
            self.records(&Vec::from_iter(deliveries.iter().map(Delivery::id)), Attempts::Last).await?;
        // A record with a lower sequence is that of an earlier event with the same id.
        deliveries.retain(|delivery| {
            !records.iter().any(|it| {
                it.progress.event_id == delivery.event.key() && it.progress.sequence >= delivery.sequence
            })
        });
        Ok(deliveries)
    }

    /// A database has caught up by now, and may have events that Redis has lost, so it alone is read.
    async fn events_to_replay(&self, after: u64) -> Result<LogPage, StoreError> {
        let size = PageSize::of_entries(BATCH);
        let Some(database) = self.database() else { return self.latest_events(after, size).await };
        let (name, since) = (self.name(), self.view.app.kept_since());
        let newest =
            database.last_sequence(&name).await?.max(self.history.newest_sequence(self.app_id()).await?);
        let (first, entries) = (
            database.first_event(&name, since).await?,
            database.events_after(&name, since, after, size).await?,
        );
        let mut page = LogPage { oldest: newest + 1, oldest_at: first.map(|(_, at)| at), newest, entries };
        page.oldest = first.map_or(newest + 1, |(oldest, _)| oldest.min(page.first_sequence()));
        Ok(self.conceal_page(page))
    }

    /// A sequence that no event from `since` on comes before. It is 1 if the history may not reach that far.
    async fn where_to_begin(&self, since: Option<Millis>) -> Result<u64, StoreError> {
        let Some((database, since)) = self.database().zip(since.map(|since| since - CLOCK_MARGIN)) else {
            return Ok(1);
        };
        let name = self.name();
        if database.first_event(&name, self.view.app.kept_since()).await?.is_none_or(|(_, at)| at >= since) {
            return Ok(1);
        }
        match database.first_event(&name, since).await? {
            Some((sequence, _)) => Ok(sequence.max(1)),
            None => Ok(database.last_sequence(&name).await? + 1),
        }
    }

    /// The deliveries in the webhook's history that have a status of `job.also`. A record's position is the microsecond
    /// of its first step.
    async fn next_recorded(&self, job: &mut Job, webhook: &Webhook) -> Result<Vec<Delivery>, StoreError> {
        let position = |at: Millis| u64::try_from(at).unwrap_or(0).saturating_mul(1000);
        let after = job
            .history
            .map(|span| span.next)
            .or(job.selector.since.map(position))
            .map(|next| next.saturating_sub(1));
        let page = HistoryPage {
            statuses: &job.also,
            order: Order::OldestFirst,
            after,
            limit: BATCH,
            attempts: Attempts::Last,
        };
        let (records, has_more) = self.deliveries_of_webhook(&webhook.id, page).await?;
        let end = position(job.created_at + 1);
        let mut span =
            job.history.unwrap_or(Span::new(records.first().map_or(end, |first| first.position), end));

        let (mut deliveries, mut bytes) = (Vec::new(), 0);
        for (number, chunk) in (1..).zip(records.chunks(EVENTS_PER_READ)) {
            let due = Vec::from_iter(
                chunk.iter().filter(|record| record.position < end && is_due_again(job, record)),
            );
            for (record, event) in due.iter().zip(self.events_of(&due).await?) {
                let Some(event) = event else {
                    job.skipped += 1;
                    continue;
                };
                bytes += event.size();
                let kind =
                    if record.status == Status::Pending { Generation::RetryNow } else { Generation::Replay };
                let chain = self.new_chain(&record.progress, event, kind).await?;
                deliveries.push(Delivery { generation: kind.of_job(&job.id), ..chain });
            }
            span.next = chunk.last().map_or(end, |last| last.position + 1);
            // A batch cannot end between two records that have the same position.
            if bytes >= BATCH_BYTES
                && records.get(number * EVENTS_PER_READ).is_none_or(|next| next.position >= span.next)
            {
                break;
            }
        }
        if !has_more && bytes < BATCH_BYTES {
            span.next = end;
        }
        job.history = Some(span);
        Ok(deliveries)
    }
}

/// One that has been attempted since the job began needs no other attempt, and neither does one that still waits for its
/// first. The job itself may have caused either, by replaying a dead letter.
fn is_due_again(job: &Job, record: &DeliveryRecord) -> bool {
    (record.status != Status::Pending || record.progress.attempt_number > 1)
        && record.attempts.last().is_none_or(|attempt| attempt.at < job.created_at)
        && selects(job, &record.progress.event_type, (record.position / 1000) as Millis)
}
