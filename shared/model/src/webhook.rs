//! A webhook: where an app's events go.

use std::collections::BTreeMap;

use hookladder_shared::profile::V2A;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{Millis, Period};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::destination::{Destination, FIFO_SUFFIX, Kind};
use crate::key_pairs::KeyPairs;
use crate::keyring::Sealed;
use crate::oauth2::OAuth2;
use crate::rotation::Previous;
use crate::tls::Tls;
use crate::url_mask::has_misread_password;
use crate::{Metadata, Subscription, V1};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Webhook {
    pub v: V1,
    pub id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    pub description: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: Metadata,
    #[serde(flatten)]
    pub subscription: Subscription,
    pub profile: String,
    pub also_sign: Vec<String>,
    /// What makes its bodies, in place of the profile's envelope: MiniJinja source, or `preset:` and a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub template: Option<String>,
    /// Its deliveries wait until its URL has passed the endpoint challenge.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_verification: bool,
    /// When its present URL last passed the challenge.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verified_at: Option<Millis>,
    pub retry_schedule: Option<Vec<Period>>,
    pub timeout: Option<Period>,
    pub rate_limit: Option<f64>,
    pub max_in_flight: Option<u32>,
    /// Its deliveries wait until this is false again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
    /// The delivery whose failure paused it, if that is why it is paused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paused_by: Option<String>,
    /// New deliveries with the same ordering key go one at a time, in order.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ordered: bool,
    /// A delivery whose attempts have failed pauses it, instead of becoming a dead letter.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pause_on_failure: bool,
    pub is_active: bool,
    /// When its owner made it inactive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deactivated_at: Option<Millis>,
    /// Set when Hookladder, not the owner, made it inactive.
    pub disabled: Option<Disabled>,
    pub secrets: Sealed<Secrets>,
    /// Whoever may change it may also read its secret. That is so only if it was made through the routes for Svix's SDKs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_readable_secret: bool,
    /// Defined in the config file, and so not changed through the API.
    pub fixed: bool,
    pub created_at: Millis,
    pub updated_at: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Disabled {
    pub reason: DisabledReason,
    pub at: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum DisabledReason {
    /// The receiver answered with a status that asks for no more, such as 410.
    Gone,
    /// Every attempt failed for the whole of `disable_after`.
    Failing,
}

/// The encrypted part. The URL belongs here, since many carry a credential in path or query.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secrets {
    pub url: Secret,
    /// `None` signs with the app's client secret.
    pub secret: Option<Secret>,
    pub previous: Option<Previous>,
    /// The request that last rotated the secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotated_by: Option<String>,
    pub headers: BTreeMap<String, Secret>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oauth2: Option<OAuth2>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destination: Option<Destination>,
    /// They are made when `v2a` is first switched on, and kept when it is switched off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_pairs: Option<KeyPairs>,
}

impl Secrets {
    pub fn is_for_fifo_queue(&self) -> bool {
        self.destination.as_ref().is_some_and(|it| it.kind == Kind::Sqs)
            && self.url.reveal().ends_with(FIFO_SUFFIX)
    }

    /// The URL, with its password masked.
    pub fn shown_url(&self) -> String {
        let text = self.url.reveal();
        if has_misread_password(&text)
            && let Some(((scheme, _), (_, after_at))) = text.split_once("://").zip(text.rsplit_once('@'))
        {
            return format!("{scheme}://***@{after_at}");
        }
        let Ok(mut url) = url::Url::parse(&text) else { return text };
        // A user name alone is an API key.
        let masked = match (url.username(), url.password()) {
            ("", None) => return text,
            (_, None) => url.set_username("***"),
            (_, Some(_)) => url.set_password(Some("***")),
        };
        masked.map_or_else(|()| String::new(), |()| url.into())
    }
}

impl Webhook {
    /// Whether its deliveries wait for its owner: to resume it, or to verify it.
    pub fn is_held(&self) -> bool {
        self.paused || (self.require_verification && self.verified_at.is_none())
    }

    pub fn signs_with_key_pair(&self) -> bool {
        self.also_sign.iter().any(|name| name == V2A)
    }

    /// Whether `name` is its id or its alias.
    pub fn is_called(&self, name: &str) -> bool {
        self.id == name || self.alias.as_deref() == Some(name)
    }

    /// Since when it has been inactive. A record that does not say so has been since its last change, at the latest.
    pub fn inactive_since(&self) -> Option<Millis> {
        let known = self.disabled.map(|disabled| disabled.at).or(self.deactivated_at);
        (!self.is_active).then(|| known.unwrap_or(self.updated_at))
    }

    /// Whether a new event starts a delivery. If Hookladder has disabled the webhook it still does, and ends as a dead
    /// letter, so that an owner who never chose this can catch up.
    pub fn takes_events(&self) -> bool {
        self.is_active || self.disabled.is_some()
    }
}
