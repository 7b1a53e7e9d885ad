//! What becomes of a webhook's secrets when it moves, or is defined again.

use std::collections::HashSet;

use url::{Origin, Url};

use crate::keyring::{KeyError, Keyring};
use crate::webhook::{Secrets, Webhook};
use crate::webhook_change::WebhookChange;

/// What a webhook has lost because its URL moved.
#[derive(Default)]
pub struct Dropped {
    pub header_names: Vec<String>,
    /// `oauth2`, `destination` and `tls.client_certificate`.
    pub credentials: Vec<&'static str>,
}

fn origin(url: &str) -> Option<Origin> {
    Url::parse(url).ok().map(|url| url.origin())
}

/// Those of the servers that a webhook connects to.
fn origins(secrets: &Secrets) -> HashSet<Origin> {
    let of_token_server = secrets.oauth2.as_ref().and_then(|oauth2| origin(&oauth2.shown.token_url));
    origin(&secrets.url.reveal()).into_iter().chain(of_token_server).collect()
}

impl Webhook {
    /// If `change` has moved the URL to another origin than in `before`, this removes the credentials that it did not
    /// give again. Whoever may change the URL could otherwise have them used at a server of their own. The client
    /// certificate is shown to the OAuth token server too, so a new origin there also removes it.
    pub fn drop_credentials_if_moved(
        &mut self,
        app_id: &str,
        before: &Self,
        change: &WebhookChange,
        keyring: &Keyring,
    ) -> Result<Dropped, KeyError> {
        let (mut secrets, mut dropped) = (keyring.open(app_id, &self.secrets)?, Dropped::default());
        let old_secrets = keyring.open(app_id, &before.secrets)?;
        if origin(&secrets.url.reveal()) != origin(&old_secrets.url.reveal()) {
            if change.headers.is_none() {
                dropped.header_names = std::mem::take(&mut secrets.headers).into_keys().collect();
            }
            let gives_secret = change.oauth2.iter().flatten().any(|fields| fields.client_secret.is_some());
            if secrets.oauth2.take_if(|_| !gives_secret).is_some() {
                dropped.credentials.push("oauth2");
            }
            let gives_credentials = change.destination.iter().flatten().any(|it| it.gives_credentials());
            // The rest of it stays, or the webhook would go on as a plain POST.
            if let Some(destination) = secrets.destination.as_mut().filter(|_| !gives_credentials)
                && destination.credentials.take().is_some()
            {
                dropped.credentials.push("destination");
            }
        } else if origins(&secrets).is_subset(&origins(&old_secrets)) {
            return Ok(dropped);
        }
        let mut given_key = change.tls.iter().flatten().flat_map(|fields| &fields.client_key);
        let gives_key = given_key.any(|key| !key.trim().is_empty());
        if let Some(tls) = secrets.tls.take_if(|tls| tls.client_key.is_some() && !gives_key) {
            secrets.tls = tls.without_identity();
            dropped.credentials.push("tls.client_certificate");
        }
        self.secrets = keyring.seal(app_id, &secrets);
        Ok(dropped)
    }

    /// For a webhook from an export: takes the secrets of `present` if that is newer, as they may have been replaced
    /// because they leaked. If the webhook has moved to another server since, it moves back, and only the secrets that
    /// sign stay. Returns whether any differed.
    pub fn keep_newer_secrets(
        &mut self,
        present: &Self,
        app_id: &str,
        keyring: &Keyring,
    ) -> Result<bool, KeyError> {
        let exported = keyring.open(app_id, &self.secrets)?;
        let newer =
            keyring.open(app_id, &present.secrets).ok().filter(|_| present.updated_at > self.updated_at);
        let Some(mut kept) = newer else { return Ok(false) };
        if origin(&kept.url.reveal()) != origin(&exported.url.reveal()) {
            let Secrets { secret, previous, rotated_by, key_pairs, .. } = kept;
            kept = Secrets { secret, previous, rotated_by, key_pairs, ..exported.clone() };
        }
        kept.key_pairs = kept.key_pairs.or(exported.key_pairs.clone());
        if kept == exported {
            return Ok(false);
        }
        self.secrets = keyring.seal(app_id, &kept);
        // A secret may suit only the profile that it was set for.
        self.profile.clone_from(&present.profile);
        Ok(true)
    }

    /// For a webhook that the config file defines again: keeps what the file cannot say. That is the key pairs of `old`,
    /// and that its URL has been verified.
    pub fn inherit_from(&mut self, old: &Self, app_id: &str, keyring: &Keyring) -> Result<(), KeyError> {
        let mut secrets = keyring.open(app_id, &self.secrets)?;
        let Ok(old_secrets) = keyring.open(app_id, &old.secrets) else { return Ok(()) };
        self.verified_at = old.verified_at.filter(|_| old_secrets.url == secrets.url);
        secrets.key_pairs = old_secrets.key_pairs.or(secrets.key_pairs);
        self.secrets = keyring.seal(app_id, &secrets);
        Ok(())
    }
}
