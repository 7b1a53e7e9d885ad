//! Bytes that must not be printed.

use std::fmt;

use base64::prelude::*;
use secrecy::{ExposeSecret, SecretSlice};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use subtle::ConstantTimeEq;

/// Compared in constant time, wiped when dropped and hidden from `Debug`. It serializes as
/// base64, which is only for values that are encrypted next.
#[derive(Clone)]
pub struct Secret(SecretSlice<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into().into())
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.expose_secret()
    }

    pub fn reveal(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    pub fn is(&self, other: &[u8]) -> bool {
        self.bytes().ct_eq(other).into()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.is(other.bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(self.bytes()))
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?);
        bytes.map(Self::new).map_err(|_| de::Error::custom("a secret is not base64"))
    }
}

/// Decodes base64 with or without its padding.
pub fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    let unpadded = text.strip_suffix(b"==").or(text.strip_suffix(b"=")).unwrap_or(text);
    let lenient = base64::engine::general_purpose::NO_PAD.with_decode_allow_trailing_bits(true);
    base64::engine::GeneralPurpose::new(&base64::alphabet::STANDARD, lenient).decode(unpadded).ok()
}

/// The secret that a file holds. An editor's byte-order mark and final line break are no part of
/// it. Bytes that are not plain text are a binary key, and a final 0x0A is then the key's own.
pub fn from_file(bytes: Vec<u8>) -> Vec<u8> {
    let text = crate::text::decode(&bytes).ok().map(|text| text.trim_end_matches(['\r', '\n']).to_owned());
    text.filter(|text| !text.contains(char::is_control)).map_or(bytes, String::into_bytes)
}
