//! Keeps all event logs and histories within their age and, together, within `logs_budget`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookladder_shared::node::Node;
use hookladder_shared::outage::persist;
use hookladder_shared::store::StoreError;

const SHORTEST_PAUSE: Duration = Duration::from_secs(5);

pub async fn run(node: Arc<Node>) {
    loop {
        // With very many apps, sweeping still takes only a twentieth of the time.
        let took = persist(|| sweep(&node)).await;
        tokio::time::sleep(SHORTEST_PAUSE.max(took * 20).min(SHORTEST_PAUSE * 60)).await;
    }
}

async fn sweep(node: &Node) -> Result<Duration, StoreError> {
    let (store, started) = (&node.store, Instant::now());
    store.catalogue_version().await?;
    let mut sizes = Vec::new();
    for app_id in store.app_ids().await? {
        sizes.extend(store.sweep(&app_id).await?);
    }
    store.set_log_share(share(sizes, node.settings.logs_budget)).await?;
    Ok(started.elapsed())
}

/// The most bytes that any one log may hold. Small logs stay whole and the large ones divide the
/// rest: with a budget of 100, logs of 10, 60 and 70 get a share of 45. Under the budget, the
/// share lets every log grow by its part of what is free.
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
