//! What the operator has configured, as far as it decides how apps and webhooks are made and used.

use std::sync::Arc;
use std::time::Duration;

use hookladder_shared::Profile;
use hookladder_shared::profile::Profiles;
use hookladder_shared::time::Period;
use ipnet::IpNet;

use crate::Invalid;
use crate::guard::Guard;
use crate::keyring::Keyring;

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    /// Encrypts and decrypts the secrets in records.
    pub keyring: &'a Keyring,
    pub profiles: &'a Profiles,
    /// The longest that an app may keep its history.
    pub retention: Duration,
    /// The waits between attempts, for profiles that have none of their own.
    pub ladder: &'a [Period],
    /// The networks that a webhook's URL may lead to although they are not public.
    pub allowed_networks: &'a [IpNet],
}

impl<'a> Rules<'a> {
    pub fn profile(&self, name: &str) -> Result<&'a Arc<Profile>, Invalid> {
        self.profiles.get(name).ok_or_else(|| {
            let known: Vec<&str> = self.profiles.keys().map(String::as_str).collect();
            Invalid::new("profile", format!("must be one of {}", known.join(", ")))
        })
    }

    pub fn guard(&self) -> Guard {
        Guard::new(self.allowed_networks.to_vec())
    }
}
