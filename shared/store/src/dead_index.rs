//! The index of dead letters. It holds no payloads.
//!
//! | Key | Holds |
//! |---|---|
//! | `{_dead}:state` | Hash: the last entry applied, the bytes used, an `epoch`, the newest offset omitted of any app (`omitted_of_some`), and up to where those of all apps are (`omitted`) |
//! | `{_dead}:counts`, `{_dead}:omitted` | Sorted sets of apps: by how many dead letters are indexed, and by the newest offset omitted |
//! | `{_dead}:letters` | Hash of each open dead letter's summary, by id |
//! | `{_dead}:all`, `{_dead}:app:<app>` | Sorted sets of ids by offset in the stream |
//! | `{_dead}:segment_began_at` | When the stream was last made to begin a new segment |
//! | `{_dead}:<epoch>:resolved:<n>` | One bit for each of 65,536 offsets |
//! | `{_dead}:<epoch>:purged:<app>` | The offset before which a deleted app's dead letters are void |

use hookladder_model::archive::{Entry, Found, Item, Marker};
use hookladder_model::message::{ARCHIVE_DAYS, Summary};
use hookladder_shared::ids;
use hookladder_shared::time::Millis;
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::{Call, Script, script};
use crate::{Store, decode, encode};

#[derive(Debug)]
pub struct IndexState {
    /// The offset and the message id of the last entry applied.
    pub cursor: Option<(u64, String)>,
    /// Open dead letters up to this offset may be in the stream alone.
    pub omitted_through: Option<u64>,
}

/// A summary as the index holds it. The scripts expect `failed_at` to be its last field.
#[derive(serde::Serialize)]
struct Indexed {
    app_epoch: Millis,
    #[serde(flatten)]
    summary: Summary,
}

fn add_marker(call: &mut Call, marker: &Marker) {
    match marker {
        Marker::Resolved(offsets) => call.arg("resolved").arg(offsets.len()).arg(offsets),
        Marker::Purged(app_id) => call.arg("purged").arg(app_id),
        Marker::End => call.arg("skip"),
    };
}

/// The index of dead letters.
#[derive(Clone, Copy)]
pub struct DeadIndex<'a> {
    store: &'a Store,
}

impl Store {
    pub fn dead_index(&self) -> DeadIndex<'_> {
        DeadIndex { store: self }
    }
}

