//! Stepping in for one delivery: sending it again, or skipping it.

use std::sync::Arc;

use hookladder_history::ending::Ending;
use hookladder_history::{AppHistory, Logged};
use hookladder_model::delivery::{DeliveryRecord, Progress, Status};
use hookladder_model::message::{Delivery, Generation, Reason, SKIPPED_ERROR};
use hookladder_queues::deliveries;
use hookladder_shared::Event;

use super::{dead_letters, webhooks};
use crate::auth::{Access, Retrying};
use crate::problem::{Code, Problem, Result};
use crate::state::Api;

async fn find(history: &AppHistory, id: &str) -> Result<DeliveryRecord> {
    history.delivery(id).await?.ok_or_else(|| Problem::not_found("delivery"))
}

async fn require_event(history: &AppHistory, record: &DeliveryRecord) -> Result<Arc<Event>> {
    history.event_of(record).await?.ok_or_else(|| match record.is_erased {
        true => Problem::erased(),
        false => Code::NotReplayable.because("the event has left the app's log"),
    })
}

async fn start_chain(
    api: &Api,
    history: &AppHistory,
    progress: &Progress,
    event: Arc<Event>,
    generation: Generation,
) -> Result<()> {
    let delivery = history.new_chain(progress, event, generation).await?;
    Ok(api
        .archive
        .publisher
        .publish([deliveries::route(&delivery, &api.node.topology, delivery.due_at)])
        .await?)
}

/// Sends the delivery again, from its dead letter if it has one. Returns its record as it was before.
pub async fn retry(api: &Api, access: &Access<Retrying>, id: &str) -> Result<DeliveryRecord> {
    let history = api.history(&access.app.id).await?;
    let record = find(&history, id).await?;
    if record.is_erased {
        return Err(Problem::erased());
    }
    webhooks::require_active(api, &access.app.id, &record.progress.webhook_id).await?;
    if let Some(letter) = dead_letters::of_delivery(api, access, &record).await? {
        dead_letters::replay(api, &letter).await?;
    } else {
        let generation =
            if record.status == Status::Pending { Generation::RetryNow } else { Generation::Replay };
        start_chain(api, &history, &record.progress, require_event(&history, &record).await?, generation)
            .await?;
    }
    api.node.audit.record(access.action("delivery.retried", id)).await;
    Ok(record)
}

/// Sends a logged event to a webhook, whether or not that has had it before.
pub async fn send_logged(
    api: &Api,
    access: &Access<Retrying>,
    webhook_id: &str,
    logged: Logged,
) -> Result<()> {
    let (app, history) = (&access.app, api.history(&access.app.id).await?);
    let delivery = Delivery {
        sequence: logged.sequence,
        ..Delivery::new(&app.id, app.created_at, webhook_id, Arc::new(logged.event))
    };
    // A record with another sequence is that of an earlier event with the same id.
    if history
        .delivery(&delivery.id())
        .await?
        .is_some_and(|record| record.progress.sequence == logged.sequence)
    {
        return retry(api, access, &delivery.id()).await.map(drop);
    }
    if logged.is_erased {
        return Err(Problem::erased());
    }
    webhooks::require_active(api, &app.id, webhook_id).await?;
    // A first attempt may be waiting in a backlog without a record. `RetryNow` makes dispatchers drop that one.
    start_chain(api, &history, &Progress::of(&delivery), delivery.event.clone(), Generation::RetryNow)
        .await?;
    api.node.audit.record(access.action("delivery.retried", &delivery.id())).await;
    Ok(())
}

/// Makes a pending delivery a dead letter, and returns its record as it then is.
pub async fn skip(api: &Api, access: &Access<Retrying>, id: &str) -> Result<DeliveryRecord> {
    let history = api.history(&access.app.id).await?;
    let record = find(&history, id).await?;
    webhooks::find(api, &access.app.id, &record.progress.webhook_id).await?;
    if record.status != Status::Pending {
        let status = record.status.as_str();
        return Err(Code::NotPending
            .because(format!("only a pending delivery can be skipped, and its status is `{status}`")));
    }
    let (event, ending) =
        (require_event(&history, &record).await?, Ending::Failed(Reason::Skipped, SKIPPED_ERROR.into()));
    let progress = history.end_pending(&api.archive.publisher, &record.progress, event, ending).await?;
    api.node.audit.record(access.action("delivery.skipped", id)).await;
    Ok(DeliveryRecord { status: Status::Failed, progress, ..record })
}
