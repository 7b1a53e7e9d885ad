//! Creating and changing webhooks, by the same rules for the API and the config file.

use std::collections::BTreeMap;

use hookladder_shared::event::MAX_CHANNELS;
use hookladder_shared::event::filter::Filters;
use hookladder_shared::profile::key::InvalidSecret;
use hookladder_shared::profile::{STANDARD, V2A, is_reserved_header, policy};
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{Millis, Period};
use hookladder_shared::{Profile, ids, text};
use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use utoipa::ToSchema;

use crate::app::App;
use crate::destination::{Destination, DestinationFields};
use crate::key_pairs::KeyPairs;
use crate::keyring::KeyError;
use crate::oauth2::{OAuth2, OAuth2Fields};
use crate::rules::Rules;
use crate::tls::{Tls, TlsFields};
use crate::webhook::{Secrets, Webhook};
use crate::{
    Invalid, Metadata, Subscription, V1, check_alias, check_metadata, check_rate, check_text, nullable,
    nullable_filters, nullable_map,
};

/// The fields of a webhook that can be set. `null` returns one to its default, and leaves
/// `url` and `secret` as they are.
#[derive(Clone, Default, PartialEq, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct WebhookChange {
    /// Required on creation. Credentials in it are sent as HTTP Basic.
    #[schema(example = "https://example.com/hooks")]
    pub url: Option<String>,
    /// Makes `url` the address of an SQS queue, of EventBridge or of an S3 bucket. It is replaced as a whole.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<DestinationFields>)]
    pub destination: Option<Option<DestinationFields>>,
    /// A second name of your choice, unique in its app. The routes for Svix's SDKs call it `uid`.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>, pattern = "^[A-Za-z0-9_.:-]{1,256}$")]
    pub alias: Option<Option<String>>,
    #[schema(max_length = 1000)]
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>)]
    pub description: Option<Option<String>>,
    /// Your own notes: up to 50 keys with strings, 4 KiB in all. It is replaced as a whole.
    #[serde(default, deserialize_with = "nullable_map")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    pub metadata: Option<Option<Metadata>>,
    /// Types or patterns; `user.*` matches at any depth below `user`.
    #[schema(example = json!(["user.*"]))]
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Vec<String>>)]
    pub events: Option<Option<Vec<String>>>,
    /// For each type or pattern, paths and their allowed values. A value may be an object of operators: `gt`, `gte`, `lt`,
    /// `lte`, `prefix`, `suffix`, `not` and `exists`.
    #[serde(default, deserialize_with = "nullable_filters")]
    #[schema(value_type = Option<BTreeMap<String, BTreeMap<String, Vec<serde_json::Value>>>>)]
    pub filters: Option<Option<Filters>>,
    /// If it lists any, it gets only the events that are in one of them.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Vec<String>>, max_items = 10)]
    pub channels: Option<Option<Vec<String>>>,
    /// Generated if absent on creation.
    pub secret: Option<String>,
    /// Takes the place of `secret`, for a key that is not text.
    #[serde(skip)]
    pub secret_bytes: Option<Secret>,
    /// Defaults to the app's.
    #[schema(example = "standard")]
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>)]
    pub profile: Option<Option<String>>,
    /// `["standard"]` adds the Standard Webhooks headers, signed with the same key. `["v2a"]` adds a signature that
    /// is checked with a public key.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Vec<String>>)]
    pub also_sign: Option<Option<Vec<String>>>,
    /// Extra request headers. Their values are never shown again.
    #[serde(default, deserialize_with = "nullable_map")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    pub headers: Option<Option<BTreeMap<String, String>>>,
    /// Each request carries a bearer token from this server.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<OAuth2Fields>)]
    pub oauth2: Option<Option<OAuth2Fields>>,
    /// A certificate to present, or an authority to trust.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<TlsFields>)]
    pub tls: Option<Option<TlsFields>>,
    /// MiniJinja source for the body, up to 16 KiB; or `preset:slack`, `preset:discord` or `preset:teams`.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>)]
    pub template: Option<Option<String>>,
    /// While true, its deliveries wait until its URL has passed the endpoint challenge.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<bool>)]
    pub require_verification: Option<Option<bool>>,
    /// Up to 30 waits between attempts, each at most 7 days.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Vec<PeriodSchema>>)]
    pub retry_schedule: Option<Option<Vec<Period>>>,
    /// At most 2 minutes.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<PeriodSchema>)]
    pub timeout: Option<Option<Period>>,
    /// Requests per second, across all dispatchers.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<f64>, minimum = 0.0001, maximum = 1000000)]
    pub rate_limit: Option<Option<f64>>,
    /// Requests at once, across all dispatchers.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 10000)]
    pub max_in_flight: Option<Option<u32>>,
    /// While true, its deliveries wait, retries too, and spend no attempt. False sends them, oldest first.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<bool>)]
    pub paused: Option<Option<bool>>,
    /// While true, the events with one `ordering_key` are sent one at a time, in the order of their acceptance.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<bool>)]
    pub ordered: Option<Option<bool>>,
    /// While true, a delivery whose attempts have failed stays first in line and pauses the webhook, instead of
    /// becoming a dead letter.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<bool>)]
    pub pause_on_failure: Option<Option<bool>>,
    /// While false, new events skip it and its pending deliveries fail. To keep them, use `paused`.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<bool>)]
    pub is_active: Option<Option<bool>>,
}

