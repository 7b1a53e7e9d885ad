//! Profiles: everything about a webhook that its receiver can observe.

pub mod challenge;
mod definition;
#[doc(hidden)]
pub mod key;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod render;
mod template;
mod v2a;
mod verify;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

#[doc(hidden)]
pub use definition::is_reserved_header;
use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use template::Template;
pub use v2a::{KeyPair, V2A, verify_v2a, verify_v2a_at};
pub use verify::{TOLERANCE, Verified, VerifyError, verify, verify_at};

/// The name of the default profile, Standard Webhooks.
pub const STANDARD: &str = "standard";

const BUILTIN_FILES: [&str; 11] = [
    include_str!("builtin/standard.toml"),
    include_str!("builtin/authn.toml"),
    include_str!("builtin/whisp3r.toml"),
    include_str!("builtin/fabi-sc.toml"),
    include_str!("builtin/prism.toml"),
    include_str!("builtin/identsphere.toml"),
    include_str!("builtin/stripe.toml"),
    include_str!("builtin/github.toml"),
    include_str!("builtin/svix.toml"),
    include_str!("builtin/svix-webhook.toml"),
    include_str!("builtin/cloudevents.toml"),
];

/// Profiles by name.
#[doc(hidden)]
pub type Profiles = BTreeMap<String, Arc<Profile>>;

static BUILTIN: LazyLock<Profiles> = LazyLock::new(|| {
    let profiles = BUILTIN_FILES.iter().filter_map(|text| Profile::from_toml(text).ok());
    profiles.map(|profile| (profile.name.clone(), Arc::new(profile))).collect()
});

/// A wire format: body, headers, signature, what counts as success, timeout and retries.
#[derive(Debug)]
pub struct Profile {
    name: String,
    body: Template,
    headers: Vec<(HeaderName, Template)>,
    signature: Signature,
    lower_case_headers: bool,
    #[doc(hidden)]
    pub content_type: HeaderValue,
    #[doc(hidden)]
    pub policy: policy::Policy,
    #[doc(hidden)]
    pub secret: key::SecretRule,
    #[doc(hidden)]
    pub url: UrlRule,
    #[doc(hidden)]
    pub test_event: crate::Event,
}

/// The header is `prefix`, then `label` and a digest for each key, joined by `separator`.
#[derive(Debug)]
struct Signature {
    header: HeaderName,
    content: Template,
    encoding: Encoding,
    prefix: Template,
    label: String,
    separator: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Encoding {
    Hex,
    Base64,
}

/// Limits on a webhook's URL that `ALLOW_NETWORKS` does not lift.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UrlRule {
    pub require_https: bool,
    pub require_domain: bool,
}

/// Why a profile's definition was refused.
#[derive(Debug, thiserror::Error)]
#[error("{key}: {cause}")]
#[non_exhaustive]
pub struct InvalidProfile {
    /// The key at fault, such as `signature.content`.
    pub key: String,
    /// What is wrong with it.
    pub cause: String,
}

impl Profile {
    /// The built-in profile called `name`.
    pub fn builtin(name: &str) -> Option<&'static Self> {
        BUILTIN.get(name).map(Arc::as_ref)
    }

    #[doc(hidden)]
    pub fn all_builtin() -> Profiles {
        BUILTIN.clone()
    }

    /// The profile's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether its body is an event's `data` and nothing else.
    #[doc(hidden)]
    pub fn has_bare_body(&self) -> bool {
        matches!(self.body.0[..], [template::Part::Variable(template::Variable::Data)])
    }

    /// Whether the signature header has room for a second signature during a rotation.
    #[doc(hidden)]
    pub fn signs_twice(&self) -> bool {
        self.signature.separator.is_some()
    }

    /// Whether its definition spells every header's name in lower case.
    #[doc(hidden)]
    pub fn spells_headers_in_lower_case(&self) -> bool {
        self.lower_case_headers
    }

    /// Whether the profile itself sends the header `name`.
    #[doc(hidden)]
    pub fn sends(&self, name: &HeaderName) -> bool {
        self.signature.header == name || self.headers.iter().any(|(own, _)| own == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_builtin_file_is_a_valid_profile() {
        for file in BUILTIN_FILES {
            Profile::from_toml(file).unwrap();
        }
        assert_eq!(BUILTIN.len(), BUILTIN_FILES.len());
    }
}
