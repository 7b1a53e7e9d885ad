//! Starting a replay job, which a retrier then runs.

use hookladder_model::Invalid;
use hookladder_model::archive::Selector;
use hookladder_model::audit::{Action, Actor, Fields};
use hookladder_model::job::Job;
use hookladder_shared::time::{self, Moment};
use hookladder_store::jobs::{self, Added};
use serde_json::json;

use super::dead_letters::Filter;
use super::webhooks::require_active;
use crate::auth::{Access, Writing};
use crate::idempotency::NewId;
use crate::problem::{Code, Result};
use crate::state::Api;

/// Replays one webhook's dead letters, and with `missed_too` the logged events that it never got.
pub async fn start_for_webhook(
    api: &Api,
    access: &Access<Writing>,
    webhook_id: &str,
    new_id: NewId,
    range: [Option<Moment>; 2],
    missed_too: bool,
) -> Result<Job> {
    require_active(api, &access.app.id, webhook_id).await?;
    let filter =
        Filter { app: Some(access.app.id.clone()), webhook: Some(webhook_id.to_owned()), reason: None };
    start(api, &access.actor, new_id, filter.selector(access.own_app())?, range, missed_too).await
}

pub async fn start(
    api: &Api,
    actor: &Actor,
    new_id: NewId,
    selector: Selector,
    range: [Option<Moment>; 2],
    missed_too: bool,
) -> Result<Job> {
    let [since, until] = range.map(|moment| moment.map(|Moment(at)| at.as_millisecond()));
    Invalid::unless(
        since.zip(until).is_none_or(|(since, until)| since <= until),
        "until",
        "must not be before `since`",
    )?;
    let job =
        Job::new(new_id.with_prefix("rpl"), Selector { since, until, ..selector }, missed_too, time::now());
    let refusal = match api.node.store.jobs().add(&job, job.selector.app_epoch.is_some()).await? {
        Added::Ok => {
            let Selector { app, webhook, reason, .. } = &job.selector;
            let (since, until) = (since.map(time::seconds), until.map(time::seconds));
            let asked = json!({"webhook": webhook, "reason": reason, "since": since, "until": until, "missed_too": missed_too});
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
