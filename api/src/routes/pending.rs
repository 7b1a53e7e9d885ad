//! Stepping in for one delivery: sending it again, skipping it, and finding those that block an ordering key.

use axum::Json;
use axum::http::StatusCode;
use hookladder_model::delivery::WaitReason;
use hookladder_shared::time;
use hookladder_store::lines::Blocker;
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Observing, Retrying};
use crate::input::NoFields;
use crate::operations::{deliveries, webhooks};
use crate::params::Id;
use crate::problem::Result;
use crate::state::State;
use crate::views::delivery::DeliveryView;

const MOST_BLOCKED_KEYS: usize = 50;

/// Send a delivery again
///
/// The ids stay the same and the schedule starts afresh. It resolves the delivery's dead letter, if
/// there is one; otherwise the event must still be in the app's log, or the delivery must block an ordering key.
#[utoipa::path(post, path = "/apps/{app}/deliveries/{id}/retry", tag = "Deliveries", responses((status = 202, body = DeliveryView)))]
pub async fn retry_delivery(
    api: State,
    access: Access<Retrying>,
    Id(id): Id,
    _: NoFields,
) -> Result<(StatusCode, Json<DeliveryView>)> {
    let record = deliveries::retry(&api, &access, &id).await?;
    let held_for = webhooks::reason_to_wait(&api, &access.app.id, &record.progress.webhook_id).await?;
    let mut view = DeliveryView::new(&record, held_for == Some(WaitReason::Paused), access.sight);
    view.held_for = held_for;
    Ok((StatusCode::ACCEPTED, Json(view)))
}

/// Skip a pending delivery
///
/// It becomes a dead letter with the reason `skipped`, so that later deliveries with its ordering key can go. A request
/// that is already open is not recalled. Its event must still be in the app's log, or it must block an ordering key.
#[utoipa::path(post, path = "/apps/{app}/deliveries/{id}/skip", tag = "Deliveries", responses((status = 200, body = DeliveryView)))]
pub async fn skip_delivery(
    api: State,
    access: Access<Retrying>,
    Id(id): Id,
    _: NoFields,
) -> Result<Json<DeliveryView>> {
    Ok(Json(DeliveryView::new(&deliveries::skip(&api, &access, &id).await?, false, access.sight)))
}

/// An ordering key whose first delivery has failed an attempt.
#[derive(Serialize, ToSchema)]
pub struct BlockedKey {
    /// The delivery that blocks it.
    delivery_id: String,
    /// `null` if neither the history nor Redis's copy of its message had room for it.
    delivery: Option<DeliveryView>,
    blocked_since: i64,
    /// How many deliveries wait behind that one.
    waiting: u64,
}

#[derive(Serialize, ToSchema)]
pub struct BlockedKeyList {
    blocked_keys: Vec<BlockedKey>,
    /// How many keys are blocked in all.
    total: u64,
}

/// List the 50 ordering keys that have been blocked for longest
#[utoipa::path(get, path = "/apps/{app}/webhooks/{id}/blocked-keys", tag = "Deliveries", responses((status = 200, body = BlockedKeyList)))]
pub async fn list_blocked_keys(
    api: State,
    Access { app, sight, .. }: Access<Observing>,
    Id(id): Id,
) -> Result<Json<BlockedKeyList>> {
    let is_paused = webhooks::find(&api, &app.id, &id).await?.value.is_held();
    let (total, blockers) = api.node.store.lines().blockers(&app.id, &id, MOST_BLOCKED_KEYS).await?;
    let (history, mut blocked_keys) = (api.history(&app.id).await?, Vec::new());
    for Blocker { delivery_id, since, waiting } in blockers {
        let delivery =
            history.delivery(&delivery_id).await?.map(|record| DeliveryView::new(&record, is_paused, sight));
        blocked_keys.push(BlockedKey { delivery_id, delivery, blocked_since: time::seconds(since), waiting });
    }
    Ok(Json(BlockedKeyList { blocked_keys, total }))
}
