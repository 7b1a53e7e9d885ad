//! A delivery's row, and how its steps add up to it in whatever order they come.

use std::sync::Arc;

use hookladder_model::delivery::{Attempt, DeliveryRecord, Progress, Status};
use hookladder_model::keyring::Keyring;
use hookladder_shared::ids;
use hookladder_shared::time::Millis;
use hookladder_store::history::Attempts;
use serde::{Deserialize, Serialize};

use crate::record::StepRecord;

/// The longest schedule has 31, so only a delivery that is retried by hand again and again loses any.
const KEPT_ATTEMPTS: usize = 256;

/// A status is stored as its place here.
const STATUSES: [Status; 4] = [Status::Pending, Status::Succeeded, Status::Failed, Status::Cancelled];

pub fn number_of(status: Status) -> i16 {
    STATUSES.iter().position(|known| *known == status).unwrap_or_default() as i16
}

pub fn status_numbered(number: i16) -> Status {
    STATUSES.get(number as usize).copied().unwrap_or(Status::Pending)
}

/// It is shorter than the id in an index.
pub fn webhook_hash(webhook_id: &str) -> i64 {
    (u128::from_be_bytes(ids::digest(&[webhook_id.as_bytes()])) >> 64) as i64
}

pub struct Row {
    pub position: i64,
    pub status: Status,
    pub content: Content,
}

/// What is sealed in it.
#[derive(Serialize, Deserialize)]
pub struct Content {
    /// Those that its event has had.
    pub sequences: Vec<u64>,
    /// When the chain of its first step began.
    pub first_accepted_at: Millis,
    /// These three are of the step that has given it its status and progress.
    generation: String,
    accepted_at: Millis,
    stepped_at: i64,
    /// Whether usage has counted it as that.
    has_succeeded: bool,
    has_failed: bool,
    attempt_count: u32,
    pub progress: Progress,
    /// Oldest first. Each request's URL is beside it, and not sealed again, so that a new `encryption_key` changes no row.
    pub attempts: Vec<(Attempt, Option<String>)>,
}

/// What a step has added.
#[derive(Default)]
pub struct Added {
    /// When each new attempt was made.
    pub attempts: Vec<Millis>,
    pub first_success: bool,
    pub first_failure: bool,
}

/// When a step's chain counts as having begun. A success counts from its own time, as no chain that was open then undoes it.
fn chain_start(status: Status, generation: &str, accepted_at: Millis, position: i64) -> Millis {
    match status {
        Status::Succeeded => position / 1000,
        _ if generation.is_empty() => 0,
        _ => accepted_at,
    }
}

impl Row {
    /// A row to which `step` still has to be added.
    pub fn before(step: &StepRecord) -> Self {
        let content = Content {
            sequences: Vec::new(),
            first_accepted_at: step.accepted_at,
            generation: step.generation.clone(),
            accepted_at: step.accepted_at,
            stepped_at: step.position,
            has_succeeded: false,
            has_failed: false,
            attempt_count: 0,
            progress: step.progress.clone(),
            attempts: Vec::new(),
        };
        Self { position: step.position, status: step.status, content }
    }

    pub fn id(&self, app_id: &str) -> String {
        ids::delivery(app_id, &self.content.progress.event_id, &self.content.progress.webhook_id)
    }

    /// Within a chain, the step that has come furthest counts. Otherwise the chain that began last does.
    fn is_overtaken_by(&self, step: &StepRecord) -> bool {
        let old = &self.content;
        if step.generation != old.generation {
            return chain_start(step.status, &step.generation, step.accepted_at, step.position)
                > chain_start(self.status, &old.generation, old.accepted_at, old.stepped_at);
        }
        let rank = |status, progress: &Progress, position| {
            (status == Status::Succeeded, status != Status::Pending, progress.attempt_number, position)
        };
        rank(step.status, &step.progress, step.position) > rank(self.status, &old.progress, old.stepped_at)
    }

