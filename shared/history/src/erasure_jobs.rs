//! Erases every payload that has some value in it: first the events in the database, then any that only Redis has, and
//! then the dead letters.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hookladder_apps::ServiceError;
use hookladder_apps::registry::MAX_CACHE_AGE;
use hookladder_database::erasure::{ErasureJob, Wanted};
use hookladder_database::{Database, DatabaseError};
use hookladder_model::delivery::Status;
use hookladder_model::erasures::MAX_ERASURES;
use hookladder_model::message::DeadLetter;
use hookladder_runtime::shares;
use hookladder_shared::time;
use hookladder_store::StoreError;

use crate::archive::Archive;
use crate::search::{PAGE, bytes_of};
use crate::{AppHistory, Attempts, Criteria, LongHistory, Noted};

/// What one batch has found.
#[derive(Default)]
struct Matches {
    /// Their ids, by app.
    events: BTreeMap<String, BTreeSet<String>>,
    /// The offsets of dead letters whose event was never accepted, and so is nowhere else.
    refused_letters: Vec<u64>,
}

enum Stage {
    /// Those before this position, or all.
    Events(Option<i64>),
    /// The apps whose logs in Redis are still to be read.
    Logs(Vec<String>),
    /// Those before this offset, or all.
    Letters(Option<u64>),
    Done,
}

struct Finder<'a> {
    archive: &'a Archive,
    app_id: Option<String>,
    criteria: Criteria,
    stage: Stage,
}

fn as_store_error(error: DatabaseError) -> ServiceError {
    StoreError::from(error).into()
}

impl<'a> Finder<'a> {
    fn new(archive: &'a Archive, job: &ErasureJob) -> Self {
        let (criteria, stage) = (Criteria::default(), Stage::Events(job.position));
        let (criteria, stage) = match job.wanted.clone() {
            Some(Wanted::Reference(reference)) => {
                (Criteria { reference: Some(reference), ..criteria }, stage)
            }
            Some(Wanted::Text(text)) => (Criteria { text: Some(text), ..criteria }, stage),
            None => (criteria, Stage::Done),
        };
        Self { archive, app_id: job.app_id.clone(), criteria, stage }
    }

    async fn next(&mut self) -> Result<Option<Matches>, ServiceError> {
        match self.stage {
            Stage::Logs(ref mut app_ids) => match app_ids.pop() {
                Some(app_id) => self.next_log(app_id).await.map(Some),
                None => self.next_letters(None).await.map(Some),
            },
            Stage::Events(before) => self.next_events(before).await.map(Some),
            Stage::Letters(before) => self.next_letters(before).await.map(Some),
            Stage::Done => Ok(None),
        }
    }

    /// It looks at events as they are stored, since a field that has been redacted since is still there.
    async fn next_events(&mut self, before: Option<i64>) -> Result<Matches, ServiceError> {
        let mut matches = Matches::default();
        self.stage = Stage::Letters(None);
        let Some(mut apps) = self.archive.history.of_all_apps() else { return Ok(matches) };
        let Some(selection) = apps.selection(self.app_id.as_deref(), before).await? else {
            return Ok(matches);
        };
        let page = apps
            .database
            .events(&selection, self.criteria.reference.as_deref(), PAGE)
            .await
            .map_err(as_store_error)?;
        shares::compute(bytes_of(page.rows.iter().map(|found| &found.logged)), || {
            for found in
                page.rows.iter().filter(|it| !it.logged.is_erased && self.criteria.are_in(&it.logged.event))
            {
                matches
                    .events
                    .entry(found.app.id.clone())
                    .or_default()
                    .insert(found.logged.event.key().to_owned());
            }
        });
        self.stage = match page.go_on_from {
            None => Stage::Logs(self.apps_with_unwritten_events(apps.database).await?),
            position => Stage::Events(position),
        };
        Ok(matches)
    }

    /// Redis has events that the database lacks until it has been copied, and after a gap.
    async fn apps_with_unwritten_events(&self, database: &Database) -> Result<Vec<String>, StoreError> {
        let (history, now) = (&self.archive.history, time::now());
        let gaps = database.gaps(now - time::millis(history.settings.log_age)..=now).await?;
        match &self.app_id {
            _ if gaps.is_empty() && database.state().await?.has_copied_redis => Ok(Vec::new()),
            Some(app_id) => Ok(vec![app_id.clone()]),
            None => Ok(Vec::from_iter(history.store.apps().ids().await?)),
        }
    }

    async fn next_log(&self, app_id: String) -> Result<Matches, ServiceError> {
        let mut matches = Matches::default();
        let Some(app) = self.archive.history.of_app(&app_id).await? else { return Ok(matches) };
        for entry in app.find_all_in_log(|event| !event.is_erased() && self.criteria.are_in(event)).await? {
            matches.events.entry(app_id.clone()).or_default().insert(entry.event.key().to_owned());
        }
        Ok(matches)
    }

