//! The journal's stored format. A page is one line of JSON, `{"v":1,"sealed":"…"}`. What it seals is a
//! gzipped list of [`Part`]s.

use std::collections::BTreeMap;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use hookladder_shared::event::json;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Entry;
use crate::compression;
use crate::keyring::{KeyError, Keyring};

/// A page is full once its records are this large, before compression.
const PAGE_BYTES: usize = 512 << 10;
/// Far above what a page that we wrote inflates to.
const MAX_INFLATED_BYTES: usize = 256 << 20;
/// Pages are sealed for this in place of an app's id. No app can have it.
const SEALED_FOR: &str = "_journal";

#[derive(Clone, Debug, thiserror::Error)]
pub enum PageError {
    #[error("a page of the journal does not open: {0}")]
    Key(KeyError),
    #[error("a page of the journal has format {0}, which needs a newer Hookladder")]
    NewerFormat(u64),
    #[error("the journal's queue holds a message that is no page of it")]
    Damaged,
}

#[derive(Serialize, Deserialize)]
struct Page {
    v: u64,
    #[serde(default)]
    sealed: String,
}

/// An [`Entry`], or a piece of one that is too large for a page.
#[derive(Serialize, Deserialize)]
pub struct Part {
    pub app_id: String,
    revision: u64,
    base: Option<u64>,
    /// Counted from 0.
    part: usize,
    parts: usize,
    records: BTreeMap<String, Option<String>>,
}

fn size_of_record(name: &str, value: Option<&String>) -> usize {
    name.len() + value.map_or(0, String::len)
}

fn split(Entry { app_id, revision, base, records }: Entry) -> impl Iterator<Item = Part> {
    let (mut pieces, mut piece, mut bytes) = (Vec::new(), BTreeMap::new(), 0);
    for (name, value) in records {
        if bytes >= PAGE_BYTES {
            pieces.push(std::mem::take(&mut piece));
            bytes = 0;
        }
        bytes += size_of_record(&name, value.as_ref());
        piece.insert(name, value);
    }
    pieces.push(piece);
    let parts = pieces.len();
    let into_part =
        move |(part, records)| Part { app_id: app_id.clone(), revision, base, part, parts, records };
    pieces.into_iter().enumerate().map(into_part)
}

/// The entries that one app's parts make, oldest first. An entry that lacks a part is left out.
pub fn join(mut parts: Vec<Part>) -> Vec<Entry> {
    let entry_of = |part: &Part| (part.revision, part.base, part.parts);
    parts.sort_by_key(|part| (entry_of(part), part.part));
    parts.dedup_by_key(|part| (entry_of(part), part.part));
    let mut entries = Vec::new();
    for group in parts.chunk_by_mut(|a, b| entry_of(a) == entry_of(b)) {
        if group.len() == group[0].parts {
            let records = group.iter_mut().flat_map(|part| std::mem::take(&mut part.records)).collect();
            let Part { app_id, revision, base, .. } = &group[0];
            entries.push(Entry { app_id: app_id.clone(), revision: *revision, base: *base, records });
        }
    }
    entries
}

/// The page's parts, or as much of each as `T` has fields for.
pub fn read<T: DeserializeOwned>(keyring: &Keyring, page: &[u8]) -> Result<Vec<T>, PageError> {
    let page: Page = serde_json::from_slice(page).map_err(|_| PageError::Damaged)?;
    if page.v > 1 {
        return Err(PageError::NewerFormat(page.v));
    }
    let compressed = keyring.open_bytes(SEALED_FOR, &page.sealed).map_err(|error| match error {
        KeyError::UnknownKey(_) => PageError::Key(error),
        KeyError::Damaged => PageError::Damaged,
    })?;
    let parts = compression::inflate(compressed.bytes(), MAX_INFLATED_BYTES).ok().flatten();
    parts.and_then(|parts| serde_json::from_slice(&parts).ok()).ok_or(PageError::Damaged)
}

/// Turns entries into pages, sealed with the newest key.
pub struct PageWriter<'a> {
    keyring: &'a Keyring,
    pages: Vec<Vec<u8>>,
    /// For the next page.
    parts: Vec<Part>,
    bytes: usize,
}

impl<'a> PageWriter<'a> {
    pub fn new(keyring: &'a Keyring) -> Self {
        Self { keyring, pages: Vec::new(), parts: Vec::new(), bytes: 0 }
    }

    pub fn add(&mut self, entry: Entry) {
        for part in split(entry) {
            if self.bytes >= PAGE_BYTES {
                self.end_page();
            }
            let sizes = part.records.iter().map(|(name, value)| size_of_record(name, value.as_ref()));
            self.bytes += part.app_id.len() + sizes.sum::<usize>();
            self.parts.push(part);
        }
    }

    /// There is always at least one page.
    pub fn finish(mut self) -> Vec<Vec<u8>> {
        self.end_page();
        self.pages
    }

    fn end_page(&mut self) {
        let parts = json::to_vec(&std::mem::take(&mut self.parts), std::mem::take(&mut self.bytes));
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        // Writing to memory cannot fail.
        let compressed = encoder.write_all(&parts).and_then(|()| encoder.finish()).unwrap_or_default();
        let page = Page { v: 1, sealed: self.keyring.seal_bytes(SEALED_FOR, &compressed) };
        self.pages.push(json::to_vec(&page, compressed.len() * 4 / 3 + 128));
    }
}