    /// `url_of` opens the URL of an attempt's request.
    pub fn add(&mut self, step: StepRecord, mut url_of: impl FnMut(&Attempt) -> Option<String>) -> Added {
        let (is_overtaken, was_erased) =
            (self.is_overtaken_by(&step), self.content.progress.was_erased || step.progress.was_erased);
        let (content, mut added) = (&mut self.content, Added::default());
        if !content.sequences.contains(&step.progress.sequence) {
            content.sequences.push(step.progress.sequence);
        }
        added.first_success =
            step.status == Status::Succeeded && !std::mem::replace(&mut content.has_succeeded, true);
        added.first_failure =
            step.status == Status::Failed && !std::mem::replace(&mut content.has_failed, true);
        for mut attempt in step.attempts {
            if !content.attempts.iter().any(|(known, _)| known.is_same_as(&attempt)) {
                let url = url_of(&attempt);
                attempt.request.iter_mut().for_each(|request| request.url = Arc::default());
                added.attempts.push(attempt.at);
                content.attempts.push((attempt, url));
                content.attempt_count += 1;
            }
        }
        content.attempts.sort_by_key(|(attempt, _)| attempt.at);
        content.attempts.drain(..content.attempts.len().saturating_sub(KEPT_ATTEMPTS));
        if is_overtaken {
            (self.status, content.progress) = (step.status, step.progress);
            (content.generation, content.accepted_at, content.stepped_at) =
                (step.generation, step.accepted_at, step.position);
        }
        if was_erased {
            self.erase();
        }
        added
    }

    /// Takes out whatever can repeat the event's payload.
    pub fn erase(&mut self) {
        self.content.progress.erase();
        for (attempt, url) in &mut self.content.attempts {
            attempt.forget_content();
            *url = None;
        }
    }

    pub fn into_record(self, app_id: &str, keyring: &Keyring, attempts: Attempts) -> DeliveryRecord {
        let (id, Content { attempt_count, progress, attempts: kept, .. }) = (self.id(app_id), self.content);
        let with_url = |(mut attempt, url): (Attempt, Option<String>)| {
            if let Some((request, url)) = attempt.request.as_mut().zip(url) {
                request.url = Arc::new(keyring.seal(app_id, &url));
            }
            attempt
        };
        let skipped = kept.len().saturating_sub(attempts.most());
        let attempts = kept.into_iter().skip(skipped).map(with_url).collect();
        DeliveryRecord {
            id,
            status: self.status,
            position: self.position as u64,
            attempt_count,
            is_erased: progress.was_erased,
            progress,
            attempts,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::seq::SliceRandom;

    use super::*;
    use crate::record::AppIdentity;

    /// A generation, the second at which its chain began, the step's own second, its status and the next attempt.
    type Step = (&'static str, i64, i64, Status, u32);

    fn record((generation, began, at, status, attempt_number): Step) -> StepRecord {
        let mut progress = Progress::default();
        progress.attempt_number = attempt_number;
        StepRecord {
            app: AppIdentity { id: "acme".into(), epoch: 0 },
            position: at * 1_000_000,
            accepted_at: began * 1000,
            generation: generation.into(),
            status,
            progress,
            attempts: vec![Attempt { at, ..Attempt::default() }],
        }
    }

    #[test]
    fn steps_give_the_same_row_in_any_order_and_however_often() {
        use Status::*;
        let histories: [(&[Step], Status); 5] = [
            (&[("", 1, 1, Pending, 2), ("", 1, 2, Pending, 3), ("", 1, 3, Failed, 3)], Failed),
            (&[("", 1, 1, Succeeded, 1), ("", 2, 3, Pending, 2)], Succeeded),
            (&[("", 1, 1, Failed, 1), ("r", 2, 3, Pending, 2), ("r", 2, 4, Succeeded, 2)], Succeeded),
            (&[("", 1, 1, Succeeded, 1), ("r", 2, 3, Pending, 2)], Pending),
            // A request that was open during a skip ends afterwards.
            (&[("", 1, 1, Pending, 1), ("skip", 2, 2, Failed, 1), ("", 1, 3, Pending, 2)], Failed),
        ];
        let mut random = rand::rngs::StdRng::seed_from_u64(1);
        for (steps, status) in histories.repeat(50) {
            let mut twice = steps.repeat(2);
            twice.shuffle(&mut random);
            let mut row = Row::before(&record(twice[0]));
            let added = Vec::from_iter(twice.iter().map(|step| row.add(record(*step), |_| None)));
            assert_eq!((row.status, row.content.attempt_count as usize), (status, steps.len()), "{twice:?}");
            let successes = added.iter().filter(|added| added.first_success).count();
            assert_eq!(successes, usize::from(steps.iter().any(|step| step.3 == Succeeded)));
        }
    }
}