impl WebhookChange {
    /// The template that it sets. The caller must check that, as running one is not this crate's job.
    pub fn new_template(&self) -> Option<&str> {
        self.template.as_ref()?.as_deref().filter(|source| !source.trim().is_empty())
    }

    /// Whether it sets a field that can be long. The others can be changed in an app of any size.
    pub fn sets_long_field(&self) -> bool {
        let Self { url, description, events, filters, headers, metadata, channels, .. } = self;
        url.is_some()
            || description.is_some()
            || events.is_some()
            || filters.is_some()
            || headers.is_some()
            || metadata.is_some()
            || channels.is_some()
            || matches!(self.oauth2, Some(Some(_)))
            || matches!(self.destination, Some(Some(_)))
            || matches!(self.tls, Some(Some(_)))
            || self.new_template().is_some()
    }
}

/// A duration: text such as `500ms` or `5m`, or a number of seconds.
#[derive(ToSchema, Deserialize)]
#[serde(untagged)]
#[schema(as = Duration)]
pub enum PeriodSchema {
    Seconds(f64),
    Text(String),
}

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the record cannot be read: {0}")]
    Key(#[from] KeyError),
}

impl Webhook {
    pub fn create(
        id: String,
        app: &App,
        mut change: WebhookChange,
        rules: Rules<'_>,
        now: Millis,
    ) -> Result<Self, ChangeError> {
        Invalid::unless(change.url.is_some(), "url", "is required")?;
        let profile = change.profile.take().flatten().unwrap_or_else(|| app.profile.clone());
        let mut webhook = Self::with_defaults(id, app, &profile, Secret::new(""), rules, now)?;
        webhook.change(app, change, rules, now)?;
        Ok(webhook)
    }

    /// It does not check `url`.
    pub(crate) fn with_defaults(
        id: String,
        app: &App,
        profile: &str,
        url: Secret,
        rules: Rules<'_>,
        now: Millis,
    ) -> Result<Self, Invalid> {
        let rule = &rules.profile(profile)?.secret;
        let secrets = Secrets {
            url,
            secret: (!rule.default_to_client_secret).then(|| rule.generate()),
            previous: None,
            rotated_by: None,
            headers: BTreeMap::new(),
            oauth2: None,
            tls: None,
            destination: None,
            key_pairs: None,
        };
        Ok(Self {
            v: V1,
            id,
            alias: None,
            description: String::new(),
            metadata: Metadata::new(),
            subscription: Subscription::default(),
            profile: profile.to_owned(),
            also_sign: Vec::new(),
            template: None,
            require_verification: false,
            verified_at: None,
            retry_schedule: None,
            timeout: None,
            rate_limit: app.webhook_rate_limit,
            max_in_flight: None,
            paused: false,
            paused_by: None,
            ordered: false,
            pause_on_failure: false,
            is_active: true,
            deactivated_at: None,
            disabled: None,
            secrets: rules.keyring.seal(&app.id, &secrets),
            has_readable_secret: false,
            fixed: false,
            created_at: now,
            updated_at: now,
        })
    }

