//! The rules for ids, and how they are generated and derived.

use base64::prelude::*;
use sha2::{Digest, Sha256};
use ulid::Ulid;

/// The reserved app whose events report on Hookladder itself.
pub const SYSTEM_APP: &str = "_system";

pub const APP_ID_RULE: &str = "1 to 64 of A-Z, a-z, 0-9, _ and -, not starting with _";

/// Whether `id` is from one to `longest` ASCII letters, digits and marks of `punctuation`.
pub fn fits(id: &str, longest: usize, punctuation: &[u8]) -> bool {
    (1..=longest).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
}

/// Whether `id` could name an app, webhook, token, profile or job. Only such text enters a key.
pub fn is_name(id: &str) -> bool {
    fits(id, 64, b"_-")
}

pub fn is_app_id(id: &str) -> bool {
    id == SYSTEM_APP || (is_name(id) && !id.starts_with('_'))
}

pub fn is_event_id(id: &str) -> bool {
    fits(id, 128, b"_:-")
}

pub const ALIAS_RULE: &str = "1 to 256 of A-Z, a-z, 0-9, _, -, . and :";

/// Whether `text` can be a second name that its owner gives to an app, a webhook or an event.
pub fn is_alias(text: &str) -> bool {
    fits(text, 256, b"_-.:")
}

pub const CHANNEL_RULE: &str = "1 to 256 of A-Z, a-z, 0-9, _, -, ., :, + and @";

pub fn is_channel(text: &str) -> bool {
    fits(text, 256, b"_-.:+@")
}

/// A new id that sorts by time, such as `evt_01JG3Z…`.
pub fn generate(prefix: &str) -> String {
    format!("{prefix}_{}", Ulid::generate())
}

/// 128 bits that depend on `parts` alone.
pub fn digest(parts: &[&[u8]]) -> [u8; 16] {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let mut first_half = [0; 16];
    first_half.copy_from_slice(&hash.finalize()[..16]);
    first_half
}

/// An id that is the same on every node for the same `parts`.
pub fn derive(prefix: &str, parts: &[&[u8]]) -> String {
    format!("{prefix}_{}", Ulid::from_bytes(digest(parts)))
}

pub fn delivery(app_id: &str, event_id: &str, webhook_id: &str) -> String {
    derive("dlv", &[app_id.as_bytes(), event_id.as_bytes(), webhook_id.as_bytes()])
}

/// A UUID in the version 4 layout, which strict parsers expect, that depends on `id` alone.
pub fn uuid_of(id: &str) -> String {
    let mut bytes = digest(&[id.as_bytes()]);
    bytes[6] = bytes[6] & 0x0F | 0x40;
    bytes[8] = bytes[8] & 0x3F | 0x80;
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group])).join("-")
}

/// URL-safe text holding `N` random bytes.
pub fn random<const N: usize>() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; N]>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_system_app_starts_with_an_underscore() {
        assert!(is_app_id("acme_1-a") && is_app_id(SYSTEM_APP));
        for bad in ["", "_mine", "a.b", "a}b", "é", &"a".repeat(65)] {
            assert!(!is_app_id(bad), "{bad}");
        }
    }

    #[test]
    fn derived_ids_keep_their_parts_apart() {
        assert_eq!(delivery("a", "b", "c"), delivery("a", "b", "c"));
        assert_ne!(delivery("ab", "c", "d"), delivery("a", "bc", "d"));
    }
}
