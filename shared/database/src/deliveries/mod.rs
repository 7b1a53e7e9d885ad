//! Reads deliveries.

mod row;
mod write;

use std::collections::HashMap;

use hookladder_model::delivery::{DeliveryRecord, Status};
use hookladder_shared::time::Millis;
use hookladder_store::Order;
use hookladder_store::history::{Attempts, HistoryPage};
use hookladder_store::log::PageSize;
use row::Row;
pub(crate) use write::Change;

use crate::connection::{Transaction, params};
use crate::keys::App;
use crate::record::AppIdentity;
use crate::{Database, DatabaseError, Page, Selection, position_of};

fn read_row(row: &tokio_postgres::Row, app: &App) -> Result<Row, DatabaseError> {
    let status = row::status_numbered(row.try_get("status")?);
    Ok(Row { position: row.try_get("position")?, status, content: app.key.open(row.try_get("sealed")?)? })
}

impl Transaction<'_> {
    /// The rows from the position `since` on that have these ids. An id that was used again has several.
    pub(crate) async fn deliveries_by_id<'a>(
        &self,
        wanted: &[(&'a App, &str)],
        since: i64,
    ) -> Result<Vec<(&'a App, Row)>, DatabaseError> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let mut hashes = Vec::from_iter(wanted.iter().map(|(app, id)| app.key.hash(id)));
        hashes.sort_unstable();
        hashes.dedup();
        let (apps, mut found) =
            (HashMap::<_, _>::from_iter(wanted.iter().map(|(app, _)| (app.number, *app))), Vec::new());
        for row in self.query(sql!("deliveries_by_id"), params![hashes, since]).await? {
            if let Some(app) = apps.get(&row.try_get::<_, i32>("app")?) {
                found.push((*app, read_row(&row, app)?));
            }
        }
        Ok(found)
    }
}

impl Database {
    /// The page's cursor is not looked at, as the `selection` has its own.
    pub async fn deliveries(
        &self,
        selection: &Selection<'_>,
        webhook_id: Option<&str>,
        page: HistoryPage<'_>,
    ) -> Result<Page<(AppIdentity, DeliveryRecord)>, DatabaseError> {
        let transaction = self.begin_reading(selection.app_id()).await?;
        let app = match &selection.app {
            Some(name) => match transaction.app(name).await? {
                None => return transaction.commit(Page::default()).await,
                app => app.map(|app| app.number),
            },
            None => None,
        };
        let (positions, (one_type, types)) = (selection.positions(self), selection.types());
        let webhook = webhook_id.map(row::webhook_hash);
        // An index is in order only for one status.
        let (status, statuses) = match Vec::from_iter(page.statuses.iter().copied().map(row::number_of)) {
            one if one.len() == 1 => (one.first().copied(), None),
            all if all.len() == Status::ALL.len() => (None, None),
            some => (None, Some(some)),
        };
        let order = if page.order == Order::OldestFirst { "position" } else { "position DESC" };
        let (size, rows) = (PageSize::of_entries(page.limit), sql!("deliveries"));
        let Page { rows, go_on_from } = transaction
            .page(
                rows,
                order,
                size,
                params![positions.start, positions.end, app, one_type, types, webhook, status, statuses],
            )
            .await?;
        let (apps, mut records) = (transaction.apps_of(&rows).await?, Vec::new());
        for row in rows {
            let Some(app) = apps.get(&row.try_get("app")?) else { continue };
            let record = read_row(&row, app)?.into_record(&app.name.id, &self.options.keyring, page.attempts);
            records.push((app.name.clone(), record));
        }
        transaction.commit(Page { rows: records, go_on_from }).await
    }

    /// The newest record with each of the `ids`.
    pub async fn deliveries_with_ids(
        &self,
        name: &AppIdentity,
        since: Millis,
        ids: &[String],
        attempts: Attempts,
    ) -> Result<Vec<DeliveryRecord>, DatabaseError> {
        let transaction = self.begin_reading(&name.id).await?;
        let Some(app) = transaction.app(name).await? else { return transaction.commit(Vec::new()).await };
        let wanted = Vec::from_iter(ids.iter().map(|id| (&*app, id.as_str())));
        let mut rows =
            transaction.deliveries_by_id(&wanted, position_of(since.max(self.kept_since()))).await?;
        rows.sort_by_key(|(_, row)| row.position);
        let newest = HashMap::<_, _>::from_iter(rows.into_iter().map(|(_, row)| (row.id(&name.id), row)));
        let records =
            newest.into_values().map(|row| row.into_record(&name.id, &self.options.keyring, attempts));
        transaction.commit(records.collect()).await
    }

    /// The `selection` must be of one app.
    pub async fn count_deliveries(
        &self,
        selection: &Selection<'_>,
        webhook_id: &str,
        status: Status,
    ) -> Result<u64, DatabaseError> {
        let Some(name) = &selection.app else { return Ok(0) };
        let transaction = self.begin_reading(&name.id).await?;
        let Some(app) = transaction.app(name).await? else { return transaction.commit(0).await };
        let (webhook, status, positions) =
            (row::webhook_hash(webhook_id), row::number_of(status), selection.positions(self));
        let row = transaction
            .query_one(
                sql!("count_deliveries"),
                params![app.number, webhook, status, positions.start, positions.end],
            )
            .await?;
        transaction.commit(row.try_get::<_, i64>(0)? as u64).await
    }
}
