//! Erasing an event's payload.

use hookladder_history::Noted;
use hookladder_model::erasures::MAX_ERASURES;
use hookladder_shared::time;
use hookladder_store::StoreError;

use crate::auth::{Access, Managing};
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, wait_for_caches};

pub async fn erase(api: &Api, access: &Access<Managing>, event_id: &str) -> Result<()> {
    let (history, event_ids) = (&api.node.history, [event_id.to_owned()]);
    let noted = history.note_erasures(&access.app.id, &event_ids).await;
    if matches!(noted, Ok(Noted::Ok) | Err(StoreError::NotJournalled(_))) {
        api.node.audit.record(access.action("event.payload_erased", event_id)).await;
    }
    match noted? {
        Noted::Ok => wait_for_caches().await,
        Noted::NoSuchApp => return Err(Problem::not_found("app")),
        Noted::NoRoom => {
            let days = history.lifetime_of_erasures().as_secs() / time::DAY.as_secs();
            return Err(Code::LimitReached
                .because(format!("an app may have {MAX_ERASURES} payloads erased in {days} days")));
        }
    }
    Ok(api.history(&access.app.id).await?.remove_copies(&api.archive.publisher, &event_ids).await?)
}
