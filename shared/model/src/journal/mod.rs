//! What the journal says: each app's records, as a series of entries.
//!
//! A record is a named piece of text that is stored in Redis just as it is here:
//!
//! | Name | Holds |
//! |---|---|
//! | `app`, `wh:<id>`, `token:<id>` | The app, a webhook or a token, as JSON |
//! | `gone`, `gone_webhooks` | When an app of this id was last deleted, and which webhooks were |
//! | `erased` | The events whose payloads were erased |
//! | `type:<name>` | An event type. These belong to the reserved id [`CATALOGUE`], whose `token:` records are the keys |
//!
//! Entries may be written twice and in any order. Their revisions put them back in order.

mod page;

use std::collections::{BTreeMap, HashMap};

use page::Part;
pub use page::{PageError, PageWriter};
use serde::Deserialize;

use crate::keyring::Keyring;

/// The id under which the records that belong to no app are journalled.
pub const CATALOGUE: &str = "_all";

const PAGE_BYTES_PER_BATCH: usize = 512 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub app_id: String,
    /// Rises with each of the app's entries.
    pub revision: u64,
    /// `None` if the entry has all of the app's records. Otherwise it has those that changed since this revision.
    pub base: Option<u64>,
    /// By name. `None` deletes a record.
    pub records: BTreeMap<String, Option<String>>,
}

/// The pages of a journal. They stay compressed and sealed, so that a large journal takes little memory.
pub struct Contents<'a> {
    keyring: &'a Keyring,
    pages: Vec<Vec<u8>>,
    by_app: HashMap<String, Tally>,
}

/// What all the pages together have of one app.
#[derive(Default)]
struct Tally {
    parts: usize,
    newest_revision: u64,
}

impl<'a> Contents<'a> {
    pub fn new(keyring: &'a Keyring) -> Self {
        Self { keyring, pages: Vec::new(), by_app: HashMap::new() }
    }

    /// A page that cannot be read is left out.
    pub fn add(&mut self, page: Vec<u8>) -> Result<(), PageError> {
        #[derive(Deserialize)]
        struct Owner {
            app_id: String,
            revision: u64,
        }
        for Owner { app_id, revision } in page::read(self.keyring, &page)? {
            let tally = self.by_app.entry(app_id).or_default();
            tally.parts += 1;
            tally.newest_revision = tally.newest_revision.max(revision);
        }
        self.pages.push(page);
        Ok(())
    }

    /// The size of the pages as they are stored.
    pub fn bytes(&self) -> usize {
        self.pages.iter().map(Vec::len).sum()
    }

    /// For one of [`Self::apps`]: whether a later entry was left out, as it lacks a part or its base.
    pub fn has_left_out_some_of(&self, app: &Entry) -> bool {
        self.by_app.get(&app.app_id).is_some_and(|tally| tally.newest_revision > app.revision)
    }

    /// One entry for each app, with all of its records as they are in the end. They come a few hundred at a time.
    pub fn apps(&self) -> impl Iterator<Item = Result<Vec<Entry>, PageError>> + Send {
        let (mut unfinished, mut pages) = (HashMap::new(), self.pages.iter().peekable());
        std::iter::from_fn(move || {
            pages.peek()?;
            let (mut finished, mut bytes) = (Vec::new(), 0);
            while let Some(page) = pages.next_if(|_| bytes < PAGE_BYTES_PER_BATCH) {
                bytes += page.len();
                match self.apps_ending_in(page, &mut unfinished) {
                    Ok(apps) => finished.extend(apps),
                    Err(error) => return Some(Err(error)),
                }
            }
            Some(Ok(finished))
        })
    }

    /// The apps whose last part is in `page`. `unfinished` keeps the parts of the others.
    fn apps_ending_in(
        &self,
        page: &[u8],
        unfinished: &mut HashMap<String, Vec<Part>>,
    ) -> Result<Vec<Entry>, PageError> {
        let mut finished = Vec::new();
        for part in page::read::<Part>(self.keyring, page)? {
            let app_id = part.app_id.clone();
            let mut parts = unfinished.remove(&app_id).unwrap_or_default();
            parts.push(part);
            if self.by_app.get(&app_id).is_some_and(|tally| tally.parts == parts.len()) {
                finished.extend(add_up(page::join(parts)));
            } else {
                unfinished.insert(app_id, parts);
            }
        }
        Ok(finished)
    }
}

