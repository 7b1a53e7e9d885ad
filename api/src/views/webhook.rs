//! How the API shows a webhook, and which of its secrets.

use hookladder_egress::endpoint::Endpoint;
use hookladder_model::Metadata;
use hookladder_model::app::App;
use hookladder_model::destination::{Destination, DestinationFields};
use hookladder_model::oauth2::OAuth2Fields;
use hookladder_model::tls::TlsFields;
use hookladder_model::webhook::{DisabledReason, Webhook};
use hookladder_shared::event::filter::Filters;
use hookladder_shared::profile::STANDARD;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{self, Period};
use serde::Serialize;
use utoipa::ToSchema;

use crate::auth::{Access, Writing};
use crate::problem::{Code, Result};
use crate::sight::Sight;
use crate::state::Api;

#[derive(Serialize, ToSchema)]
#[schema(as = Webhook)]
pub struct WebhookView {
    id: String,
    app_id: String,
    alias: Option<String>,
    /// With any password masked. For whoever may not change the webhook, so are the query and the path beyond its plain words.
    url: String,
    destination: Option<DestinationFields>,
    description: String,
    #[schema(value_type = std::collections::BTreeMap<String, String>)]
    metadata: Metadata,
    events: Vec<String>,
    #[schema(value_type = BTreeMap<String, BTreeMap<String, Vec<serde_json::Value>>>)]
    filters: Filters,
    channels: Vec<String>,
    profile: String,
    also_sign: Vec<String>,
    /// With `v2a`, a receiver needs this and `public_keys`. It never changes.
    endpoint_id: Option<String>,
    /// Those that sign now, newest first.
    public_keys: Vec<String>,
    template: Option<String>,
    oauth2: Option<OAuth2Fields>,
    tls: Option<TlsFields>,
    require_verification: bool,
    /// When its present URL last passed the endpoint challenge.
    verified_at: Option<i64>,
    #[serde(flatten)]
    pub secrets: ShownSecrets,
    /// Until when the secret from before the last rotation also signs; `null` if it does not.
    pub previous_secret_expires_at: Option<i64>,
    /// Only where rotating the key pair has cut an earlier rotation's grace period short.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// The names of the extra request headers.
    header_names: Vec<String>,
    /// Only where this change removed headers: a key or an app's token moved the URL to another origin, and
    /// did not send them again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dropped_header_names: Vec<String>,
    /// Likewise for `oauth2`, `tls.client_certificate` and the credentials of `destination`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dropped_credentials: Vec<&'static str>,
    /// Seconds; `null` where the profile's applies.
    #[schema(value_type = Option<Vec<f64>>)]
    retry_schedule: Option<Vec<Period>>,
    /// Seconds; `null` where the profile's applies.
    #[schema(value_type = Option<f64>)]
    timeout: Option<Period>,
    rate_limit: Option<f64>,
    max_in_flight: Option<u32>,
    /// Whether its deliveries are being held.
    paused: bool,
    /// The delivery whose failure paused it; `null` if that is not why it is paused.
    paused_by_delivery_id: Option<String>,
    ordered: bool,
    pause_on_failure: bool,
    pub is_active: bool,
    /// Since when events have skipped it; `null` while it is active.
    inactive_since: Option<i64>,
    /// Why Hookladder made it inactive; `null` if it did not.
    disabled_reason: Option<DisabledReason>,
    disabled_at: Option<i64>,
    /// Whether the config file defines it.
    fixed: bool,
    created_at: i64,
    updated_at: i64,
}

pub const READ_ONLY: [&str; 13] = [
    "endpoint_id",
    "public_keys",
    "verified_at",
    "paused_by_delivery_id",
    "id",
    "app_id",
    "header_names",
    "inactive_since",
    "disabled_reason",
    "disabled_at",
    "fixed",
    "created_at",
    "updated_at",
];

#[derive(Default, Serialize, ToSchema)]
pub struct ShownSecrets {
    /// Only on creation and rotation, and not where the app's client secret signs.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// With `also_sign`: the same key, for a Standard Webhooks library. Where that is the app's
    /// client secret, only the admin gets it.
    #[serde(skip_serializing_if = "Option::is_none")]
    standard_secret: Option<String>,
}

