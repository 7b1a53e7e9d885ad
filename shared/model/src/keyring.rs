//! Encrypts the secret parts of records, with XChaCha20-Poly1305.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use base64::prelude::*;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use hookladder_shared::event::json;
use hookladder_shared::ids;
use hookladder_shared::secret::{Secret, decode_base64};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// An encrypted `T`: the key's id, a dot, then nonce and ciphertext in base64.
/// The default holds nothing, and cannot be opened.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Sealed<T> {
    text: String,
    #[serde(skip)]
    content: PhantomData<fn() -> T>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum KeyError {
    #[error("it was encrypted with key {0}, which is not in HOOKLADDER_ENCRYPTION_KEY")]
    UnknownKey(String),
    #[error("its encrypted part is damaged")]
    Damaged,
}

/// The keys, newest first. The first encrypts; any decrypts.
#[derive(Clone, Default)]
pub struct Keyring(Vec<(String, XChaCha20Poly1305)>);

#[derive(Debug, thiserror::Error)]
#[error("expected 32 bytes in base64; `openssl rand -base64 32` makes a key")]
pub struct InvalidKeys;

impl FromStr for Keyring {
    type Err = InvalidKeys;

    fn from_str(list: &str) -> Result<Self, Self::Err> {
        let key = |text: &str| {
            let key = Secret::new(decode_base64(text.trim().as_bytes())?);
            let id = hex::encode(&ids::digest(&[b"key id", key.bytes()])[..4]);
            Some((id, XChaCha20Poly1305::new_from_slice(key.bytes()).ok()?))
        };
        let keys = list.split(',').map(key).collect::<Option<_>>();
        keys.map(Self).ok_or(InvalidKeys)
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|(id, _)| id)).finish()
    }
}

impl Keyring {
    pub fn generate_key() -> String {
        BASE64_STANDARD.encode(rand::random::<[u8; 32]>())
    }

    /// The result opens only for the same `app_id`, so it cannot be moved to another app.
    pub fn seal<T: Serialize>(&self, app_id: &str, content: &T) -> Sealed<T> {
        let plain = Secret::new(json::to_vec(content, 256));
        Sealed { text: self.seal_bytes(app_id, plain.bytes()), content: PhantomData }
    }

    pub fn open<T: DeserializeOwned>(&self, app_id: &str, sealed: &Sealed<T>) -> Result<T, KeyError> {
        serde_json::from_slice(self.open_bytes(app_id, &sealed.text)?.bytes()).map_err(|_| KeyError::Damaged)
    }

    pub fn seal_bytes(&self, app_id: &str, plain: &[u8]) -> String {
        let nonce: [u8; 24] = rand::random();
        let payload = Payload { msg: plain, aad: app_id.as_bytes() };
        // Settings guarantee a key, and the cipher refuses only hundreds of gigabytes.
        let text = self.0.first().and_then(|(id, cipher)| {
            let sealed = cipher.encrypt(&nonce.into(), payload).ok()?;
            Some(format!("{id}.{}", BASE64_STANDARD.encode([&nonce[..], &sealed].concat())))
        });
        text.unwrap_or_default()
    }

    pub fn open_bytes(&self, app_id: &str, sealed: &str) -> Result<Secret, KeyError> {
        let (id, text) = sealed.split_once('.').ok_or(KeyError::Damaged)?;
        let key = self.0.iter().find(|(known, _)| known == id);
        let (_, cipher) =
            key.ok_or_else(|| KeyError::UnknownKey(hookladder_shared::text::readable(id.as_bytes(), 8)))?;
        let open = || {
            let bytes = BASE64_STANDARD.decode(text).ok()?;
            let (nonce, msg) = bytes.split_first_chunk::<24>()?;
            let payload = Payload { msg, aad: app_id.as_bytes() };
            cipher.decrypt(&XNonce::from(*nonce), payload).ok()
        };
        open().map(Secret::new).ok_or(KeyError::Damaged)
    }

    /// Encrypts `sealed` under the newest key, and says whether it was under another.
    pub fn reseal<T: Serialize + DeserializeOwned>(
        &self,
        app_id: &str,
        sealed: &mut Sealed<T>,
    ) -> Result<bool, KeyError> {
        let content = self.open(app_id, sealed)?;
        let outdated = self.0.first().is_some_and(|(id, _)| !sealed.text.starts_with(id));
        if outdated {
            *sealed = self.seal(app_id, &content);
        }
        Ok(outdated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_with_its_key_and_for_its_app() {
        let (old, new) = (Keyring::generate_key(), Keyring::generate_key());
        let ring = |list: &str| list.parse::<Keyring>().unwrap();
        let mut sealed = ring(&old).seal("acme", &"hush".to_owned());
        assert!(matches!(ring(&old).open("other", &sealed), Err(KeyError::Damaged)));
        assert!(matches!(ring(&new).open("acme", &sealed), Err(KeyError::UnknownKey(_))));

        assert!(ring(&format!("{new}, {old}")).reseal("acme", &mut sealed).unwrap());
        assert_eq!(ring(&new).open("acme", &sealed).unwrap(), "hush");
    }
}
