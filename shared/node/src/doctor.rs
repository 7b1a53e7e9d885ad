//! Looks for what would lose data, and says how to fix it.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::OptionFuture;
use hookladder_amqp::probe::{depth, exchange_exists};
use hookladder_amqp::{BrokerError, timed};
use hookladder_egress::endpoint::Endpoint;
use hookladder_model::delivery::Status;
use hookladder_runtime::retry::retry_forever;
use hookladder_shared::time;
use hookladder_shared::time::Millis;
use hookladder_store::apps::Snapshot;
use hookladder_store::history::HistoryPage;
use hookladder_store::server::{Info, Memory, ScriptAbilities};
use hookladder_store::{Order, StoreError};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::journal::Problem;
use crate::settings::Settings;
use crate::{Node, stalls};

/// A sample keeps start-up light on Redis: the newest apps, and this many of their webhooks.
const SAMPLE: usize = 200;

const NO_REDIS: &str = "Redis cannot be read";

/// A retry is early or late by as much as the clocks differ.
const TOLERATED_SKEW: Millis = 2000;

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
    let apps = examine_redis(node, &mut checks).await;
    // While Redis is being restored, the journal's check says so.
    if let Some(error) = apps.as_ref().err().filter(|error| !matches!(error, StoreError::Untrusted)) {
        checks.push(unreachable_service("redis", error));
    }
    checks.push(examine_journal(node).await.unwrap_or_else(|_| skipped("journal", NO_REDIS)));
    if let Err(error) = examine_broker(node, apps.as_deref().ok(), &mut checks).await {
        checks.push(unreachable_service("rabbitmq", &error));
    }
    let stalls = examine_stalls(node).await;
    // Other nodes report their stalls through Redis.
    checks.push(if stalls.ok && apps.is_err() { skipped("stalls", NO_REDIS) } else { stalls });
    checks
}

