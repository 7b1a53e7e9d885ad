//! Lists across all apps, which only the database can give.

use std::collections::HashMap;
use std::sync::Arc;

use hookladder_apps::registry::AppView;
use hookladder_database::events::FoundEvent;
use hookladder_database::record::AppIdentity;
use hookladder_database::{Database, Page, Selection};
use hookladder_model::delivery::DeliveryRecord;
use hookladder_runtime::shares;
use hookladder_shared::time::Millis;
use hookladder_store::StoreError;

use crate::search::{PAGES_PER_SEARCH, bytes_of, page_size};
use crate::{AppHistory, Criteria, History, HistoryPage, PageSize};

/// Reads for one request, and remembers the apps that it has met.
pub struct AllApps<'a> {
    history: &'a History,
    pub(crate) database: &'a Database,
    apps: HashMap<String, Option<AppHistory>>,
}

impl History {
    /// `None` without a database.
    pub fn of_all_apps(&self) -> Option<AllApps<'_>> {
        Some(AllApps { history: self, database: &self.long()?.database, apps: HashMap::new() })
    }
}

impl AllApps<'_> {
    async fn app(&mut self, app_id: &str) -> Result<Option<&AppHistory>, StoreError> {
        if !self.apps.contains_key(app_id) {
            self.apps.insert(app_id.to_owned(), self.history.of_app(app_id).await?);
        }
        Ok(self.apps.get(app_id).and_then(Option::as_ref))
    }

    /// The app of a row from the time `at`. `None` if the row only waits to be deleted.
    async fn owner(&mut self, name: &AppIdentity, at: Millis) -> Result<Option<&AppHistory>, StoreError> {
        let app = self.app(&name.id).await?;
        Ok(app.filter(|it| it.view.app.created_at == name.epoch && at >= it.view.app.kept_since()))
    }

    /// The rows of one app, or of all. `None` if there is no such app.
    pub(crate) async fn selection(
        &mut self,
        app_id: Option<&str>,
        before: Option<i64>,
    ) -> Result<Option<Selection<'static>>, StoreError> {
        let selection = match app_id {
            Some(app_id) => self.app(app_id).await?.map(AppHistory::selection),
            None => Some(Selection::default()),
        };
        Ok(selection.map(|selection| Selection { before, ..selection }))
    }

    /// Newest first, from just before the position `before`. Like any search, it reads only so much.
    pub async fn events(
        &mut self,
        app_id: Option<&str>,
        criteria: &Criteria,
        before: Option<i64>,
        most: PageSize,
    ) -> Result<Page<FoundEvent>, StoreError> {
        let Some(selection) = self.selection(app_id, before).await? else { return Ok(Page::default()) };
        let (mut selection, mut rows, mut bytes) = (criteria.narrow(selection), Vec::<FoundEvent>::new(), 0);
        for number in 0..PAGES_PER_SEARCH {
            let page = self
                .database
                .events(&selection, criteria.reference.as_deref(), page_size(number, criteria, most))
                .await?;
            let is_full = |rows: &[FoundEvent], bytes| rows.len() >= most.entries || bytes >= most.bytes;
            for mut found in page.rows {
                // Rows with one position stay together, as a cursor cannot come between them.
                if let Some(last) =
                    rows.last().filter(|last| is_full(&rows, bytes) && last.position != found.position)
                {
                    return Ok(Page { go_on_from: Some(last.position), rows });
                }
                let Some(app) = self.owner(&found.app, found.logged.logged_at).await? else { continue };
                app.conceal_entry(&mut found.logged);
                let size = bytes_of([&found.logged]);
                if shares::compute(size, || criteria.are_met_by(&found.logged)) {
                    bytes += size;
                    rows.push(found);
                }
            }
            selection.before = page.go_on_from;
            if page.go_on_from.is_none() || is_full(&rows, bytes) {
                break;
            }
        }
        Ok(Page { rows, go_on_from: selection.before })
    }

    /// Newest first, each with its app. Only the type and the times of the `criteria` count.
    pub async fn deliveries(
        &mut self,
        app_id: Option<&str>,
        webhook_id: Option<&str>,
        criteria: &Criteria,
        page: HistoryPage<'_>,
    ) -> Result<Page<(Arc<AppView>, DeliveryRecord)>, StoreError> {
        let before = page.after.map(|position| i64::try_from(position).unwrap_or(i64::MAX));
        let Some(selection) = self.selection(app_id, before).await? else { return Ok(Page::default()) };
        let (found, mut rows) =
            (self.database.deliveries(&criteria.narrow(selection), webhook_id, page).await?, Vec::new());
        for (name, record) in found.rows {
            if let Some(app) = self.owner(&name, record.recorded_at()).await? {
                rows.push((app.view.clone(), app.conceal_record(record)));
            }
        }
        Ok(Page { rows, go_on_from: found.go_on_from })
    }
}