    pub fn change(
        &mut self,
        app: &App,
        mut change: WebhookChange,
        rules: Rules<'_>,
        now: Millis,
    ) -> Result<(), ChangeError> {
        let app_id = &app.id;
        let mut secrets = rules.keyring.open(app_id, &self.secrets)?;
        let was_for_fifo_queue = secrets.is_for_fifo_queue();
        self.change_limits(&change)?;
        if change.template.is_some() {
            self.template = change.new_template().map(str::to_owned);
        }
        self.subscription.change(change.events.take(), change.filters.take())?;
        self.take_labels_from(&mut change)?;
        self.change_switches(&change, now);
        if let Some(also_sign) = change.also_sign.map(Option::unwrap_or_default) {
            let known =
                [STANDARD, V2A].into_iter().filter(|known| also_sign.iter().any(|name| name == known));
            Invalid::unless(
                known.count() == also_sign.len(),
                "also_sign",
                "may list \"standard\" and \"v2a\", each once",
            )?;
            self.also_sign = also_sign;
        }
        if self.signs_with_key_pair() {
            secrets.key_pairs.get_or_insert_with(KeyPairs::generate);
        }
        let new_profile = change.profile.map(|name| name.unwrap_or_else(|| app.profile.clone()));
        let new_profile = new_profile.filter(|name| *name != self.profile);
        // A client that sends back what it read must not replace the password with its mask.
        let new_url = change.url.filter(|url| url.is_empty() || url.trim() != secrets.shown_url());
        let recheck_url = new_url.is_some() || new_profile.is_some();
        if let Some(name) = new_profile {
            (self.profile, secrets.previous) = (name, None);
        }
        let profile = rules.profile(&self.profile)?;
        if let Some(url) = new_url {
            let masked = url::Url::parse(url.trim())
                .is_ok_and(|url| url.password().unwrap_or(url.username()) == "***");
            Invalid::unless(!masked, "url", "has *** in place of its credentials; give them again")?;
            self.verified_at.take_if(|_| !secrets.url.is(url.trim().as_bytes()));
            secrets.url = Secret::new(url.trim());
        }
        if recheck_url {
            let checked = rules.guard().check_new_url(&secrets.url.reveal(), profile);
            checked.map_err(|problem| Invalid::new("url", problem))?;
        }
        let pasted = change.secret.map(|text| pasted_secret(&text, secrets.secret.as_ref()));
        if let Some(secret) = change.secret_bytes.or(pasted) {
            (secrets.secret, secrets.previous) = (Some(secret), None);
        }
        check_secret(secrets.secret.as_ref(), profile)?;
        if let Some(headers) = change.headers {
            let headers = headers.unwrap_or_default().into_iter();
            secrets.headers = headers.map(|(name, value)| (name, Secret::new(value))).collect();
        }
        check_headers(&secrets.headers, profile)?;
        if let Some(fields) = change.oauth2 {
            let stored = secrets.oauth2.take();
            secrets.oauth2 =
                fields.map(|fields| OAuth2::new(fields, stored, &rules.guard(), profile)).transpose()?;
        }
        if let Some(fields) = change.tls {
            secrets.tls = Tls::new(fields.unwrap_or_default(), secrets.tls.take())?;
        }
        if let Some(fields) = change.destination {
            let stored = secrets.destination.take();
            // Each kind has its own way to pass the challenge.
            self.verified_at
                .take_if(|_| stored.as_ref().map(|it| it.kind) != fields.as_ref().map(|it| it.kind));
            secrets.destination = fields.map(|fields| Destination::new(fields, stored)).transpose()?;
        }
        // A FIFO queue keeps the order in which messages reach it, so it is of use only if they are sent in order.
        self.ordered |= change.ordered.is_none() && secrets.is_for_fifo_queue() && !was_for_fifo_queue;
        self.check_combination(&secrets, profile)?;
        self.secrets = rules.keyring.seal(app_id, &secrets);
        self.updated_at = now;
        Ok(())
    }

    /// Checks the fields that are each right, but cannot go together.
    fn check_combination(&self, secrets: &Secrets, profile: &Profile) -> Result<(), Invalid> {
        let url = url::Url::parse(&secrets.url.reveal()).ok();
        if let Some((destination, url)) = secrets.destination.as_ref().zip(url.as_ref()) {
            destination.check_url(url)?;
            destination.check_header_bytes(header_bytes(&secrets.headers))?;
            Invalid::unless(secrets.oauth2.is_none(), "oauth2", "cannot go with a `destination`")?;
        }
        let has_authorization = url.as_ref().is_some_and(|url| url.authority().contains('@'))
            || secrets.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"));
        Invalid::unless(
            secrets.oauth2.is_none() || !has_authorization,
            "oauth2",
            "sets the `Authorization` header, so remove that from `headers` and any credentials from `url`",
        )?;
        Invalid::unless(
            secrets.tls.is_none() || url.is_some_and(|url| url.scheme() == "https"),
            "tls",
            "needs a `url` with https://",
        )?;
        // An app's token does not know that secret, so it must not get to sign whatever it likes with it.
        Invalid::unless(
            self.template.is_none() || !profile.secret.default_to_client_secret,
            "template",
            "cannot go with a profile that can sign with the app's client secret",
        )
    }

