//! From a webhook's secret to its signing key.

use base64::prelude::*;
use hmac::{Hmac, KeyInit};
use serde::Deserialize;
use sha2::Sha256;

use crate::secret::{Secret, decode_base64};

const WHSEC: &str = "whsec_";
const MAX_SECRET_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SecretFormat {
    /// The key is the secret's own bytes.
    #[default]
    Bytes,
    /// The secret is `whsec_` and the key in base64.
    Whsec,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SecretRule {
    pub format: SecretFormat,
    /// Put before the 64 hex digits of a generated secret in the `bytes` format.
    prefix: String,
    /// A webhook given no secret signs with its app's client secret.
    pub default_to_client_secret: bool,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("{}", self.rule())]
pub enum InvalidSecret {
    Length,
    NotWhsec,
    Missing,
}

impl InvalidSecret {
    /// The rule that the secret breaks, as the end of a sentence about it.
    pub fn rule(self) -> &'static str {
        match self {
            Self::Length => "must be 1 to 1024 bytes",
            Self::NotWhsec => "must be `whsec_` followed by 24 to 75 bytes in base64",
            Self::Missing => "is required",
        }
    }
}

impl SecretRule {
    pub fn generate(&self) -> Secret {
        let bytes: [u8; 32] = rand::random();
        Secret::new(match self.format {
            SecretFormat::Bytes => format!("{}{}", self.prefix, hex::encode(bytes)),
            SecretFormat::Whsec => whsec(&bytes),
        })
    }

    pub fn key(&self, secret: &[u8]) -> Result<Key, InvalidSecret> {
        match self.format {
            SecretFormat::Bytes => Some(secret)
                .filter(|secret| (1..=MAX_SECRET_BYTES).contains(&secret.len()))
                .and_then(Key::new)
                .ok_or(InvalidSecret::Length),
            SecretFormat::Whsec => decode_base64(secret.strip_prefix(WHSEC.as_bytes()).unwrap_or(secret))
                .filter(|bytes| (24..=75).contains(&bytes.len()))
                .and_then(|bytes| Key::new(&bytes))
                .ok_or(InvalidSecret::NotWhsec),
        }
    }
}

fn whsec(key: &[u8]) -> String {
    format!("{WHSEC}{}", BASE64_STANDARD.encode(key))
}

/// An HMAC key with its padding already hashed, so that signing costs only the message.
#[derive(Clone)]
pub struct Key {
    pub(super) bytes: Secret,
    pub(super) mac: Hmac<Sha256>,
}

impl Key {
    fn new(bytes: &[u8]) -> Option<Self> {
        Some(Self { bytes: Secret::new(bytes), mac: Hmac::new_from_slice(bytes).ok()? })
    }

    /// The secret that gives a Standard Webhooks library this same key.
    pub fn to_whsec(&self) -> String {
        whsec(self.bytes.bytes())
    }
}
