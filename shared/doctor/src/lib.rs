//! Looks for what would lose data, and says how to fix it.

#![doc(hidden)]

mod broker;
mod database;
mod redis;

use std::collections::BTreeMap;
use std::sync::Arc;

use hookladder_model::stall::Stall;
use hookladder_runtime::chores;
use hookladder_runtime::retry::retry_forever;
use hookladder_store::StoreError;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use hookladder_journal::Problem;
use hookladder_node::{Node, stalls};

/// A sample keeps start-up light on Redis: the newest apps, and this many of their webhooks.
const SAMPLE: usize = 200;

const NO_REDIS: &str = "Redis cannot be read";

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Check {
    pub name: String,
    /// False if it found a problem.
    pub ok: bool,
    /// True if it could not be made, and so found nothing.
    #[serde(default)]
    pub skipped: bool,
    /// What was found.
    pub detail: String,
    /// What to do, unless all is well.
    pub fix: Option<String>,
}

fn check(name: &str, trouble: Option<String>, well: &str, fix: &str) -> Check {
    let (ok, fix) = (trouble.is_none(), trouble.is_some().then(|| fix.to_owned()));
    Check { name: name.into(), ok, skipped: false, detail: trouble.unwrap_or_else(|| well.into()), fix }
}

fn skipped(name: &str, reason: &str) -> Check {
    Check { skipped: true, ..check(name, None, &format!("not checked, as {reason}"), "") }
}

fn unreachable_service(name: &str, error: &dyn std::fmt::Display) -> Check {
    let fix = format!(
        "Check that it runs, HOOKLADDER_{}_URL, and the rights of that URL's user.",
        if name == "redis" { "REDIS" } else { "AMQP" }
    );
    check(name, Some(error.to_string()), "", &fix)
}

pub async fn examine(node: &Node) -> Vec<Check> {
    let mut checks = Vec::new();
    let apps = redis::examine_redis(node, &mut checks).await;
    // While Redis is being restored, the journal's check says so.
    if let Some(error) = apps.as_ref().err().filter(|error| !matches!(error, StoreError::Untrusted)) {
        checks.push(unreachable_service("redis", error));
    }
    checks.push(examine_journal(node).await.unwrap_or_else(|_| skipped("journal", NO_REDIS)));
    if let Err(error) = broker::examine_broker(node, apps.as_deref().ok(), &mut checks).await {
        checks.push(unreachable_service("rabbitmq", &error));
    }
    if let Some(long) = node.history.long() {
        checks.extend(database::examine_database(node, long).await);
    }
    let stalls::Findings { stalls, failing_chores } = stalls::of_all_nodes(node).await;
    let stalls = judge_stalls(&stalls);
    // Other nodes report their stalls through Redis.
    checks.push(if stalls.ok && apps.is_err() { skipped("stalls", NO_REDIS) } else { stalls });
    checks.extend(judge_chores(&failing_chores));
    checks
}

fn judge_chores(failing: &BTreeMap<String, String>) -> Option<Check> {
    let lines = Vec::from_iter(failing.iter().map(|(name, error)| format!("{name} keeps failing: {error}")));
    let fix = "Mend what the error names. Nodes try their background work again by themselves.";
    (!lines.is_empty()).then(|| check("chores", Some(lines.join("; ")), "", fix))
}

fn judge_stalls(stalls: &[Stall]) -> Check {
    const MOST_NAMED: usize = 10;
    let mut lines = Vec::from_iter(stalls.iter().take(MOST_NAMED).map(ToString::to_string));
    if stalls.len() > MOST_NAMED {
        lines.push(format!("and {} more", stalls.len() - MOST_NAMED));
    }
    check(
        "stalls",
        (!lines.is_empty()).then(|| lines.join("; ")),
        "no work that could go has stood still for a minute",
        "Check that a dispatcher and a retrier are running, and what their logs say of RabbitMQ and Redis. See HookladderQueueStalled in the runbook.",
    )
}

/// Logs the same findings, once the services are there.
pub async fn warn_at_start(node: Arc<Node>) {
    // A node whose scripts cannot run never becomes ready.
    if !retry_forever(|| node.store.server().script_abilities()).await.can_read_clock {
        tracing::error!(
            check = "redis_scripts",
            "Redis does not let scripts call `TIME`, so nothing can be delivered"
        );
    }
    node.health.ready().await;
    for Check { name, detail, fix, .. } in examine(&node).await.iter().filter(|check| !check.ok) {
        tracing::warn!(check = name, fix, "{detail}");
    }
}

async fn examine_journal(node: &Node) -> Result<Check, StoreError> {
    let found = match node.journal.problem().await? {
        Some(Problem::Restoring) => "Redis may have forgotten changes, and has not been restored yet",
        Some(Problem::Missing) => {
            "RabbitMQ lacks the journal or a part of it, so only Redis has some changes"
        }
        Some(Problem::Behind) => "the journal has not been kept up to date",
        None => {
            let well = match node.store.server().script_abilities().await?.can_read_info {
                true => "RabbitMQ has a copy of every app, webhook, token and event type",
                false => {
                    "it is complete, but an outdated Redis is noticed late, as scripts may not call `INFO` (the right `+info`)"
                }
            };
            return Ok(check("journal", None, well, ""));
        }
    };
    let cause =
        node.chores.last_error(chores::JOURNAL).map(|error| format!(" (this node's last try: {error})"));
    let fix = "Nodes mend this by themselves within a minute, if they can write to Redis and RabbitMQ and have every key that is in use in HOOKLADDER_ENCRYPTION_KEY.";
    Ok(check("journal", Some(format!("{found}{}", cause.unwrap_or_default())), "", fix))
}