    fn take_labels_from(&mut self, change: &mut WebhookChange) -> Result<(), Invalid> {
        if let Some(alias) = change.alias.take() {
            check_alias(alias.as_deref())?;
            self.alias = alias;
        }
        if let Some(channels) = change.channels.take().map(Option::unwrap_or_default) {
            let valid =
                channels.len() <= MAX_CHANNELS && channels.iter().all(|channel| ids::is_channel(channel));
            Invalid::unless(
                valid,
                "channels",
                &format!("may list {MAX_CHANNELS} names, each {}", ids::CHANNEL_RULE),
            )?;
            self.subscription.channels = channels;
        }
        if let Some(description) = change.description.take().map(Option::unwrap_or_default) {
            check_text("description", &description, 1000)?;
            self.description = description;
        }
        if let Some(metadata) = change.metadata.take().map(Option::unwrap_or_default) {
            check_metadata(&metadata)?;
            self.metadata = metadata;
        }
        Ok(())
    }

    fn change_switches(&mut self, change: &WebhookChange, now: Millis) {
        for (flag, new) in [
            (&mut self.paused, change.paused),
            (&mut self.ordered, change.ordered),
            (&mut self.require_verification, change.require_verification),
            (&mut self.pause_on_failure, change.pause_on_failure),
        ] {
            *flag = new.map_or(*flag, |new| new.unwrap_or(false));
        }
        self.paused_by.take_if(|_| !self.paused);
        if let Some(is_active) = change.is_active.map(|is_active| is_active.unwrap_or(true)) {
            self.deactivated_at = (!is_active).then(|| self.inactive_since().unwrap_or(now));
            (self.is_active, self.disabled) = (is_active, None);
        }
    }

    fn change_limits(&mut self, change: &WebhookChange) -> Result<(), Invalid> {
        if let Some(schedule) = &change.retry_schedule {
            let checked = policy::check_schedule(schedule.as_deref().unwrap_or_default());
            checked.map_err(|problem| Invalid::new("retry_schedule", problem))?;
            self.retry_schedule = schedule.clone();
        }
        if let Some(timeout) = change.timeout {
            let checked = timeout.map_or(Ok(()), |timeout| policy::check_timeout(timeout.0));
            checked.map_err(|problem| Invalid::new("timeout", problem))?;
            self.timeout = timeout;
        }
        if let Some(rate) = change.rate_limit {
            check_rate("rate_limit", rate)?;
            self.rate_limit = rate;
        }
        if let Some(most) = change.max_in_flight {
            let valid = most.is_none_or(|most| (1..=10_000).contains(&most));
            Invalid::unless(valid, "max_in_flight", "must be between 1 and 10000")?;
            self.max_in_flight = most;
        }
        Ok(())
    }
}

/// A secret without the white space that came along when it was copied. One that is `stored` with such
/// white space stays as it is, because its receiver expects that.
pub(crate) fn pasted_secret(text: &str, stored: Option<&Secret>) -> Secret {
    let is_invisible = |c: char| c.is_whitespace() || ['\u{FEFF}', '\u{200B}'].contains(&c);
    let is_stored = stored.is_some_and(|stored| stored.is(text.as_bytes()));
    Secret::new(if is_stored { text } else { text.trim_matches(is_invisible) })
}

pub(crate) fn check_secret(secret: Option<&Secret>, profile: &Profile) -> Result<(), Invalid> {
    let checked = match secret {
        Some(secret) => profile.secret.key(secret.bytes()).map(drop),
        None if profile.secret.default_to_client_secret => Ok(()),
        None => Err(InvalidSecret::Missing),
    };
    checked.map_err(|problem| Invalid::new("secret", format!("{problem} in the {} profile", profile.name())))
}

fn header_bytes(headers: &BTreeMap<String, Secret>) -> usize {
    headers.iter().map(|(name, value)| name.len() + value.bytes().len()).sum()
}

fn check_headers(headers: &BTreeMap<String, Secret>, profile: &Profile) -> Result<(), Invalid> {
    let bytes = header_bytes(headers);
    Invalid::unless(headers.len() <= 32 && bytes <= 8192, "headers", "may hold 32 headers and 8 KiB")?;
    let mut seen = Vec::new();
    for (given, value) in headers {
        let refuse = |why| Invalid::new("headers", format!("has {:?}, {why}", text::clip(given, 100)));
        let name = HeaderName::try_from(given).map_err(|_| refuse("which is not a header name"))?;
        let standard = Profile::builtin(STANDARD).is_some_and(|standard| standard.sends(&name));
        if is_reserved_header(&name) || profile.sends(&name) || standard {
            return Err(refuse("which Hookladder sets itself"));
        }
        if seen.contains(&name) {
            return Err(refuse("which is there twice"));
        }
        if !value.bytes().is_ascii() || HeaderValue::from_bytes(value.bytes()).is_err() {
            return Err(refuse("whose value is not printable ASCII on one line"));
        }
        seen.push(name);
    }
    Ok(())
}
