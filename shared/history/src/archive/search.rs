//! Finds open dead letters: in the index, and in the stream for those that the index omits.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use hookladder_amqp::timed;
use hookladder_apps::ServiceError;
use hookladder_model::archive::{Found, Item, Selector};
use hookladder_model::message::{DeadLetter, Summary};
use hookladder_shared::time;
use tokio::time::timeout;

use super::Archive;

/// Entries read from the stream at a time, going backwards.
const WINDOW: u64 = 1000;

/// After this long, a list answers with what it has and a cursor.
const LIST_TIME: Duration = Duration::from_secs(3);

/// How far to look for one dead letter that the index omits.
#[derive(Clone, Copy)]
pub struct Effort {
    /// Of the entries that the index omits, how many of the newest to read.
    entries: u64,
    time: Duration,
}

impl Effort {
    pub const FOR_AN_APP: Self = Self { entries: 10_000, time: LIST_TIME };
    pub const FOR_THE_ADMIN: Self = Self { entries: u64::MAX, time: time::MINUTE };
}

/// A dead letter that has been neither replayed nor deleted.
pub struct OpenLetter {
    pub offset: u64,
    pub letter: DeadLetter,
    /// It then has no event.
    pub is_erased: bool,
}

pub enum Lookup {
    Found(Box<OpenLetter>),
    Absent,
    /// It is not in the index, nor in the part of the stream that was read.
    GaveUp,
}

impl Lookup {
    pub fn found(self) -> Option<Box<OpenLetter>> {
        if let Self::Found(found) = self { Some(found) } else { None }
    }
}

impl Archive {
    /// The open dead letters in `range` that `pick` wants, and whether the stream has lost the
    /// range's start. Its end must exist.
    async fn scan<T>(
        &self,
        range: RangeInclusive<u64>,
        pick: impl Fn(DeadLetter) -> Option<T>,
    ) -> Result<(Vec<Found<T>>, bool), ServiceError> {
        let mut reader = self.reader_of_range(&range).await?;
        let (mut picked, mut expired) = (Vec::new(), None);
        loop {
            let entry = timed(reader.next()).await?;
            expired.get_or_insert(entry.offset > *range.start());
            if let (true, Item::Letter(letter)) = (range.contains(&entry.offset), entry.item) {
                let app_id = letter.summary.app_id.clone();
                picked.extend(pick(*letter).map(|value| (entry.offset, (app_id, value))));
            }
            if entry.offset >= *range.end() {
                break;
            }
        }
        let open = self.history.store.dead_index().keep_open(picked, |(app_id, _)| app_id).await?;
        Ok((open.into_iter().map(|(offset, (_, value))| (offset, value)).collect(), expired == Some(true)))
    }

    /// The open dead letters that `is_wanted`, among some entries from before the offset `before`, and where to go on from.
    /// It sees them as the stream holds them.
    pub(crate) async fn search_contents(
        &self,
        before: u64,
        is_wanted: impl Fn(&DeadLetter) -> bool,
    ) -> Result<(Vec<Found<Summary>>, Option<u64>), ServiceError> {
        let Some(last) = before.checked_sub(1) else { return Ok((Vec::new(), None)) };
        let first = before.saturating_sub(WINDOW);
        let (found, expired) =
            self.scan(first..=last, |letter| is_wanted(&letter).then_some(letter.summary)).await?;
        let mut unerased = Vec::new();
        for (offset, letter) in found {
            if !self.is_erased(&letter).await? {
                unerased.push((offset, letter));
            }
        }
        Ok((unerased, Some(first).filter(|first| *first > 0 && !expired)))
    }

    /// The open dead letter `id`, with its payload, if `selector` selects it.
    pub async fn find(&self, id: &str, selector: &Selector, effort: Effort) -> Result<Lookup, ServiceError> {
        let store = &self.history.store;
        let wanted = |letter: DeadLetter| {
            (letter.summary.id == id && selector.selects(&letter.summary)).then_some(letter)
        };
        if let Some(offset) = store.dead_index().offset_of(id).await? {
            return self.found_or(self.scan(offset..=offset, wanted).await?.0.pop(), Lookup::Absent).await;
        }
        let Some(last) = store.dead_index().state().await?.omitted_through else { return Ok(Lookup::Absent) };
        if let Some(offset) = self.listed_offsets.get(id).filter(|offset| *offset <= last)
            && let Some(found) = self.scan(offset..=offset, wanted).await?.0.pop()
        {
            return self.found_or(Some(found), Lookup::Absent).await;
        }
        let first = last.saturating_sub(effort.entries - 1);
        let search = async {
            let _turn = self.scans.acquire(selector.searcher(), 1).await;
            self.scan(first..=last, wanted).await
        };
        let Ok(searched) = timeout(effort.time, search).await else { return Ok(Lookup::GaveUp) };
        let (mut found, reached_oldest) = searched?;
        let otherwise = if first == 0 || reached_oldest { Lookup::Absent } else { Lookup::GaveUp };
        self.found_or(found.pop(), otherwise).await
    }

    async fn found_or(
        &self,
        found: Option<Found<DeadLetter>>,
        otherwise: Lookup,
    ) -> Result<Lookup, ServiceError> {
        let Some((offset, mut letter)) = found else { return Ok(otherwise) };
        let is_erased = self.conceal(&mut letter).await?;
        Ok(Lookup::Found(Box::new(OpenLetter { offset, letter, is_erased })))
    }

    /// Up to `limit` open dead letters from before the offset `before`, newest first, and where to
    /// go on from.
    pub async fn list(
        &self,
        selector: &Selector,
        before: Option<u64>,
        limit: usize,
    ) -> Result<(Vec<Summary>, Option<u64>), ServiceError> {
        let (store, started) = (&self.history.store, Instant::now());
        let (mut found, mut next) = (Vec::new(), Some(before.unwrap_or(u64::MAX)));
        let mut chunk = limit + 1;
        while let Some(before) = next.filter(|_| found.len() <= limit && started.elapsed() < LIST_TIME) {
            let (indexed, omitted_through) =
                store.dead_index().list(selector.app.as_deref(), before, chunk).await?;
            if let Some((oldest, _)) = indexed.last() {
                (next, chunk) = (Some(*oldest), 500);
                found.extend(indexed.into_iter().filter(|(_, letter)| selector.selects(letter)));
            } else if let Some((omitted, last)) = omitted_through.zip(before.checked_sub(1)) {
                let turn = self.scans.acquire(selector.searcher(), 1);
                let Ok(_turn) = timeout(LIST_TIME, turn).await else { break };
                let last = last.min(omitted);
                let first = last.saturating_sub(WINDOW - 1);
                let wanted =
                    |letter: DeadLetter| Some(letter.summary).filter(|letter| selector.selects(letter));
                let (older, expired) = self.scan(first..=last, wanted).await?;
                for (offset, letter) in older.iter().rev().take(limit) {
                    self.listed_offsets.insert(letter.id.clone(), *offset);
                }
                found.extend(older.into_iter().rev());
                next = Some(first).filter(|first| *first > 0 && !expired);
            } else {
                next = None;
            }
        }
        if found.len() > limit {
            found.truncate(limit);
            next = found.last().map(|(offset, _)| *offset);
        }
        Ok((found.into_iter().map(|(_, letter)| letter).collect(), next))
    }
}