async fn examine_stalls(node: &Node) -> Check {
    const MOST_NAMED: usize = 10;
    let stalls = stalls::find_all(node).await;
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
pub(super) async fn warn_at_start(node: &Node) {
    // A node whose scripts cannot run never becomes ready.
    if !retry_forever(|| node.store.server().script_abilities()).await.can_read_clock {
        tracing::error!(
            check = "redis_scripts",
            "Redis does not let scripts call `TIME`, so nothing can be delivered"
        );
    }
    node.health.ready().await;
    for Check { name, detail, fix, .. } in examine(node).await.iter().filter(|check| !check.ok) {
        tracing::warn!(check = name, fix, "{detail}");
    }
}

/// Returns the sample of apps.
async fn examine_redis(node: &Node, checks: &mut Vec<Check>) -> Result<Vec<Snapshot>, StoreError> {
    let store = &node.store;
    let abilities = store.server().script_abilities().await?;
    checks.extend(judge_scripts(&abilities, store.server().may_run(&["INFO"]).await.unwrap_or(false)));
    if !abilities.can_read_clock {
        return Ok(Vec::new());
    }
    checks.extend(missing_rights(node).await?);
    match store.server().info().await? {
        Some(servers) => {
            checks.extend(judge_servers(&servers));
            checks.push(judge_memory(&servers, &node.settings));
        }
        None => checks.extend(
            ["redis_eviction", "redis_persistence", "redis_memory"]
                .map(|name| skipped(name, "the Redis user lacks the right `+info`")),
        ),
    }
    let (before, theirs, after) = (time::now(), store.server().clock().await?, time::now());
    checks.push(judge_clock(before, theirs, after));

    let (mut apps, mut unreadable, mut room) = (Vec::new(), Vec::new(), SAMPLE);
    for app in store.apps().list(Order::NewestFirst, None, SAMPLE).await?.0 {
        let Some(mut snapshot) = store.apps().snapshot(&app.id).await? else { continue };
        snapshot.webhooks.truncate(room);
        room -= snapshot.webhooks.len();
        let own = node.settings.encryption_key.open(&app.id, &app.client_secret).err();
        let endpoints =
            snapshot.webhooks.iter().map(|webhook| Endpoint::new(&app, webhook, node.settings.rules()));
        let cause = own
            .map(|error| error.to_string())
            .or_else(|| endpoints.filter_map(Result::err).next().map(|error| error.to_string()));
        unreadable.extend(cause.map(|cause| format!("a record of the app {} is unusable: {cause}", app.id)));
        apps.push(snapshot);
    }
    checks.push(check(
        "encryption_key",
        unreadable.into_iter().next(),
        &format!("the stored secrets open, in a sample of up to {SAMPLE} apps and webhooks"),
        "Give every node the same HOOKLADDER_ENCRYPTION_KEY, with the old key after the new, and the same profiles.",
    ));
    Ok(apps)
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
    let cause = node.journal.last_error().map(|error| format!(" (this node's last try: {error})"));
    let fix = "Nodes mend this by themselves within a minute, if they can write to Redis and RabbitMQ and have every key that is in use in HOOKLADDER_ENCRYPTION_KEY.";
    Ok(check("journal", Some(format!("{found}{}", cause.unwrap_or_default())), "", fix))
}

/// A user who may not call `INFO` at all has been given those rights on purpose, and the journal's check mentions it.
fn judge_scripts(abilities: &ScriptAbilities, user_may_call_info: bool) -> Option<Check> {
    let (trouble, fix) = if !abilities.can_read_clock {
        (
            "scripts may not call `TIME`, so nothing can be delivered",
            "Give the Redis user the right `+time`. If your provider refuses `TIME` in scripts, use another kind of Redis.",
        )
    } else if !abilities.can_read_info && user_may_call_info {
        (
            "this Redis refuses `INFO` in scripts, so a failover that forgets changes is noticed late",
            "Use a Redis that allows it, or accept the limit that the manual describes under losing Redis.",
        )
    } else {
        return None;
    };
    Some(check("redis_scripts", Some(trouble.into()), "", fix))
}

/// A user without these rights can still deliver, so nothing else would point them out.
async fn missing_rights(node: &Node) -> Result<Option<Check>, StoreError> {
    let (store, namespace) = (&node.store, &node.settings.namespace);
    let channel = store.log().channel("any");
    if store.server().may_run(&["PUBLISH", &channel, "1"]).await?
        && store.server().may_run(&["SUBSCRIBE", &channel]).await?
    {
        return Ok(None);
    }
    let trouble =
        "the Redis user may not use our channels, so streams hear of events and revocations up to 30 s late";
    let fix = format!("Add `&{namespace}:* +@pubsub` to the user's ACL rules.");
    Ok(Some(check("redis_rights", Some(trouble.into()), "", &fix)))
}

fn judge_servers(servers: &[Info]) -> [Check; 2] {
    let is = |info: &Info, field, value| info.get(field).is_some_and(|found| found == value);
    let evicting = servers.iter().filter(|info| !is(info, "maxmemory", "0"));
    let policy = evicting.filter_map(|info| info.get("maxmemory_policy")).find(|it| *it != "noeviction");
    let volatile = servers.iter().any(|info| is(info, "aof_enabled", "0"));
    [
        check(
            "redis_eviction",
            policy.map(|policy| format!("Redis evicts keys when it is full ({policy})")),
            "Redis evicts nothing",
            "Set `maxmemory-policy noeviction`.",
        ),
        check(
            "redis_persistence",
            volatile.then(|| "Redis has no append-only file, so a restart forgets history, and which events were delivered".into()),
            "Redis keeps an append-only file",
            "Set `appendonly yes`, or make sure that your provider keeps a replica.",
        ),
    ]
}

fn judge_memory(servers: &[Info], settings: &Settings) -> Check {
    let limited = Vec::from_iter(servers.iter().filter_map(Memory::of));
    let usable: usize = limited.iter().map(|memory| memory.usable()).sum();
    let budgets = [settings.logs_budget, settings.dead_index_budget, settings.audit_budget]
        .into_iter()
        .fold(0, usize::saturating_add);
    let trouble = match limited.iter().find(|memory| memory.is_nearly_full()) {
        Some(memory) => Some(format!("Redis uses {} of its {} MiB, and deliveries wait while it is full", memory.used >> 20, memory.limit >> 20)),
        None => (limited.len() == servers.len() && usable < budgets).then(|| {
            format!("the budgets come to {} MiB and Redis has room for {}, so history is trimmed sooner than they say", budgets >> 20, usable >> 20)
        }),
    };
    let fix = "Raise `maxmemory`, or lower `logs_budget`, `dead_index_budget` and `audit_budget` to three quarters of it.";
    check("redis_memory", trouble, "Redis has room for the budgets", fix)
}

/// Redis's clock read `theirs` at some moment between our `before` and `after`.
fn judge_clock(before: Millis, theirs: Millis, after: Millis) -> Check {
    let skew = (before - theirs).max(theirs - after);
    check(
        "clock",
        (skew > TOLERATED_SKEW).then(|| format!("this node's clock and Redis's differ by {} s", skew / 1000)),
        "this node's clock agrees with Redis's",
        "Run NTP on every machine. Retries are timed, and signatures dated, by each node's own clock.",
    )
}

/// `apps` is the sample, if Redis could be read.
async fn examine_broker(
    node: &Node,
    apps: Option<&[Snapshot]>,
    checks: &mut Vec<Check>,
) -> Result<(), BrokerError> {
    let (connection, names) = (node.broker.connect("doctor").await?, &node.topology.namespace);
    let depths = async || {
        let (mut depths, mut channel) = (BTreeMap::new(), timed(connection.create_channel()).await?);
        for queue in node.topology.queues().into_iter().chain([names.archive()]) {
            let messages = timed(depth(&channel, queue.clone())).await?;
            if messages.is_none() {
                channel = timed(connection.create_channel()).await?;
            }
            depths.insert(queue.to_string(), messages);
        }
        Ok::<_, BrokerError>(depths)
    };
    let mut missing: Vec<String> =
        depths().await?.into_iter().filter(|(_, depth)| depth.is_none()).map(|(queue, _)| queue).collect();
    for exchange in node.topology.exchanges() {
        if !timed(exchange_exists(&connection, exchange.clone())).await? {
            missing.push(exchange.to_string());
        }
    }
    checks.push(check(
        "queues",
        (!missing.is_empty()).then(|| format!("RabbitMQ lacks {}", missing.join(", "))),
        "all queues and exchanges exist",
        "Nodes declare them again within seconds, if their user has the configure permission. Find out who deleted them.",
    ));

    // Policies cannot be read over AMQP, but their effect shows: fewer messages than deliveries
    // that wait. A message between two queues is in neither, so the shortfall has to last.
    let mut shortfall = usize::MAX;
    for _ in 0..5 {
        let waiting = OptionFuture::from(apps.map(|apps| waiting_deliveries(node, apps))).await;
        let Some(Ok(waiting)) = waiting else {
            checks.push(skipped("dropped_messages", NO_REDIS));
            return Ok(());
        };
        let holds_deliveries = |queue: &str| {
            let name = node.topology.short_name(queue);
            name.starts_with("delay.") || ["due", "retries"].contains(&name)
        };
        let depths = depths().await?.into_iter().filter(|(queue, _)| holds_deliveries(queue));
        shortfall =
            shortfall.min(waiting.saturating_sub(depths.filter_map(|(_, n)| n).sum::<u32>() as usize));
        if shortfall == 0 {
            break;
        }
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
    checks.push(check(
        "dropped_messages",
        (shortfall > 0).then(|| format!("at least {shortfall} waiting deliveries have no message in RabbitMQ")),
        "RabbitMQ holds a message for each waiting retry in the sample",
        "Run `rabbitmqctl list_policies`, and keep `max-length`, `message-ttl` and `overflow: drop-head` off these queues. Then retry the pending deliveries.",
    ));
    Ok(())
}

/// How many of the sample's deliveries are not due for a while, and so must be in a rung.
async fn waiting_deliveries(node: &Node, apps: &[Snapshot]) -> Result<usize, StoreError> {
    let mut waiting = 0;
    for Snapshot { app, webhooks, .. } in apps {
        for webhook in webhooks {
            let (pending, _) = node
                .store
                .deliveries()
                .list(&app.id, &webhook.id, HistoryPage::newest(&[Status::Pending], SAMPLE))
                .await?;
            let soon = Some(time::now() + 10_000);
            let retries = pending.iter().filter(|record| record.progress.waiting(false).is_none());
            waiting += retries.filter(|record| record.progress.next_attempt_at > soon).count();
        }
    }
    Ok(waiting)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_answer_is_no_skew() {
        assert!(judge_clock(10_000, 19_000, 20_000).ok);
        assert!(judge_clock(10_000, 8_500, 10_001).ok);
        assert!(judge_clock(10_000, 70_001, 10_001).detail.contains("60 s"));
        assert!(!judge_clock(10_000, 7_000, 10_001).ok);
    }
}