    async fn next_letters(&mut self, before: Option<u64>) -> Result<Matches, ServiceError> {
        let is_wanted = |DeadLetter { summary, content }: &DeadLetter| {
            let in_original = |bytes: &[u8]| self.criteria.are_in_message(&String::from_utf8_lossy(bytes));
            self.app_id.as_ref().is_none_or(|app_id| *app_id == summary.app_id)
                && (content.event.as_ref().is_some_and(|event| self.criteria.are_in(event))
                    || content.original.as_ref().is_some_and(|original| in_original(&original.0)))
        };
        let before = match before {
            Some(before) => before,
            None => self.archive.end().await?,
        };
        let ((letters, next), mut matches) =
            (self.archive.search_contents(before, is_wanted).await?, Matches::default());
        for (offset, letter) in letters {
            match letter.event_id.filter(|_| letter.webhook_id.is_some()) {
                Some(event_id) => drop(matches.events.entry(letter.app_id).or_default().insert(event_id)),
                None => matches.refused_letters.push(offset),
            }
        }
        self.stage = next.map_or(Stage::Done, |before| Stage::Letters(Some(before)));
        Ok(matches)
    }
}

/// How many payloads the job would erase, and whether `limit` was enough to find them all.
pub async fn count(
    archive: &Archive,
    long: &LongHistory,
    job: &ErasureJob,
    limit: Duration,
) -> Result<(usize, bool), ServiceError> {
    long.catch_up().await?;
    let (mut finder, started, mut events, mut letters) =
        (Finder::new(archive, job), Instant::now(), BTreeSet::new(), 0);
    while started.elapsed() < limit
        && let Some(matches) = finder.next().await?
    {
        letters += matches.refused_letters.len();
        for (app_id, event_ids) in matches.events {
            events.extend(event_ids.into_iter().map(|id| (app_id.clone(), id)));
        }
    }
    Ok((events.len() + letters, matches!(finder.stage, Stage::Done)))
}

/// After an error the job's lease runs out, and a retrier goes on from where it was last saved.
pub async fn run(archive: &Archive, long: &LongHistory, mut job: ErasureJob) -> Result<(), ServiceError> {
    long.catch_up().await?;
    job.has_begun = true;
    let mut finder = Finder::new(archive, &job);
    while let Some(Matches { events, refused_letters }) = finder.next().await? {
        erase_events(archive, events, &mut job).await?;
        if !refused_letters.is_empty() {
            job.erased += refused_letters.len() as u64;
            archive.resolve(refused_letters).await?;
        }
        if let Stage::Events(position) = finder.stage {
            job.position = position;
        }
        save(&long.database, &job).await?;
    }
    tracing::info!(erasure_id = job.id, erased = job.erased, error = job.error, "erasure finished");
    save(&long.database, &ErasureJob { wanted: None, finished_at: Some(time::now()), ..job }).await
}

async fn save(database: &Database, job: &ErasureJob) -> Result<(), ServiceError> {
    database.save_erasure_job(job).await.map_err(as_store_error)
}

async fn erase_events(
    archive: &Archive,
    events: BTreeMap<String, BTreeSet<String>>,
    job: &mut ErasureJob,
) -> Result<(), ServiceError> {
    let (history, mut noted) = (&archive.history, Vec::new());
    for (app_id, event_ids) in events {
        let (Some(app), event_ids) = (history.of_app(&app_id).await?, Vec::from_iter(event_ids)) else {
            continue;
        };
        let to_note = app.ids_to_remember(&event_ids).await?;
        if to_note.is_empty() || history.note_erasures(&app_id, &to_note).await? != Noted::NoRoom {
            noted.push((app_id, event_ids));
        } else {
            job.error = Some(format!(
                "the app {app_id} has over {MAX_ERASURES} events to erase whose deliveries are pending or have failed, and some were left"
            ));
        }
    }
    if !noted.is_empty() {
        tokio::time::sleep(MAX_CACHE_AGE).await;
    }
    for (app_id, event_ids) in noted {
        if let Some(app) = history.of_app(&app_id).await? {
            app.remove_copies(&archive.publisher, &event_ids).await?;
            job.erased += event_ids.len() as u64;
        }
    }
    Ok(())
}

impl AppHistory {
    /// An app can remember only so many erased ids. Once half of that room is used, an id is remembered only if RabbitMQ may
    /// still have a copy of its event.
    async fn ids_to_remember(&self, event_ids: &[String]) -> Result<Vec<String>, StoreError> {
        if self.view.erasures.len() + event_ids.len() <= MAX_ERASURES / 2 {
            return Ok(event_ids.to_vec());
        }
        let mut unsettled = Vec::new();
        for event_id in event_ids {
            let records = self.deliveries_of_event(event_id, Attempts::Last).await?;
            let expected = self.event_with_id(event_id).await?.and_then(|entry| entry.delivery_count());
            let has_ended = |status| matches!(status, Status::Succeeded | Status::Cancelled);
            if expected.is_none_or(|expected| records.len() < expected)
                || !records.iter().all(|it| has_ended(it.status))
            {
                unsettled.push(event_id.clone());
            }
        }
        Ok(unsettled)
    }
}
