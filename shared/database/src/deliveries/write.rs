//! Adds steps to their deliveries' rows.

use std::collections::{BTreeSet, HashMap};

use hookladder_model::delivery::Attempt;
use hookladder_shared::ids;
use hookladder_shared::time::{self, HOUR};

use super::row::{self, Row};
use crate::DatabaseError;
use crate::connection::{Transaction, column, params};
use crate::keys::App;
use crate::record::StepRecord;
use crate::write::Batch;

/// A row as it is to be stored.
pub(crate) struct Change<'a> {
    pub app: &'a App,
    pub id: String,
    pub row: Row,
    pub is_new: bool,
}

impl Transaction<'_> {
    pub(crate) async fn store_deliveries(&self, mut changes: Vec<Change<'_>>) -> Result<(), DatabaseError> {
        changes.sort_unstable_by_key(|change| change.row.position);
        let old = Vec::from_iter(changes.iter().filter(|change| !change.is_new));
        if let Some(first) = old.first() {
            let (positions, hashes) =
                (column(&old, |it| it.row.position), column(&old, |it| it.app.key.hash(&it.id)));
            self.query(sql!("delete_deliveries"), params![positions, hashes, first.row.position]).await?;
        }
        if changes.is_empty() {
            return Ok(());
        }
        let (positions, hashes) =
            (column(&changes, |it| it.row.position), column(&changes, |it| it.app.key.hash(&it.id)));
        let webhooks = column(&changes, |it| row::webhook_hash(&it.row.content.progress.webhook_id));
        let (apps, statuses) =
            (column(&changes, |it| it.app.number), column(&changes, |it| row::number_of(it.row.status)));
        let types = column(&changes, |it| it.row.content.progress.event_type.as_str());
        let (sealed, sizes): (Vec<_>, Vec<_>) =
            changes.iter().map(|it| it.app.key.seal_and_measure(&it.row.content)).unzip();
        self.query(
            sql!("insert_deliveries"),
            params![positions, hashes, webhooks, apps, statuses, types, sizes, sealed],
        )
        .await
        .map(drop)
    }
}

/// Any row for such a step is from the last days, so only their partitions have to be searched.
fn is_fresh(step: &StepRecord) -> bool {
    step.generation.is_empty() && time::between(step.accepted_at, step.position / 1000) < HOUR
}

impl Batch<'_> {
    /// An id that is used again after the idempotency window starts another delivery. Within it, another sequence only
    /// means that Redis has lost its data.
    fn index_of_row(&self, rows: &[Change<'_>], step: &StepRecord) -> Option<usize> {
        let by_time = |it: &Change<'_>| {
            step.generation.is_empty()
                && self.is_within_window(it.row.content.first_accepted_at, step.accepted_at)
        };
        let by_sequence =
            rows.iter().position(|it| it.row.content.sequences.contains(&step.progress.sequence));
        by_sequence.or_else(|| rows.iter().position(by_time))
    }

    /// By the app's number and the delivery's id.
    async fn known_deliveries<'a>(
        &self,
        steps: &[(&'a App, String, StepRecord)],
    ) -> Result<HashMap<(i32, String), Vec<Change<'a>>>, DatabaseError> {
        let mut known = HashMap::<_, Vec<Change<'a>>>::with_capacity(steps.len());
        let earliest =
            steps.iter().filter(|(.., step)| is_fresh(step)).map(|(.., step)| step.accepted_at).min();
        for (are_fresh, since) in [(false, 0), (true, self.start_of_window(earliest.unwrap_or(0)))] {
            let group = steps.iter().filter(|(.., step)| is_fresh(step) == are_fresh);
            let wanted = Vec::from_iter(group.map(|(app, id, _)| (*app, id.as_str())));
            for (app, row) in self.transaction.deliveries_by_id(&wanted, since).await? {
                let id = row.id(&app.name.id);
                let rows = known.entry((app.number, id.clone())).or_default();
                if rows.iter().all(|other| other.row.position != row.position) {
                    rows.push(Change { app, id, row, is_new: false });
                }
            }
        }
        Ok(known)
    }

    pub(crate) async fn write_steps(&mut self, steps: Vec<(&App, StepRecord)>) -> Result<(), DatabaseError> {
        let id_of = |step: &StepRecord| {
            ids::delivery(&step.app.id, &step.progress.event_id, &step.progress.webhook_id)
        };
        let steps = Vec::from_iter(steps.into_iter().map(|(app, step)| (app, id_of(&step), step)));
        let webhooks = BTreeSet::from_iter(
            steps.iter().map(|(app, _, step)| (app.number, step.progress.webhook_id.as_str())),
        );
        let (apps, webhook_ids): (Vec<i32>, Vec<&str>) = webhooks.into_iter().unzip();
        self.transaction.query(sql!("insert_webhooks"), params![apps, webhook_ids]).await?;

        let mut known = self.known_deliveries(&steps).await?;
        let (keyring, mut urls) = (&self.transaction.database.options.keyring, HashMap::new());
        for (app, id, mut step) in steps {
            let rows = known.entry((app.number, id.clone())).or_default();
            let index = self.index_of_row(rows, &step).unwrap_or_else(|| {
                rows.push(Change { app, id, row: Row::before(&step), is_new: true });
                rows.len() - 1
            });
            step.progress.was_erased |= self.was_erased(app, &step.progress.event_id, step.accepted_at);
            let url_of = |attempt: &Attempt| {
                let sealed = &attempt.request.as_ref()?.url;
                urls.entry(sealed.clone()).or_insert_with(|| keyring.open(&app.name.id, sealed).ok()).clone()
            };
            let (at, row) = (step.position / 1000, &mut rows[index].row);
            let (added, event_type) = (row.add(step, url_of), &row.content.progress.event_type);
            for attempted_at in added.attempts {
                self.usage.of(app, attempted_at, event_type).attempts += 1;
            }
            if added.first_success || added.first_failure {
                let counts = self.usage.of(app, at, event_type);
                counts.succeeded += i64::from(added.first_success);
                counts.failed += i64::from(added.first_failure);
            }
        }
        self.transaction.store_deliveries(known.into_values().flatten().collect()).await
    }
}
