//! Checks that RabbitMQ has our queues, and has dropped none of their messages.

use std::collections::BTreeMap;

use futures_util::future::OptionFuture;
use hookladder_amqp::probe::{depth, exchange_exists};
use hookladder_amqp::{BrokerError, timed};
use hookladder_model::delivery::Status;
use hookladder_node::Node;
use hookladder_runtime::intervals::POLL;
use hookladder_shared::time;
use hookladder_store::StoreError;
use hookladder_store::apps::Snapshot;
use hookladder_store::history::HistoryPage;

use crate::{Check, NO_REDIS, SAMPLE, check, skipped};

/// `apps` is the sample, if Redis could be read.
pub async fn examine_broker(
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
        tokio::time::sleep(POLL).await;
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
