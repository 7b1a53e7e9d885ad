//! Standard Webhooks' endpoint challenge, by which a receiver shows that it expects a webhook's requests.

use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::key::Key;
use super::v2a::{V2A, parse_public_key};
use super::{Profile, VerifyError};

/// The request's header that holds the challenge.
pub const HEADER: &str = "webhook-challenge";

/// The response's header that holds the answer.
pub const ANSWER_HEADER: &str = "webhook-challenge-response";

fn hmac(key: &[u8], message: &[u8]) -> Vec<u8> {
    // HMAC takes a key of any length.
    let mac = Hmac::<Sha256>::new_from_slice(key);
    mac.map(|mac| mac.chain_update(message).finalize().into_bytes().to_vec()).unwrap_or_default()
}

fn labelled_answer(label: &str, key: &[u8], challenge: &[u8]) -> String {
    format!("{label},{}", BASE64_STANDARD.encode(hmac(&hmac(key, b"wev-v1"), challenge)))
}

impl Key {
    #[doc(hidden)]
    pub fn answer(&self, challenge: &[u8]) -> String {
        labelled_answer("v1", self.bytes.bytes(), challenge)
    }
}

/// The answer of a receiver that has the webhook's secret.
pub fn answer(profile: &Profile, secret: &[u8], challenge: &[u8]) -> Result<String, VerifyError> {
    let key = profile.secret.key(secret).map_err(|invalid| VerifyError::InvalidSecret(invalid.rule()))?;
    Ok(key.answer(challenge))
}

/// The answer of a receiver that has the webhook's endpoint id and public key.
pub fn answer_v2a(endpoint_id: &str, public_key: &str, challenge: &[u8]) -> Result<String, VerifyError> {
    let key = [&parse_public_key(public_key)?.to_bytes()[..], b".", endpoint_id.as_bytes()].concat();
    Ok(labelled_answer(V2A, &key, challenge))
}
