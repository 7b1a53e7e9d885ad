//! Replacing a secret or a key pair, and what is kept of the old one.

use std::time::Duration;

use hookladder_shared::secret::Secret;
use hookladder_shared::time::{self, Millis};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::app::App;
use crate::key_pairs::KeyPairs;
use crate::rules::Rules;
use crate::webhook::Webhook;
use crate::webhook_change::{ChangeError, check_secret, pasted_secret};

/// The secret before a rotation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Previous {
    pub secret: Secret,
    pub expires_at: Millis,
}

impl Previous {
    /// In Unix seconds, unless that has passed. It is rounded up, so that signing has stopped by the time shown.
    pub fn signs_until(&self) -> Option<i64> {
        (time::now() < self.expires_at).then(|| time::seconds(self.expires_at + 999))
    }

    /// A sentence for the caller of a rotation, if that has ended the grace period of the rotation `before` it.
    pub fn warn_if_cut_short(before: Option<&Self>, after: Option<&Self>, what: &str) -> Option<String> {
        let until = time::timestamp(before.filter(|before| Some(*before) != after)?.signs_until()? * 1000);
        Some(format!(
            "the {what} from before the last rotation was to sign until {until}, and has stopped now; a receiver that still has it refuses all requests"
        ))
    }
}

impl Webhook {
    /// Replaces the secret. The old one also signs for `grace`, if the format has room for it.
    pub fn rotate(
        &mut self,
        app: &App,
        request_id: &str,
        secret: Option<&str>,
        grace: Option<Duration>,
        rules: Rules<'_>,
        now: Millis,
    ) -> Result<(), ChangeError> {
        let (keyring, profile) = (rules.keyring, rules.profile(&self.profile)?);
        Invalid::unless(
            profile.signs_twice() || grace.is_none_or(|grace| grace.is_zero()),
            "grace",
            "must be 0 or left out: this webhook's profile has room for one signature, so the old secret stops at once",
        )?;
        let grace = grace.unwrap_or(time::DAY);
        check_grace(grace)?;
        let mut secrets = keyring.open(&app.id, &self.secrets)?;
        let secret = secret.map(|text| pasted_secret(text, secrets.secret.as_ref()));
        let secret = secret.unwrap_or_else(|| profile.secret.generate());
        check_secret(Some(&secret), profile)?;
        // A repeated request must not push the real previous secret out of its grace.
        let is_repeat = secrets.rotated_by.replace(request_id.into()).is_some_and(|last| last == request_id);
        if !is_repeat && secrets.secret.as_ref() != Some(&secret) {
            let old = match secrets.secret.replace(secret) {
                Some(old) => old,
                None => keyring.open(&app.id, &app.client_secret)?,
            };
            secrets.previous = (profile.signs_twice() && !grace.is_zero())
                .then(|| Previous { secret: old, expires_at: now + time::millis(grace) });
        }
        self.secrets = keyring.seal(&app.id, &secrets);
        self.updated_at = now;
        Ok(())
    }

    /// Replaces the key pair of its `v2a` signatures. The old one also signs for `grace`.
    pub fn rotate_key_pair(
        &mut self,
        app_id: &str,
        request_id: &str,
        grace: Duration,
        rules: Rules<'_>,
        now: Millis,
    ) -> Result<(), ChangeError> {
        check_grace(grace)?;
        Invalid::unless(
            self.signs_with_key_pair(),
            "also_sign",
            "does not list \"v2a\", so there is no key pair",
        )?;
        let mut secrets = rules.keyring.open(app_id, &self.secrets)?;
        secrets.key_pairs.get_or_insert_with(KeyPairs::generate).rotate(request_id, grace, now);
        (self.secrets, self.updated_at) = (rules.keyring.seal(app_id, &secrets), now);
        Ok(())
    }
}

fn check_grace(grace: Duration) -> Result<(), Invalid> {
    Invalid::unless(grace <= 30 * time::DAY, "grace", "must be at most 30 days")
}
