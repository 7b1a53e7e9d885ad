//! What is kept of a secret or a key pair after it has been replaced.

use hookladder_shared::secret::Secret;
use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};

/// The secret before a rotation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Previous {
    pub secret: Secret,
    pub expires_at: Millis,
}
