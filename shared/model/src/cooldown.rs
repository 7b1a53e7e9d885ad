//! A time during which a whole webhook gets no requests, because the other side has asked for that.

use std::time::Duration;

use hookladder_shared::time::{self, MINUTE, Millis};
use serde::{Deserialize, Serialize};

use crate::delivery::WaitReason;
use crate::webhook::Webhook;

/// One answer cannot stop a webhook's other deliveries for longer than this.
pub const LONGEST: Duration = MINUTE.saturating_mul(5);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cooldown {
    pub reason: WaitReason,
    pub until: Millis,
    /// The webhook's `updated_at`. Any change ends the cooldown, as it may have mended the cause.
    pub revision: Millis,
}

impl Cooldown {
    pub fn new(reason: WaitReason, wait: Duration, revision: Millis) -> Self {
        Self { reason, until: time::now() + time::millis(wait.min(LONGEST)), revision }
    }

    pub fn applies_to(&self, webhook: &Webhook) -> bool {
        self.revision == webhook.updated_at && time::now() < self.until
    }
}