/// Applies one app's entries, oldest first. An entry whose base is missing is left out: the broker has lost
/// something, and the result must not claim a revision whose records it lacks.
fn add_up(entries: Vec<Entry>) -> Option<Entry> {
    let mut sum: Option<Entry> = None;
    for entry in entries {
        match (entry.base, &mut sum) {
            (None, _) => sum = Some(entry),
            (Some(base), Some(sum)) if base <= sum.revision => {
                sum.revision = entry.revision;
                sum.records.extend(entry.records);
            }
            (Some(_), _) => {}
        }
    }
    let mut sum = sum?;
    sum.records.retain(|_, value| value.is_some());
    Some(sum)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyring() -> Keyring {
        Keyring::generate_key().parse().unwrap()
    }

    /// An empty value deletes.
    fn entry(revision: u64, base: Option<u64>, records: &[(&str, &str)]) -> Entry {
        let value = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        let records = records.iter().map(|(name, text)| (name.to_string(), value(text))).collect();
        Entry { app_id: "acme".into(), revision, base, records }
    }

    fn pages_of(keyring: &Keyring, entry: &Entry) -> Vec<Vec<u8>> {
        let mut writer = PageWriter::new(keyring);
        writer.add(entry.clone());
        writer.finish()
    }

    fn read(keyring: &Keyring, pages: impl IntoIterator<Item = Vec<u8>>) -> Vec<Entry> {
        let mut contents = Contents::new(keyring);
        pages.into_iter().for_each(|page| contents.add(page).unwrap());
        contents.apps().flat_map(Result::unwrap).collect()
    }

    fn sum_of(entries: &[&Entry]) -> Vec<Entry> {
        let keyring = keyring();
        read(&keyring, entries.iter().flat_map(|entry| pages_of(&keyring, entry)))
    }

    #[test]
    fn entries_add_up_whatever_their_order_and_however_often_they_come() {
        let first = entry(1, None, &[("app", "a"), ("token:t", "t")]);
        let second = entry(2, Some(1), &[("app", "b"), ("wh:w", "w")]);
        let third = entry(3, Some(2), &[("token:t", "")]);
        let expected = entry(3, None, &[("app", "b"), ("wh:w", "w")]);
        assert_eq!(sum_of(&[&third, &first, &second, &first]), std::slice::from_ref(&expected));
        assert_eq!(sum_of(&[&second, &expected, &first, &third]), [expected]);
    }

    #[test]
    fn a_change_whose_base_is_missing_is_left_out() {
        let (first, third) = (entry(1, None, &[("app", "a")]), entry(3, Some(2), &[("app", "c")]));
        assert_eq!(sum_of(&[&third]), []);
        assert_eq!(sum_of(&[&first, &third]), [first]);
    }

    #[test]
    fn a_large_entry_counts_only_with_all_of_its_pages() {
        let (keyring, text) = (keyring(), "x".repeat(700_000));
        let small = entry(1, None, &[("app", "a")]);
        let large = entry(2, None, &[("wh:a", &text), ("wh:b", &text), ("wh:c", &text)]);
        let pages = [pages_of(&keyring, &small), pages_of(&keyring, &large)].concat();
        assert!(pages.len() > 2);
        assert_eq!(read(&keyring, pages[..pages.len() - 1].to_vec()), [small]);
        assert_eq!(read(&keyring, pages), [large]);
    }

    #[test]
    fn a_page_says_why_it_cannot_be_read() {
        let page = pages_of(&keyring(), &entry(1, None, &[("app", "a")])).remove(0);
        let other = keyring();
        let mut contents = Contents::new(&other);
        assert!(matches!(contents.add(page), Err(PageError::Key(_))));
        assert!(matches!(contents.add(br#"{"v":2}"#.into()), Err(PageError::NewerFormat(2))));
        assert!(matches!(contents.add(b"hello".into()), Err(PageError::Damaged)));
        assert_eq!(contents.apps().count(), 0);
    }
}
