//! Checks Redis's set-up, and that this node can open what is stored there.

use hookladder_egress::endpoint::Endpoint;
use hookladder_node::Node;
use hookladder_settings::Settings;
use hookladder_shared::time;
use hookladder_shared::time::Millis;
use hookladder_store::apps::Snapshot;
use hookladder_store::server::{Info, Memory, ScriptAbilities};
use hookladder_store::{Order, StoreError};

use crate::{Check, SAMPLE, check, skipped};

/// Returns the sample of apps.
pub async fn examine_redis(node: &Node, checks: &mut Vec<Check>) -> Result<Vec<Snapshot>, StoreError> {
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
        (skew > time::CLOCK_SKEW)
            .then(|| format!("this node's clock and Redis's differ by {} s", skew / 1000)),
        "this node's clock agrees with Redis's",
        "Run NTP on every machine. Retries are timed, and signatures dated, by each node's own clock.",
    )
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
