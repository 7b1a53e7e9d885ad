//! Writes each event once, however often it was claimed.

use std::collections::HashMap;

use hookladder_model::event_type::Catalogue;
use hookladder_model::references::fold;

use super::Stored;
use crate::DatabaseError;
use crate::connection::{column, params};
use crate::keys::App;
use crate::record::EventRecord;
use crate::write::Batch;

/// The rows that have one id in one app.
type Rows = Vec<Known>;

struct Known {
    row: Stored,
    /// It is still to be inserted.
    is_new: bool,
}

impl Batch<'_> {
    /// Whether `record` is of the event that has this `row`. Redis gives the same sequence to each claim of one event.
    /// If it has lost its data it gives a new one, and then the content and the time have to tell.
    fn is_same_event(&self, row: &Stored, record: &EventRecord) -> bool {
        let (old, new) = (&row.content.event, &record.content.event);
        row.sequences.contains(&(record.sequence as i64))
            || (self.is_within_window(row.position / 1000, record.position / 1000)
                && (old.is_erased() || new.is_erased() || old.fingerprint() == new.fingerprint()))
    }

    async fn known_events(
        &self,
        records: &[(&App, EventRecord)],
    ) -> Result<HashMap<(i32, String), Rows>, DatabaseError> {
        let mut known = HashMap::<_, Rows>::with_capacity(records.len());
        let earliest = records.iter().map(|(_, record)| record.position).min().unwrap_or(0);
        let ids = |are_repeats| {
            let group = records.iter().filter(move |(_, record)| record.is_repeat == are_repeats);
            Vec::from_iter(group.map(|(app, record)| (*app, record.content.event.key())))
        };
        let of_repeats = self.transaction.events_by_id(&ids(true), 0).await?;
        let of_others =
            self.transaction.events_by_id(&ids(false), self.start_of_window(earliest / 1000)).await?;
        for (app, row) in of_repeats.into_iter().chain(of_others) {
            let rows = known.entry((app, row.content.event.key().to_owned())).or_default();
            if rows.iter().all(|other| other.row.position != row.position) {
                rows.push(Known { row, is_new: false });
            }
        }
        Ok(known)
    }

    pub(crate) async fn write_events(
        &mut self,
        records: Vec<(&App, EventRecord)>,
        catalogue: &Catalogue,
    ) -> Result<(), DatabaseError> {
        let mut known = self.known_events(&records).await?;
        let (mut apps, mut later_sequences) = (HashMap::new(), Vec::new());
        for (app, mut record) in records {
            let (rows, sequence) = (
                known.entry((app.number, record.content.event.key().to_owned())).or_default(),
                record.sequence as i64,
            );
            if let Some(Known { row, .. }) = rows.iter_mut().find(|it| self.is_same_event(&it.row, &record)) {
                if !row.sequences.contains(&sequence) {
                    row.sequences.push(sequence);
                    later_sequences.push((app.number, row.position, row.sequences[0], sequence));
                }
                continue;
            }
            let (event, logged_at) = (&mut record.content.event, record.position / 1000);
            let counts = self.usage.of(app, logged_at, event.event_type());
            counts.events += 1;
            counts.bytes += event.data().len() as i64;
            if event.is_erased() || self.was_erased(app, event.key(), logged_at) {
                *event = event.without_payload();
            }
            let id = fold(event.key());
            let others = catalogue.references(event).into_iter().filter(|reference| *reference != id);
            let refs = [id.clone()]
                .into_iter()
                .chain(others)
                .map(|reference| self.shared_key.hash(&reference))
                .collect();
            let row = Stored {
                position: record.position,
                sequences: vec![sequence],
                refs,
                content: record.content,
            };
            rows.push(Known { row, is_new: true });
            apps.insert(app.number, app);
        }
        let new = known.iter().flat_map(|((number, _), rows)| {
            rows.iter().filter(|it| it.is_new).map(|it| (apps[number], &it.row))
        });
        self.insert_events(new.collect()).await?;
        for (app, position, first, later) in later_sequences {
            self.transaction.query(sql!("add_sequence"), params![app, position, first, later]).await?;
        }
        Ok(())
    }

    async fn insert_events(&self, mut rows: Vec<(&App, &Stored)>) -> Result<(), DatabaseError> {
        if rows.is_empty() {
            return Ok(());
        }
        // An index takes rows fastest in its own order.
        rows.sort_unstable_by_key(|(_, row)| row.position);
        let as_array = |hashes: &[i64]| format!("{{{}}}", column(hashes, ToString::to_string).join(","));
        let (positions, sequences) =
            (column(&rows, |(_, row)| row.position), column(&rows, |(_, row)| row.sequences[0]));
        let id_hashes = column(&rows, |(app, row)| app.key.hash(row.content.event.key()));
        let (apps, types) =
            (column(&rows, |(app, _)| app.number), column(&rows, |(_, row)| row.content.event.event_type()));
        let refs = column(&rows, |(_, row)| as_array(&row.refs));
        let (sealed, sizes): (Vec<_>, Vec<_>) =
            rows.iter().map(|(app, row)| app.key.seal_and_measure(&row.content)).unzip();
        self.transaction
            .query(
                sql!("insert_events"),
                params![positions, sequences, id_hashes, apps, types, refs, sizes, sealed],
            )
            .await
            .map(drop)
    }
}