pub fn view(api: &Api, sight: Sight, app_id: &str, webhook: Webhook) -> Result<WebhookView> {
    let secrets = api.node.settings.encryption_key.open(app_id, &webhook.secrets)?;
    let key_pairs = secrets.key_pairs.as_ref().filter(|_| webhook.signs_with_key_pair());
    Ok(WebhookView {
        endpoint_id: key_pairs.map(|pairs| pairs.endpoint_id.clone()),
        public_keys: key_pairs.map(|pairs| pairs.public_keys(time::now())).unwrap_or_default(),
        inactive_since: webhook.inactive_since().map(time::seconds),
        id: webhook.id,
        alias: webhook.alias,
        channels: webhook.subscription.channels,
        app_id: app_id.to_owned(),
        url: sight.url(secrets.shown_url(), webhook.fixed),
        destination: secrets.destination.as_ref().map(Destination::fields),
        description: webhook.description,
        metadata: webhook.metadata,
        events: webhook.subscription.events,
        filters: webhook.subscription.filters,
        profile: webhook.profile,
        also_sign: webhook.also_sign,
        secrets: ShownSecrets::default(),
        previous_secret_expires_at: secrets.previous.and_then(|previous| previous.signs_until()),
        warning: None,
        header_names: secrets.headers.into_keys().collect(),
        dropped_header_names: Vec::new(),
        dropped_credentials: Vec::new(),
        template: webhook.template,
        oauth2: secrets.oauth2.map(|oauth2| OAuth2Fields {
            token_url: sight.url(oauth2.shown.token_url, webhook.fixed),
            ..oauth2.shown
        }),
        tls: secrets.tls.map(|tls| tls.shown),
        require_verification: webhook.require_verification,
        verified_at: webhook.verified_at.map(time::seconds),
        retry_schedule: webhook.retry_schedule,
        timeout: webhook.timeout,
        rate_limit: webhook.rate_limit,
        max_in_flight: webhook.max_in_flight,
        paused: webhook.paused,
        paused_by_delivery_id: webhook.paused_by,
        ordered: webhook.ordered,
        pause_on_failure: webhook.pause_on_failure,
        is_active: webhook.is_active,
        disabled_reason: webhook.disabled.map(|disabled| disabled.reason),
        disabled_at: webhook.disabled.map(|disabled| time::seconds(disabled.at)),
        fixed: webhook.fixed,
        created_at: time::seconds(webhook.created_at),
        updated_at: time::seconds(webhook.updated_at),
    })
}

/// The URL as the API shows it; `None` if this node cannot decrypt it.
pub fn shown_url(api: &Api, sight: Sight, app_id: &str, webhook: &Webhook) -> Option<String> {
    Some(sight.url(
        api.node.settings.encryption_key.open(app_id, &webhook.secrets).ok()?.shown_url(),
        webhook.fixed,
    ))
}

pub fn endpoint(api: &Api, app: &App, webhook: &Webhook) -> Result<Endpoint> {
    let unusable =
        |cause| Code::UnreadableRecord.because(format!("this node cannot use the webhook: {cause}"));
    Endpoint::new(app, webhook, api.node.settings.rules()).map_err(unusable)
}

pub fn reveal(api: &Api, access: &Access<Writing>, webhook: &Webhook) -> Result<ShownSecrets> {
    let secrets = api.node.settings.encryption_key.open(&access.app.id, &webhook.secrets)?;
    let signs_with_client_secret = secrets.secret.is_none();
    let is_shown = webhook.also_sign.iter().any(|name| name == STANDARD)
        && (access.is_admin() || !signs_with_client_secret);
    let standard = is_shown.then(|| endpoint(api, &access.app, webhook)).transpose()?;
    Ok(ShownSecrets {
        secret: secrets.secret.as_ref().map(Secret::reveal),
        standard_secret: standard.map(|endpoint| endpoint.key.to_whsec()),
    })
}
