//! Searches an app's events. A store only hands over small pages, and the matching happens here, so no search keeps it
//! busy for more than a moment at a time.

use hookladder_database::{Database, Selection};
use hookladder_model::references::fold;
use hookladder_runtime::shares;
use hookladder_shared::time::Millis;
use hookladder_store::StoreError;
use hookladder_store::log::{Direction, LogPage, Logged, PageSize};

use crate::{AppHistory, Criteria};

/// Together, these cover a whole log of the default size.
pub(crate) const PAGE: PageSize = PageSize { entries: 250, bytes: 256 << 10 };
pub(crate) const PAGES_PER_SEARCH: usize = 64;

/// How much to read for a search's page of this number, from 0. The first often has all that is wanted.
pub(crate) fn page_size(number: usize, criteria: &Criteria, most: PageSize) -> PageSize {
    if number == 0 && criteria.text.is_none() && most.entries < PAGE.entries { most } else { PAGE }
}

pub(crate) fn bytes_of<'a>(entries: impl IntoIterator<Item = &'a Logged>) -> usize {
    entries.into_iter().map(|entry| entry.event.data().len()).sum()
}

pub struct Findings {
    pub entries: Vec<Logged>,
    /// How much more may be found.
    room: PageSize,
    /// The last sequence that was looked at, unless there is nothing beyond it to look at.
    pub go_on_from: Option<u64>,
    /// When that event was logged.
    pub last_looked_at: Option<Millis>,
    pub newest_sequence: u64,
    pub log_begins_at: Option<Millis>,
}

impl Findings {
    pub fn new(room: PageSize) -> Self {
        Self {
            entries: Vec::new(),
            room,
            go_on_from: None,
            last_looked_at: None,
            newest_sequence: 0,
            log_begins_at: None,
        }
    }

    fn is_full(&self) -> bool {
        self.room.entries == 0 || self.room.bytes == 0
    }

    /// Keeps the entries that `pick` wants, for as long as there is room. The page was read in `direction`.
    pub fn look_through(&mut self, page: LogPage, direction: Direction, pick: impl Fn(&mut Logged) -> bool) {
        let final_sequence = if let Direction::After(_) = direction { page.newest } else { page.oldest };
        (self.newest_sequence, self.log_begins_at) = (page.newest, page.oldest_at);
        let has_more = page.entries.last().is_some_and(|last| last.sequence != final_sequence);
        self.look_at(page.entries, has_more, pick);
    }

    /// `has_more` says whether anything lies beyond the `entries`.
    fn look_at(&mut self, entries: Vec<Logged>, has_more: bool, pick: impl Fn(&mut Logged) -> bool) {
        let count = entries.len();
        self.go_on_from = None;
        for (number, mut entry) in (1..).zip(entries) {
            self.go_on_from = Some(entry.sequence).filter(|_| has_more || number < count);
            self.last_looked_at = Some(entry.logged_at);
            if pick(&mut entry) {
                self.room.entries -= 1;
                self.room.bytes = self.room.bytes.saturating_sub(entry.event.data().len());
                self.entries.push(entry);
            }
            if self.is_full() {
                break;
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct Search<'a> {
    /// It goes back from just before the event with this sequence, or else from the newest.
    pub before: Option<u64>,
    pub criteria: &'a Criteria,
    pub most: PageSize,
}

impl AppHistory {
    /// Looks back for the events that meet the criteria and are wanted, until the search ends or it has read as much as
    /// one search may. `count_page` is told the bytes of each page that is read.
    pub async fn search(
        &self,
        search: Search<'_>,
        is_wanted: impl Fn(&Logged) -> bool,
        count_page: impl Fn(usize),
    ) -> Result<Findings, StoreError> {
        let pick = |entry: &mut Logged| {
            self.conceal_entry(entry);
            is_wanted(entry) && search.criteria.are_met_by(entry)
        };
        match self.database() {
            Some(database) => self.search_database(database, search, pick, count_page).await,
            None => self.search_log(search, pick, count_page).await,
        }
    }

    /// Finds the newest event that is wanted, of those whose id or alias is `name`.
    pub async fn search_by_name(
        &self,
        name: &str,
        is_wanted: impl Fn(&Logged) -> bool,
        count_page: impl Fn(usize),
    ) -> Result<Findings, StoreError> {
        let criteria = Criteria { reference: Some(fold(name.trim())), ..Criteria::default() };
        self.search(
            Search { before: None, criteria: &criteria, most: PageSize::of_entries(1) },
            is_wanted,
            count_page,
        )
        .await
    }

    /// `pick` gets the entries as Redis holds them, and has to apply the criteria.
    pub(crate) async fn search_log(
        &self,
        Search { before, criteria, most }: Search<'_>,
        pick: impl Fn(&mut Logged) -> bool,
        count_page: impl Fn(usize),
    ) -> Result<Findings, StoreError> {
        let (mut findings, mut before) = (Findings::new(most), before.unwrap_or(u64::MAX));
        for number in 0..PAGES_PER_SEARCH {
            let direction = Direction::Before(before);
            let page =
                self.store().log().read(self.app_id(), direction, page_size(number, criteria, most)).await?;
            let bytes = bytes_of(&page.entries);
            count_page(bytes);
            shares::compute(bytes, || findings.look_through(page, direction, &pick));
            if findings.last_looked_at < criteria.since {
                findings.go_on_from = None;
            }
            match findings.go_on_from {
                Some(sequence) if !findings.is_full() => before = sequence,
                _ => break,
            }
        }
        Ok(findings)
    }

    async fn search_database(
        &self,
        database: &Database,
        Search { before, criteria, most }: Search<'_>,
        pick: impl Fn(&mut Logged) -> bool,
        count_page: impl Fn(usize),
    ) -> Result<Findings, StoreError> {
        let (mut findings, name) = (Findings::new(most), self.name());
        findings.newest_sequence = self.history.newest_sequence(self.app_id()).await?;
        findings.log_begins_at =
            database.first_event(&name, self.view.app.kept_since()).await?.map(|(_, at)| at);
        let cursor = match before {
            Some(sequence) => {
                database.position_of_event(&name, sequence).await?.map(|position| (position, sequence))
            }
            None => None,
        };
        // Two nodes can give their events the same position, so the cursor's own is read again.
        let mut selection = criteria
            .narrow(Selection { before: cursor.map(|(position, _)| position + 1), ..self.selection() });
        let most = PageSize { entries: most.entries.saturating_add(cursor.is_some().into()), ..most };
        for number in 0..PAGES_PER_SEARCH {
            let page = database
                .events(&selection, criteria.reference.as_deref(), page_size(number, criteria, most))
                .await?;
            let unseen = page
                .rows
                .into_iter()
                .filter(|it| cursor.is_none_or(|cursor| (it.position, it.logged.sequence) < cursor));
            let entries = Vec::from_iter(unseen.map(|found| found.logged));
            selection.before = page.go_on_from;
            if entries.is_empty() && page.go_on_from.is_some() {
                continue;
            }
            let bytes = bytes_of(&entries);
            count_page(bytes);
            shares::compute(bytes, || findings.look_at(entries, page.go_on_from.is_some(), &pick));
            if findings.go_on_from.is_none() {
                // The indexes have answered for the rest.
                findings.last_looked_at =
                    findings.log_begins_at.map(|begin| begin.max(criteria.since.unwrap_or(0)));
            }
            if findings.go_on_from.is_none() || findings.is_full() {
                break;
            }
        }
        Ok(findings)
    }
}
