//! Reads events.

mod write;

use hookladder_shared::time::Millis;
use hookladder_store::log::{Logged, PageSize};
use tokio_postgres::Row;

use crate::connection::{Transaction, column, params};
use crate::keys::App;
use crate::record::{AppIdentity, EventContent};
use crate::{Database, DatabaseError, Page, Selection, position_of};

pub struct FoundEvent {
    pub app: AppIdentity,
    pub position: i64,
    pub logged: Logged,
}

/// A row that was looked up by its event's id.
pub(crate) struct Stored {
    pub position: i64,
    /// The first, and then any that it got after Redis had lost its data.
    pub sequences: Vec<i64>,
    pub refs: Vec<i64>,
    pub content: EventContent,
}

impl Stored {
    fn read(row: &Row, app: &App) -> Result<Self, DatabaseError> {
        let later: Option<Vec<i64>> = row.try_get("later_sequences")?;
        Ok(Self {
            position: row.try_get("position")?,
            sequences: [vec![row.try_get("sequence")?], later.unwrap_or_default()].concat(),
            refs: row.try_get("refs")?,
            content: app.key.open(row.try_get("sealed")?)?,
        })
    }
}

impl Transaction<'_> {
    /// The rows from the position `since` on that have these ids, each with its app's number.
    pub(crate) async fn events_by_id(
        &self,
        wanted: &[(&App, &str)],
        since: i64,
    ) -> Result<Vec<(i32, Stored)>, DatabaseError> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let mut hashes = column(wanted, |(app, id)| app.key.hash(id));
        hashes.sort_unstable();
        hashes.dedup();
        let mut found = Vec::new();
        for row in self.query(sql!("events_by_id"), params![hashes, since]).await? {
            let number: i32 = row.try_get("app")?;
            if let Some((app, _)) = wanted.iter().find(|(app, _)| app.number == number) {
                found.push((number, Stored::read(&row, app)?));
            }
        }
        Ok(found)
    }

    async fn open_events(
        &self,
        Page { rows, go_on_from }: Page<Row>,
    ) -> Result<Page<FoundEvent>, DatabaseError> {
        let (apps, mut events) = (self.apps_of(&rows).await?, Vec::new());
        for row in rows {
            let Some(app) = apps.get(&row.try_get("app")?) else { continue };
            let (content, position): (EventContent, _) =
                (app.key.open(row.try_get("sealed")?)?, row.try_get("position")?);
            events.push(FoundEvent {
                app: app.name.clone(),
                position,
                logged: content.into_logged(row.try_get("sequence")?, position),
            });
        }
        Ok(Page { rows: events, go_on_from })
    }
}

impl Database {
    /// Newest first. With a `reference`, which must be folded, the type is not looked at.
    pub async fn events(
        &self,
        selection: &Selection<'_>,
        reference: Option<&str>,
        size: PageSize,
    ) -> Result<Page<FoundEvent>, DatabaseError> {
        let transaction = self.begin_reading(selection.app_id()).await?;
        let app = match &selection.app {
            Some(name) => match transaction.app(name).await? {
                None => return transaction.commit(Page::default()).await,
                app => app.map(|app| app.number),
            },
            None => None,
        };
        let (positions, (one_type, types), order) =
            (selection.positions(self), selection.types(), "position DESC");
        let page = match reference {
            Some(reference) => {
                let hash = transaction.shared_key().await?.hash(reference);
                transaction
                    .page(
                        sql!("events_by_ref"),
                        order,
                        size,
                        params![positions.start, positions.end, app, hash],
                    )
                    .await?
            }
            None => {
                transaction
                    .page(
                        sql!("events"),
                        order,
                        size,
                        params![positions.start, positions.end, app, one_type, types],
                    )
                    .await?
            }
        };
        let mut page = transaction.open_events(page).await?;
        page.rows.sort_by_key(|found| std::cmp::Reverse((found.position, found.logged.sequence)));
        transaction.commit(page).await
    }

    /// The app's events after the sequence `after`, in the order of their sequences.
    pub async fn events_after(
        &self,
        name: &AppIdentity,
        since: Millis,
        after: u64,
        size: PageSize,
    ) -> Result<Vec<Logged>, DatabaseError> {
        let transaction = self.begin_reading(&name.id).await?;
        let Some(app) = transaction.app(name).await? else { return transaction.commit(Vec::new()).await };
        let (since, after) =
            (position_of(since.max(self.kept_since())), i64::try_from(after).unwrap_or(i64::MAX));
        let page = transaction
            .page(sql!("events_after"), "sequence", size, params![since, app.number, after])
            .await?;
        let page = transaction.open_events(page).await?;
        transaction.commit(page.rows.into_iter().map(|found| found.logged).collect()).await
    }

    /// The app's events with these ids, newest first, each with all the sequences that it has had.
    pub async fn events_with_ids(
        &self,
        name: &AppIdentity,
        since: Millis,
        ids: &[&str],
    ) -> Result<Vec<(Logged, Vec<i64>)>, DatabaseError> {
        let transaction = self.begin_reading(&name.id).await?;
        let Some(app) = transaction.app(name).await? else { return transaction.commit(Vec::new()).await };
        let since = position_of(since.max(self.kept_since()));
        let mut rows = transaction.events_by_id(&column(ids, |id| (&*app, *id)), since).await?;
        rows.retain(|(_, row)| ids.contains(&row.content.event.key()));
        rows.sort_by_key(|(_, row)| std::cmp::Reverse(row.position));
        let found = rows
            .into_iter()
            .map(|(_, row)| (row.content.into_logged(row.sequences[0], row.position), row.sequences));
        transaction.commit(found.collect()).await
    }

    /// The sequence and the time of the app's first event from `since` on.
    pub async fn first_event(
        &self,
        name: &AppIdentity,
        since: Millis,
    ) -> Result<Option<(u64, Millis)>, DatabaseError> {
        let condition = "position >= $2 ORDER BY position";
        let found = self.find_event(name, condition, position_of(since.max(self.kept_since()))).await?;
        Ok(found.map(|(sequence, position)| (sequence as u64, position / 1000)))
    }

    /// The highest sequence among the app's events; 0 if it has none.
    pub async fn last_sequence(&self, name: &AppIdentity) -> Result<u64, DatabaseError> {
        let found = self.find_event(name, "sequence > $2 ORDER BY sequence DESC", 0).await?;
        Ok(found.map_or(0, |(sequence, _)| sequence as u64))
    }

    /// The position of the app's event with this sequence, or else of the next one.
    pub async fn position_of_event(
        &self,
        name: &AppIdentity,
        sequence: u64,
    ) -> Result<Option<i64>, DatabaseError> {
        let found = self
            .find_event(name, "sequence >= $2 ORDER BY sequence", i64::try_from(sequence).unwrap_or(i64::MAX))
            .await?;
        Ok(found.map(|(_, position)| position))
    }

    async fn find_event(
        &self,
        name: &AppIdentity,
        condition: &'static str,
        value: i64,
    ) -> Result<Option<(i64, i64)>, DatabaseError> {
        let transaction = self.begin_reading(&name.id).await?;
        let Some(app) = transaction.app(name).await? else { return transaction.commit(None).await };
        let statement = format!(
            "SELECT sequence, position FROM hookladder_events WHERE app = $1 AND {condition} LIMIT 1"
        );
        let found = match transaction.query(&statement, params![app.number, value]).await?.first() {
            Some(row) => Some((row.try_get(0)?, row.try_get(1)?)),
            None => None,
        };
        transaction.commit(found).await
    }
}
