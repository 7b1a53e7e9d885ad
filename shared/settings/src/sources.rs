//! The places that settings come from.

use std::collections::BTreeMap;
use std::path::Path;

use hookladder_shared::text;

use crate::mistake::Mistake;

/// These also have a `_file` form, and no error repeats their value.
pub const SECRET_SETTINGS: [&str; 9] = [
    "amqp_url",
    "redis_url",
    "database_url",
    "admin_token",
    "encryption_key",
    "egress_proxy",
    "smtp_url",
    "oidc_client_secret",
    "aws_secret_access_key",
];

/// Where settings come from.
#[derive(Clone, Default)]
pub struct Sources {
    /// By setting name, such as `amqp_url`.
    pub flags: BTreeMap<String, String>,
    /// By variable name. Values are bytes, since a signing key need not be text.
    pub environment: BTreeMap<String, Vec<u8>>,
    /// By setting name; they apply where nothing else does.
    pub fallbacks: BTreeMap<String, String>,
    /// Adds loopback to `allow_networks`, for development.
    pub always_allow_loopback: bool,
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, Mistake> {
    std::fs::read(path).map_err(|cause| Mistake::Unreadable { path: path.to_owned(), cause })
}

pub fn read_text(path: &Path) -> Result<String, Mistake> {
    let bytes = read_bytes(path)?;
    let text = text::decode(&bytes).map_err(|error| Mistake::refused(error).at(path.display()))?;
    Ok(text.into_owned())
}
