//! Starting a replay job, which a retrier then runs, or counting what it would send.

use std::time::{Duration, Instant};

use hookladder_model::Invalid;
use hookladder_model::archive::Selector;
use hookladder_model::audit::{Action, Actor, Fields};
use hookladder_model::job::Job;
use hookladder_model::message::{Summary, UNKNOWN_APP};
use hookladder_shared::event::pattern;
use hookladder_shared::time::{self, Moment};
use hookladder_store::jobs::{self, Added};
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::dead_letters::Filter;
use super::webhooks::require_active;
use crate::auth::{Access, Retrying};
use crate::idempotency::NewId;
use crate::problem::{Code, Result};
use crate::state::Api;

/// How long a dry run may count.
pub const COUNTING_TIME: Duration = Duration::from_secs(3);

/// What narrows any replay.
#[derive(Default)]
pub struct Narrowing {
    pub since: Option<Moment>,
    pub until: Option<Moment>,
    pub event_type: Option<String>,
}

/// A job, not started yet, for one webhook's dead letters.
pub async fn plan_for_webhook(
    api: &Api,
    access: &Access<Retrying>,
    webhook_id: &str,
    new_id: NewId,
    narrowing: Narrowing,
) -> Result<Job> {
    require_active(api, &access.app.id, webhook_id).await?;
    let filter =
        Filter { app: Some(access.app.id.clone()), webhook: Some(webhook_id.to_owned()), reason: None };
    plan(new_id, filter.selector(access.own_app())?, narrowing)
}

pub fn plan(
    new_id: NewId,
    selector: Selector,
    Narrowing { since, until, event_type }: Narrowing,
) -> Result<Job> {
    let [since, until] = [since, until].map(|moment| moment.map(|Moment(at)| at.as_millisecond()));
    Invalid::unless(
        since.zip(until).is_none_or(|(since, until)| since <= until),
        "until",
        "must not be before `since`",
    )?;
    Invalid::unless(
        event_type.as_deref().is_none_or(pattern::is_pattern),
        "type",
        &format!("must be {}", pattern::PATTERN_RULE),
    )?;
    Ok(Job::new(new_id.with_prefix("rpl"), Selector { since, until, event_type, ..selector }, time::now()))
}

#[derive(Serialize, ToSchema)]
pub struct ReplayCount {
    /// How many deliveries the replay would queue now.
    count: usize,
    /// False if there were too many to count in three seconds, so that there are more.
    complete: bool,
}

pub async fn count(api: &Api, mut job: Job) -> Result<ReplayCount> {
    let (started, mut count, mut before) = (Instant::now(), 0, None);
    while started.elapsed() < COUNTING_TIME {
        let (letters, next) = api.archive.list(&job.selector, before, 1000).await?;
        for letter in letters {
            count += usize::from(can_be_sent(api, &letter).await?);
        }
        before = next;
        if before.is_none() {
            break;
        }
    }
    while before.is_none() && started.elapsed() < COUNTING_TIME {
        let Some(batch) = api.node.history.next_to_replay(&mut job).await? else {
            return Ok(ReplayCount { count, complete: true });
        };
        count += batch.len();
    }
    Ok(ReplayCount { count, complete: false })
}

/// One that has no webhook is published again, whether or not its app exists by now.
async fn can_be_sent(api: &Api, letter: &Summary) -> Result<bool> {
    let Some(view) = api.node.registry.current(&letter.app_id).await? else {
        return Ok(letter.webhook_id.is_none() && letter.app_id != UNKNOWN_APP);
    };
    Ok(letter
        .webhook_id
        .as_ref()
        .is_none_or(|id| view.target(id).is_some_and(|target| target.webhook.is_active))
        && !letter.event_id.as_ref().is_some_and(|id| view.erasures.covers(id)))
}

pub async fn start(api: &Api, actor: &Actor, job: Job) -> Result<Job> {
    let refusal = match api.node.store.jobs().add(&job, job.selector.app_epoch.is_some()).await? {
        Added::Ok => {
            let Selector { app, webhook, reason, event_type, since, until, .. } = &job.selector;
            let (since, until) = (since.map(time::seconds), until.map(time::seconds));
            let asked = json!({"webhook": webhook, "reason": reason, "since": since, "until": until, "missed_too": job.missed_too, "type": event_type, "also": Some(&job.also).filter(|also| !also.is_empty())});
            let action = Action::new(actor, "replay.started", app.as_deref(), &job.id);
            api.node.audit.record(action.changing(&Fields::default(), &Fields::of(&asked))).await;
            return Ok(job);
        }
        Added::TooManyUnfinished => {
            format!("{} replays are unfinished; is a retrier running?", jobs::MAX_UNFINISHED)
        }
        Added::TooManyUnfinishedOfApp => {
            format!(
                "an app may have {} unfinished replays; wait for them, or cancel some",
                jobs::MAX_UNFINISHED_PER_APP
            )
        }
        Added::TooManyToday => {
            format!("an app may start {} replays a day", jobs::MAX_STARTED_PER_APP_AND_DAY)
        }
    };
    Err(Code::TooManyRequests.because(refusal))
}
