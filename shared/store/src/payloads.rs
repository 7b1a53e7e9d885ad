//! Takes an erased payload out of the event log and the history.
//!
//! | Key | Holds |
//! |---|---|
//! | `APP:log_copy:<epoch>` | The log, while it is being copied without the payloads |
//! | `APP:erasing:<epoch>` | Hash of what replaces each of those events, by sequence |

use std::collections::BTreeSet;

use hookladder_model::app::App;
use hookladder_shared::Event;
use hookladder_shared::time::Millis;
use redis::cmd;

use crate::error::StoreError;
use crate::scripts::script;
use crate::{Store, digests};

/// The places that hold a payload, for erasing it.
#[derive(Clone, Copy)]
pub struct Payloads<'a> {
    store: &'a Store,
}

impl Store {
    pub fn payloads(&self) -> Payloads<'_> {
        Payloads { store: self }
    }
}

impl Payloads<'_> {
    /// Replaces the event at `sequence` with what is left of it without its payload.
    pub async fn erase_from_log(self, app: &App, sequence: u64, event: &Event) -> Result<(), StoreError> {
        let mut call = self.store.call(script!("history/erase_from_log"), &app.id);
        call.keys(["log_copy", "erasing"].map(|name| format!("{name}:{}", app.created_at))).declare("log");
        call.arg(app.created_at).arg(sequence).arg(event.without_payload().to_json());
        while !self.store.run::<bool>(&call).await? {}
        Ok(())
    }

    /// Removes the request and the response from each of the delivery's attempts.
    pub async fn erase_from_history(self, app_id: &str, delivery_id: &str) -> Result<(), StoreError> {
        let mut call = self.store.call(script!("history/erase_from_history"), app_id);
        self.store.run(call.keys(["state", "deliveries", "blocker_messages"]).arg(delivery_id)).await
    }

    /// Removes the response's body and headers from the delivery's attempt that was made `at`.
    pub async fn erase_response(self, app_id: &str, delivery_id: &str, at: Millis) -> Result<(), StoreError> {
        let mut call = self.store.call(script!("history/erase_response"), app_id);
        self.store.run(call.keys(["state", "deliveries"]).arg(delivery_id).arg(at)).await
    }

    /// The webhooks at which the event has a chain that is being attempted, or that waits for a retry.
    pub async fn webhooks_with_open_chains(
        self,
        app: &App,
        event_id: &str,
    ) -> Result<BTreeSet<String>, StoreError> {
        let key =
            self.store.key(&app.id, format_args!("o:{}", digests::event_digest(app.created_at, event_id)));
        let fields: Vec<String> = self.store.query(cmd("HKEYS").arg(key)).await?;
        // See `lua/lib/chains.lua`: a field is `<webhook>` or `<webhook>/<generation>`, and one that ends in `+` is no chain.
        let chains = fields.iter().filter(|field| !field.ends_with('+'));
        Ok(chains.filter_map(|chain| chain.split('/').next()).map(str::to_owned).collect())
    }

    /// The webhooks that have any record in the history. A deleted one can still have pending deliveries.
    pub async fn webhooks_with_history(self, app_id: &str) -> Result<BTreeSet<String>, StoreError> {
        let fields: Vec<String> = self.store.query(cmd("HKEYS").arg(self.store.key(app_id, "state"))).await?;
        let lists = fields.iter().filter_map(|field| field.strip_prefix("bytes:")?.split_once(':'));
        Ok(lists.map(|(webhook_id, _)| webhook_id.to_owned()).collect())
    }
}
