//! Erasing an event's payload.

use hookladder_model::erasures::MAX_ERASURES;
use hookladder_shared::time;
use hookladder_store::apps::{Writes, Written};
use hookladder_store::tombstones::TOMBSTONE_LIFETIME;

use crate::auth::{Access, Managing};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, wait_for_caches};

/// The first step notes the event's id in its app. From then on nothing serves or sends the payload, wherever a copy is.
/// The second takes the copies out of Redis. Both are safe to repeat.
pub async fn erase(api: &Api, access: &Access<Managing>, event_id: &str) -> Result<()> {
    note_erasure(api, access, event_id).await?;
    wait_for_caches().await;
    Ok(api.history(&access.app.id).await?.remove_copies(&api.archive.publisher, event_id).await?)
}

async fn note_erasure(api: &Api, access: &Access<Managing>, event_id: &str) -> Result<()> {
    let (node, settings) = (&api.node, &api.node.settings);
    // A delivery may wait for that long, and then become a dead letter.
    let lifetime = settings.max_pause.max(settings.max_wait).max(settings.log_age) + TOMBSTONE_LIFETIME;
    loop {
        let view = node.registry.reload(&access.app.id).await?.ok_or_else(|| Problem::not_found("app"))?;
        let (mut erasures, mut writes, now) = (view.erasures.clone(), Writes::default(), time::now());
        if !erasures.add(event_id, now, now + time::millis(lifetime)) {
            let days = lifetime.as_secs() / time::DAY.as_secs();
            return Err(Code::LimitReached
                .because(format!("an app may have {MAX_ERASURES} payloads erased in {days} days")));
        }
        let write = node.store.apps().write_at(&view.app, Some(&view.version), writes.erasures(&erasures));
        if node.audit.record_write(access.action("event.payload_erased", event_id), write).await?
            == Written::Ok
        {
            return Ok(());
        }
    }
}
