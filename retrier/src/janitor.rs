//! Keeps all event logs and histories within their age and, together, within `logs_budget` and the memory that
//! Redis has. On the same round of the apps, it replaces any fence message that was lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_amqp::publisher::Publisher;
use hookladder_apps::fences;
use hookladder_model::app::App;
use hookladder_node::Node;
use hookladder_runtime::chores::{self, Chore, RoundResult, Schedule};
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::pause_after_round;
use hookladder_store::server::Memory;
use hookladder_store::{Store, StoreError};

pub struct Janitor {
    node: Arc<Node>,
    publisher: Publisher,
    last_round_took: Duration,
}

impl Janitor {
    pub fn new(node: Arc<Node>, publisher: Publisher) -> Self {
        Self { node, publisher, last_round_took: Duration::ZERO }
    }
}

impl Chore for Janitor {
    const SCHEDULE: Schedule = chores::JANITOR;

    async fn round(&mut self) -> RoundResult {
        self.last_round_took = sweep(&self.node, &self.publisher).await?;
        Ok(())
    }

    async fn rest(&mut self, pause: Duration) {
        tokio::time::sleep(pause_after_round(self.last_round_took, pause)).await;
    }
}

/// Until an app's fence has passed, its AMQP events become dead letters. The message is gone if the API
/// node died before publishing it. One too many does no harm.
async fn replace_fence(node: &Node, publisher: &Publisher, app: &App) {
    for fence in fences::messages(app, &node.settings.namespace) {
        if let Err(error) = publisher.publish([fence]).await {
            log_failure("replacing a fence", &error);
        }
    }
}

async fn sweep(node: &Node, publisher: &Publisher) -> Result<Duration, StoreError> {
    let (store, started) = (&node.store, Instant::now());
    // Trimming goes on while Redis waits to be restored, since a full Redis has no room for that.
    match store.catalogue().version().await {
        Ok(_) | Err(StoreError::Untrusted) => {}
        Err(error) => return Err(error),
    }
    let mut apps = Vec::new();
    for app_id in store.apps().ids_even_if_untrusted().await? {
        let mut retention = None;
        if let Ok(Some(app)) = store.apps().get(&app_id).await {
            replace_fence(node, publisher, &app.value).await;
            retention = app.value.retention.map(|period| period.0);
        }
        let sizes = store.deliveries().sweep(&app_id, usize::MAX, retention).await?;
        apps.push((app_id, sizes.iter().sum(), sizes));
    }
    // The budget is divided among apps first, so having many webhooks wins an app no more of it.
    let totals = Vec::from_iter(apps.iter().map(|(_, total, _)| *total));
    let budget = room_in_redis(store, totals.iter().sum()).await?.min(node.settings.logs_budget);
    let app_share = share(totals, budget);
    for (app_id, _, sizes) in apps.into_iter().filter(|(_, total, _)| *total > app_share) {
        store.deliveries().sweep(&app_id, share(sizes, app_share), None).await?;
    }
    // This comes last, as a full Redis would refuse it.
    store.catalogue().set_log_share(app_share).await?;
    Ok(started.elapsed())
}

/// How many bytes of logs and histories Redis has room for, given that it `holds` so many now.
async fn room_in_redis(store: &Store, holds: usize) -> Result<usize, StoreError> {
    let Some(servers) = store.server().info().await? else {
        return Ok(if store.server().is_full().await? { holds / 2 } else { usize::MAX });
    };
    let room = |memory: Memory| memory.room_for_history(holds);
    Ok(servers.iter().filter_map(Memory::of).map(room).min().unwrap_or(usize::MAX))
}

/// The most bytes that any one of `sizes` may be. Small ones stay whole and the large ones divide the
/// rest: with a budget of 100, sizes of 10, 60 and 70 get a share of 45. Under the budget, the
/// share lets each grow by its part of what is free.
fn share(mut sizes: Vec<usize>, budget: usize) -> usize {
    sizes.retain(|size| *size > 0);
    sizes.sort_unstable();
    let mut left = budget;
    for (index, size) in sizes.iter().enumerate() {
        let equal_part = left / (sizes.len() - index);
        if *size > equal_part {
            return equal_part;
        }
        left -= size;
    }
    let largest = sizes.last().copied().unwrap_or(0);
    // Only the logs that are near the share are held back by it, so only they divide what is free.
    largest + left / sizes.iter().filter(|size| **size >= largest / 2).count().max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_logs_give_way_first() {
        assert_eq!(share(vec![70, 10, 60], 100), 45);
        assert_eq!(share(vec![50, 50, 50], 90), 30);
        assert_eq!(share(vec![1, 20, 20], 101), 50);
        assert_eq!(share(Vec::new(), 100), 100);
    }
}
