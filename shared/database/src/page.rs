//! What the lists of events and of deliveries have in common.

use std::ops::Range;

use hookladder_shared::time::{self, Millis};
use hookladder_store::log::PageSize;
use tokio_postgres::Row;

use crate::connection::{Transaction, Typed, typed};
use crate::record::AppIdentity;
use crate::{Database, DatabaseError, position_of};

/// Which rows a list is of.
#[derive(Clone, Default)]
pub struct Selection<'a> {
    /// `None` for all apps.
    pub app: Option<AppIdentity>,
    pub type_pattern: Option<&'a str>,
    pub since: Option<Millis>,
    /// Its whole second counts.
    pub until: Option<Millis>,
    /// Only rows with a lower position, or with a higher one.
    pub before: Option<i64>,
    pub after: Option<i64>,
}

impl Selection<'_> {
    pub(crate) fn app_id(&self) -> &str {
        self.app.as_ref().map_or("", |app| &app.id)
    }

    pub(crate) fn positions(&self, database: &Database) -> Range<i64> {
        let since = position_of(self.since.unwrap_or(0).max(database.kept_since()));
        let until = self.until.map(|until| position_of((time::seconds(until) + 1).saturating_mul(1000)));
        since.max(self.after.map_or(0, |after| after.saturating_add(1)))
            ..until.unwrap_or(i64::MAX).min(self.before.unwrap_or(i64::MAX))
    }

    /// The one type that it is of, or else a pattern for `LIKE`.
    pub(crate) fn types(&self) -> (Option<&str>, Option<String>) {
        match self.type_pattern.and_then(|pattern| pattern.strip_suffix('*')) {
            Some(prefix) => (None, Some(prefix.replace('_', r"\_") + "%")),
            None => (self.type_pattern, None),
        }
    }
}

pub struct Page<T> {
    pub rows: Vec<T>,
    /// The position of the last row that was read, if there are more. Rows of deleted apps are read and left out.
    pub go_on_from: Option<i64>,
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self { rows: Vec::new(), go_on_from: None }
    }
}

impl Transaction<'_> {
    /// `rows` is a query whose parameters begin with `$3`.
    pub async fn page(
        &self,
        rows: &str,
        order: &str,
        size: PageSize,
        params: &[Typed<'_>],
    ) -> Result<Page<Row>, DatabaseError> {
        let (limit, bytes) = (size.entries as i64, size.bytes as i64);
        let statement = sql!("page").replace("{rows}", rows).replace("{order}", order);
        let rows = self.query(&statement, &[&[typed(&limit), typed(&bytes)], params].concat()).await?;
        let go_on_from = match rows.last() {
            Some(last) if last.try_get::<_, i64>("found")? > rows.len() as i64 => {
                Some(last.try_get("position")?)
            }
            _ => None,
        };
        Ok(Page { rows, go_on_from })
    }
}
