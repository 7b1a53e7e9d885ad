//! Searches an app's event log. Redis only hands over small pages, and the matching happens here, so no search keeps
//! it busy for more than a moment at a time.

use caseless::Caseless;
use hookladder_runtime::shares;
use hookladder_shared::Event;
use hookladder_shared::event::{json, pattern};
use hookladder_shared::time::{self, Millis};
use hookladder_store::StoreError;
use hookladder_store::log::{Direction, LogPage, Logged, PageSize};
use unicode_normalization::UnicodeNormalization;

use crate::AppHistory;

/// Together, these cover a whole log of the default size.
const PAGE: PageSize = PageSize { entries: 250, bytes: 256 << 10 };
const PAGES_PER_SEARCH: usize = 64;

const PUNCTUATION: [char; 6] = ['{', '}', '[', ']', ':', ','];

pub struct Criteria {
    pub type_pattern: Option<String>,
    pub since: Option<Millis>,
    pub until: Option<Millis>,
    /// In the form that [`fold`] gives.
    pub text: Option<String>,
}

impl Criteria {
    pub fn are_none(&self) -> bool {
        matches!(self, Self { type_pattern: None, since: None, until: None, text: None })
    }

    pub fn are_met_by(&self, Logged { logged_at, event, .. }: &Logged) -> bool {
        self.since.is_none_or(|since| *logged_at >= since)
            && self.until.is_none_or(|until| time::seconds(*logged_at) <= time::seconds(until))
            && self.type_pattern.as_ref().is_none_or(|wanted| pattern::matches(wanted, event.event_type()))
            && self.text.as_ref().is_none_or(|text| mentions(event, text))
    }
}

/// The form in which texts are compared. It is the same whatever their case, and however their accents are encoded.
pub fn fold(text: &str) -> String {
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.nfd().default_case_fold().nfc().collect() }
}

/// Removes the white space around JSON's punctuation. It needs no valid JSON, as a search is for a piece of one.
fn without_spacing(text: &str) -> String {
    let pieces = text.split_inclusive(PUNCTUATION).flat_map(|piece| {
        let before = piece.strip_suffix(PUNCTUATION).unwrap_or(piece);
        [before.trim_ascii(), &piece[before.len()..]]
    });
    pieces.collect()
}

/// Many publishers write `é` as `\u00e9`, or `/` as `\/`.
fn without_escapes(data: &str) -> String {
    let unescape = |token: &str| {
        if token.starts_with('"') { format!("\"{}\"", json::unquote(token)) } else { token.into() }
    };
    json::tokens(data).map(unescape).collect()
}

/// `text` is folded.
fn mentions(event: &Event, text: &str) -> bool {
    let (data, attributes) = (event.data(), event.parts().1.values().map(String::as_str));
    let mut labels =
        [event.key()].into_iter().chain(event.alias()).chain(event.ordering_key()).chain(attributes);
    let tight_text = without_spacing(text);
    let is_in = |json: &str| match fold(json) {
        folded if text.contains(PUNCTUATION) => without_spacing(&folded).contains(&tight_text),
        folded => folded.contains(text),
    };
    labels.any(|label| fold(label).contains(text))
        || is_in(data)
        || (data.contains('\\') && is_in(&without_escapes(data)))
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
        (self.newest_sequence, self.log_begins_at, self.go_on_from) = (page.newest, page.oldest_at, None);
        for mut entry in page.entries {
            self.go_on_from = Some(entry.sequence).filter(|sequence| *sequence != final_sequence);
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

/// Where a search of the log begins, and where it ends at the latest.
#[derive(Clone, Copy)]
pub struct Search {
    /// It goes back from just before this sequence.
    pub before: u64,
    /// It ends at events that were logged before this.
    pub since: Option<Millis>,
    pub most: PageSize,
}

impl Search {
    pub const FOR_THE_NEWEST: Self = Self { before: u64::MAX, since: None, most: PageSize::of_entries(1) };
}

impl AppHistory {
    /// Looks back through the log, until the search ends or it has read as much as one search may. `count_page` is told
    /// the bytes of each page that is read.
    pub async fn search(
        &self,
        search: Search,
        is_wanted: impl Fn(&Logged) -> bool,
        count_page: impl Fn(usize),
    ) -> Result<Findings, StoreError> {
        let pick = |entry: &mut Logged| {
            self.conceal_entry(entry);
            is_wanted(entry)
        };
        self.search_stored(search, pick, count_page).await
    }

    /// The same among the entries as the log holds them.
    pub(crate) async fn search_stored(
        &self,
        Search { mut before, since, most }: Search,
        pick: impl Fn(&mut Logged) -> bool,
        count_page: impl Fn(usize),
    ) -> Result<Findings, StoreError> {
        let mut findings = Findings::new(most);
        for _ in 0..PAGES_PER_SEARCH {
            let direction = Direction::Before(before);
            let page = self.store().log().read(self.app_id(), direction, PAGE).await?;
            let bytes = page.entries.iter().map(|entry| entry.event.data().len()).sum();
            count_page(bytes);
            shares::compute(bytes, || findings.look_through(page, direction, &pick));
            if findings.last_looked_at < since {
                findings.go_on_from = None;
            }
            match findings.go_on_from {
                Some(sequence) if !findings.is_full() => before = sequence,
                _ => break,
            }
        }
        Ok(findings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_found_whatever_its_case_and_however_it_was_escaped() {
        let event =
            Event::from_json("a", r#"{"order": 10442, "to": ["Ren\u00e9e \"R\""], "url": "a\/b"}"#).unwrap();
        let event = event.with_id("Evt-1").with_attribute("region", "EU-West").with_ordering_key("cus_9");
        for text in ["10442", "renée", "\"r\"", "a/b", "evt-1", "eu-west", "cus_9"] {
            assert!(mentions(&event, text), "{text}");
        }
        assert!(!mentions(&event, "10443"));
    }
}