impl DeadIndex<'_> {
    fn dead_key(self, name: &str) -> String {
        self.store.key("_dead", name)
    }

    fn dead_call(self, script: &'static Script) -> Call {
        let mut call = Call::new(script, self.dead_key(""), "state");
        call.keys(["letters", "all", "counts", "omitted"]);
        call.arg(ids::random::<6>()).arg(ARCHIVE_DAYS);
        call
    }

    pub async fn state(self) -> Result<IndexState, StoreError> {
        let fields = ["cursor", "cursor_id", "omitted", "omitted_of_some"];
        let (cursor, id, of_all, of_some): (Option<u64>, Option<String>, Option<u64>, _) =
            self.store.query(cmd("HMGET").arg(self.dead_key("state")).arg(&fields)).await?;
        Ok(IndexState { cursor: cursor.zip(id), omitted_through: of_all.max(of_some) })
    }

    /// Applies the `entries` that follow the offset `after` in the stream. Returns false if the
    /// index has not come as far as `after`, because Redis lost some or all of it.
    pub async fn apply(self, after: Option<u64>, entries: &[Entry]) -> Result<bool, StoreError> {
        let mut call = self.dead_call(script!("dead_letters/index_dead"));
        call.arg(after.map_or(-1, |offset| offset as i64)).arg(self.store.options.dead_index_budget);
        for entry in entries {
            call.arg(entry.offset).arg(&entry.message_id);
            match &entry.item {
                Item::Letter(letter) if !letter.summary.has_expired(hookladder_shared::time::now()) => {
                    let summary = letter.summary.clone();
                    call.arg("letter")
                        .arg(&letter.summary.id)
                        .arg(&letter.summary.app_id)
                        .arg(encode(&Indexed { app_epoch: letter.content.app_epoch, summary }));
                }
                Item::Marker(marker) => add_marker(&mut call, marker),
                Item::Letter(_) | Item::Unreadable => add_marker(&mut call, &Marker::End),
            }
        }
        self.store.run(&call).await
    }

    /// Applies a marker ahead of its turn in the stream.
    pub async fn apply_marker(self, marker: &Marker) -> Result<(), StoreError> {
        let mut call = self.dead_call(script!("dead_letters/mark_dead"));
        add_marker(&mut call, marker);
        self.store.run(&call).await
    }

    /// Empties the index if its last entry is still `cursor_id`.
    pub async fn reset(self, cursor_id: &str) -> Result<(), StoreError> {
        self.store.run(self.dead_call(script!("dead_letters/mark_dead")).arg("reset").arg(cursor_id)).await
    }

    /// When the stream was last made to begin a new segment; `now` if that is not known.
    pub async fn segment_began_at(self, now: Millis) -> Result<Millis, StoreError> {
        let mut set_if_absent = cmd("SET");
        set_if_absent.arg(self.dead_key("segment_began_at")).arg(now).arg("NX").arg("GET");
        Ok(self.store.query::<Option<Millis>>(&set_if_absent).await?.unwrap_or(now))
    }

    pub async fn note_new_segment(self, now: Millis) -> Result<(), StoreError> {
        self.store.query(cmd("SET").arg(self.dead_key("segment_began_at")).arg(now)).await
    }

    pub async fn offset_of(self, id: &str) -> Result<Option<u64>, StoreError> {
        self.store.query(cmd("ZSCORE").arg(self.dead_key("all")).arg(id)).await
    }

    /// Where in the stream the open dead letters begin, at the earliest.
    pub async fn first_open_offset(self) -> Result<Option<u64>, StoreError> {
        let first: Vec<(String, u64)> =
            self.store.query(cmd("ZRANGE").arg(self.dead_key("all")).arg(0).arg(0).arg("WITHSCORES")).await?;
        // Read second: an entry that was trimmed in between is then counted as omitted.
        let omitted = self.state().await?.omitted_through;
        Ok(omitted.map(|_| 0).or(first.first().map(|(_, offset)| *offset)))
    }

    /// Indexed dead letters from before the offset `before`, newest first, and the offset up to which
    /// the stream has to be read for the rest.
    pub async fn list(
        self,
        app_id: Option<&str>,
        before: u64,
        limit: usize,
    ) -> Result<(Vec<Found<Summary>>, Option<u64>), StoreError> {
        let mut call = self.dead_call(script!("dead_letters/list_dead"));
        call.keys(app_id.map(|app_id| format!("app:{app_id}")));
        call.arg(app_id.unwrap_or_default()).arg(before).arg(limit);
        let (page, omitted): (Vec<(u64, Vec<u8>)>, _) = self.store.run(&call).await?;
        let page = page
            .into_iter()
            .map(|(offset, summary)| Ok((offset, decode::<Summary>(&summary)?.restore_reason())));
        Ok((page.collect::<Result<_, StoreError>>()?, omitted))
    }

    /// Those of `letters` that have not been resolved, nor deleted with their app.
    pub async fn keep_open<T>(
        self,
        letters: Vec<Found<T>>,
        app_id: impl Fn(&T) -> &str,
    ) -> Result<Vec<Found<T>>, StoreError> {
        let mut call = self.dead_call(script!("dead_letters/open_dead"));
        for (offset, letter) in &letters {
            call.arg(offset).arg(app_id(letter));
        }
        let open: Vec<bool> = self.store.run(&call).await?;
        Ok(letters.into_iter().zip(open).filter_map(|(letter, open)| open.then_some(letter)).collect())
    }
}
