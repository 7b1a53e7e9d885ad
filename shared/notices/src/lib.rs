//! Tells the operator and the customer how a webhook is doing. Internal to Hookladder.
//!
//! A **notice** is an operational event for the operator, and an e-mail for each of the app's contacts. Dispatchers note
//! failed attempts ([`FailureNotes`]). A retrier's chore ([`Reporter`]) follows those webhooks, and `phases` decides when
//! one is failing and when it has recovered.
#![doc(hidden)]

mod failure_notes;
mod mail;
mod phases;
mod reporter;

pub use failure_notes::FailureNotes;
use hookladder_amqp::publisher::Outgoing;
use hookladder_apps::system;
use hookladder_model::webhook::DisabledReason;
use hookladder_node::Node;
use hookladder_shared::time::{self, Millis};
use hookladder_store::StoreError;
pub use reporter::Reporter;
use serde_json::json;

pub enum Happening {
    Failing {
        since: Millis,
    },
    Recovered {
        failing_since: Millis,
    },
    /// `error` is the delivery's own, which only the operator's event carries.
    Paused {
        delivery_id: String,
        error: String,
    },
    Disabled(DisabledReason),
}

pub struct Notice {
    pub app_id: String,
    pub webhook_id: String,
    pub happening: Happening,
    /// Tells it from earlier notices of its kind, so that a repeat of it gets the same ids.
    pub occasion: Millis,
    /// Why the webhook's latest attempt failed, as `delivery::safe_error` says it.
    pub last_error: String,
}

impl Notice {
    fn event_type(&self) -> &'static str {
        match self.happening {
            Happening::Failing { .. } => system::WEBHOOK_FAILING,
            Happening::Recovered { .. } => system::WEBHOOK_RECOVERED,
            Happening::Paused { .. } => system::WEBHOOK_PAUSED,
            Happening::Disabled(_) => system::WEBHOOK_DISABLED,
        }
    }

    fn key(&self) -> String {
        format!("{}/{}", self.webhook_id, self.occasion)
    }

    /// The operational event.
    pub fn event(&self, node: &Node) -> Option<Outgoing> {
        let mut data = match &self.happening {
            Happening::Failing { since } => {
                json!({"failing_since": time::seconds(*since), "error": self.last_error})
            }
            Happening::Recovered { failing_since } => json!({"failing_since": time::seconds(*failing_since)}),
            Happening::Paused { delivery_id, error } => json!({"delivery_id": delivery_id, "error": error}),
            Happening::Disabled(reason) => json!({"reason": reason}),
        };
        (data["app_id"], data["webhook_id"]) = (self.app_id.as_str().into(), self.webhook_id.as_str().into());
        system::report(&node.settings.namespace, &self.app_id, self.event_type(), &self.key(), &data)
    }

    /// The event of each e-mail that is to be sent.
    pub async fn mails(&self, node: &Node) -> Result<Vec<Outgoing>, StoreError> {
        mail::events_for(node, self).await
    }
}
