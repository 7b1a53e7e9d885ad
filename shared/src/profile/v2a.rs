//! Standard Webhooks' `v2a` signatures, which a receiver checks with a public key.

use std::time::{Duration, SystemTime};

use base64::prelude::*;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use http::{HeaderMap, HeaderValue};
use sha2::{Digest, Sha256};

use super::verify::{TOLERANCE, Verified, VerifyError, by_name};
use crate::secret::decode_base64;
use crate::time::{self, Millis};

/// The label of these signatures, and their name in a webhook's `also_sign`.
#[doc(hidden)]
pub const V2A: &str = "v2a";

const ID: &str = "webhook-id";
const TIMESTAMP: &str = "webhook-timestamp";
const SIGNATURE: &str = "webhook-signature";

/// What is signed. `start` is the endpoint's id, the message's id and the timestamp.
fn digest(start: [&[u8]; 3], body: &[&[u8]]) -> [u8; 32] {
    let mut hash = Sha256::new();
    for part in start {
        hash.update(part);
        hash.update(b".");
    }
    body.iter().for_each(|piece| hash.update(piece));
    hash.finalize().into()
}

pub(super) fn parse_public_key(text: &str) -> Result<VerifyingKey, VerifyError> {
    let bytes = text.trim().strip_prefix("whpk_").and_then(|text| decode_base64(text.as_bytes()));
    let key = bytes.and_then(|bytes| VerifyingKey::try_from(&bytes[..]).ok());
    key.ok_or(VerifyError::InvalidSecret("must be a public key: `whpk_` followed by 32 bytes in base64"))
}

#[doc(hidden)]
pub struct KeyPair(SigningKey);

impl KeyPair {
    /// `None` unless the seed has 32 bytes.
    pub fn from_seed(seed: &[u8]) -> Option<Self> {
        Some(Self(SigningKey::from_bytes(seed.try_into().ok()?)))
    }

    pub fn public_key(&self) -> String {
        format!("whpk_{}", BASE64_STANDARD.encode(self.0.verifying_key()))
    }

    /// Adds its signature after any that `headers` has, and the other two Standard Webhooks headers if they are missing.
    pub fn sign(
        &self,
        endpoint_id: &str,
        event_id: &str,
        now: Millis,
        body: &[&[u8]],
        headers: &mut HeaderMap,
    ) {
        let Ok(event_id) = HeaderValue::from_str(event_id) else { return };
        let id = headers.entry(ID).or_insert(event_id).clone();
        let timestamp = headers.entry(TIMESTAMP).or_insert(time::seconds(now).into()).clone();
        let signature =
            self.0.sign(&digest([endpoint_id.as_bytes(), id.as_bytes(), timestamp.as_bytes()], body));
        let own = format!("{V2A},{}", BASE64_STANDARD.encode(signature.to_bytes()));
        let all = Vec::from_iter(
            headers.get(SIGNATURE).map(HeaderValue::as_bytes).into_iter().chain([own.as_bytes()]),
        );
        if let Ok(value) = HeaderValue::from_bytes(&all.join(&b' ')) {
            headers.insert(SIGNATURE, value);
        }
    }
}

/// Like [`verify`](super::verify()), for a `v2a` signature. It needs no secret.
///
/// `endpoint_id` and `public_keys` are those that the webhook shows. During a rotation, pass both keys.
/// [`Verified::secret_index`] says which of them signed.
pub fn verify_v2a(
    endpoint_id: &str,
    public_keys: &[impl AsRef<str>],
    headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    body: &[u8],
) -> Result<Verified, VerifyError> {
    verify_v2a_at(endpoint_id, public_keys, headers, body, SystemTime::now())
}

/// Like [`verify_v2a`], with `now` as the receiver's clock.
pub fn verify_v2a_at(
    endpoint_id: &str,
    public_keys: &[impl AsRef<str>],
    headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    body: &[u8],
    now: SystemTime,
) -> Result<Verified, VerifyError> {
    /// Each one costs a check with every key, and anyone can send a request.
    const MOST_SIGNATURES: usize = 8;
    let keys = public_keys.iter().map(|key| parse_public_key(key.as_ref())).collect::<Result<Vec<_>, _>>()?;
    let headers = by_name(headers);
    let header = |name: &str| headers.get(name).ok_or_else(|| VerifyError::MissingHeader(name.into()));
    let timestamp = header(TIMESTAMP)?;
    let signed = digest([endpoint_id, header(ID)?, timestamp].map(str::as_bytes), &[body]);
    let parse =
        |item: &str| Signature::from_slice(&decode_base64(item.strip_prefix("v2a,")?.as_bytes())?).ok();
    let signatures = Vec::from_iter(header(SIGNATURE)?.split(' ').filter_map(parse).take(MOST_SIGNATURES));
    let has_signed = |key: &VerifyingKey| signatures.iter().any(|it| key.verify_strict(&signed, it).is_ok());
    let secret_index = keys.iter().position(has_signed).ok_or(VerifyError::Mismatch)?;
    let seconds: i64 = timestamp.parse().map_err(|_| VerifyError::Malformed("the timestamp".into()))?;
    if Duration::from_secs(seconds.abs_diff(time::seconds(time::from_system(now)))) > TOLERANCE {
        return Err(VerifyError::Stale);
    }
    Ok(Verified { secret_index, timestamp_signed: true })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_signed_request_verifies_and_only_for_five_minutes() {
        let [ours, other] = [1, 2].map(|byte| KeyPair::from_seed(&[byte; 32]).unwrap());
        let (keys, mut headers) = ([other.public_key(), ours.public_key()], HeaderMap::new());
        ours.sign("ep_1", "one", 1_000_000, &[b"{", b"}"], &mut headers);
        let check = |endpoint_id, keys: &[String], body: &str, seconds| {
            let now = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            verify_v2a_at(endpoint_id, keys, &headers, body.as_bytes(), now).map(|it| it.secret_index)
        };
        assert_eq!(check("ep_1", &keys, "{}", 1300), Ok(1));
        assert_eq!(check("ep_1", &keys, "{}", 1301), Err(VerifyError::Stale));
        assert_eq!(check("ep_2", &keys, "{}", 1000), Err(VerifyError::Mismatch));
        assert_eq!(check("ep_1", &keys, "{ }", 1000), Err(VerifyError::Mismatch));
        assert_eq!(check("ep_1", &keys[..1], "{}", 1000), Err(VerifyError::Mismatch));
        assert!(matches!(check("ep_1", &["whpk_".into()], "{}", 1000), Err(VerifyError::InvalidSecret(_))));
    }
}
