//! What becomes of a webhook's secrets when it moves, or is defined again.

use crate::keyring::{KeyError, Keyring};
use crate::webhook::{Secrets, Webhook};
use crate::webhook_change::WebhookChange;

/// What a webhook has lost because its URL moved.
#[derive(Default)]
pub struct Dropped {
    pub header_names: Vec<String>,
    /// `oauth2` and `tls.client_certificate`.
    pub credentials: Vec<&'static str>,
}

impl Webhook {
    /// If `change` has moved the URL to another origin than in `before`, this removes the credentials that it did not
    /// give again. Whoever may change the URL could otherwise have them used at a server of their own.
    pub fn drop_credentials_if_moved(
        &mut self,
        app_id: &str,
        before: &Self,
        change: &WebhookChange,
        keyring: &Keyring,
    ) -> Result<Dropped, KeyError> {
        let origin = |secrets: &Secrets| url::Url::parse(&secrets.url.reveal()).map(|url| url.origin());
        let (mut secrets, mut dropped) = (keyring.open(app_id, &self.secrets)?, Dropped::default());
        if origin(&secrets) == origin(&keyring.open(app_id, &before.secrets)?) {
            return Ok(dropped);
        }
        if change.headers.is_none() {
            dropped.header_names = std::mem::take(&mut secrets.headers).into_keys().collect();
        }
        let gives_secret = change.oauth2.iter().flatten().any(|fields| fields.client_secret.is_some());
        if secrets.oauth2.take_if(|_| !gives_secret).is_some() {
            dropped.credentials.push("oauth2");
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
