//! An app: one customer's events and webhooks.

use std::collections::BTreeMap;
use std::time::Duration;

use hookladder_shared::event::filter::Filters;
use hookladder_shared::profile::STANDARD;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{self, Millis, Period};
use hookladder_shared::{ids, lenient};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::keyring::Sealed;
use crate::rules::Rules;
use crate::webhook_change::PeriodSchema;
use crate::{
    Invalid, Metadata, Subscription, V1, check_alias, check_metadata, check_rate, check_text, notice,
    nullable, nullable_filters, nullable_map,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct App {
    pub v: V1,
    pub id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    pub name: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: Metadata,
    pub profile: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhook_rate_limit: Option<f64>,
    /// How long its history is kept, if that is less than the settings say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retention: Option<Period>,
    #[serde(default, skip_serializing_if = "Limits::are_none")]
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub contact_emails: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub portal_page_url: Option<String>,
    pub client_id: String,
    pub client_secret: Sealed<Secret>,
    #[serde(flatten)]
    pub subscription: Subscription,
    /// Defined in the config file, and so not changed through the API.
    pub fixed: bool,
    pub created_at: Millis,
    /// Only if an import has left it with another `created_at`: the one that it had at first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_created_at: Option<Millis>,
    pub updated_at: Millis,
    /// Only where the id has belonged to another app: one for each intake queue that could hold that app's events,
    /// by the queue's name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub fences: BTreeMap<String, Fence>,
}

/// The customer's plan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    /// With this many webhooks, the app's tokens can add no more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhooks: Option<u32>,
    /// Requests per second, for all its webhooks together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0.0001, maximum = 1000000)]
    pub rate_limit: Option<f64>,
}

impl Limits {
    fn are_none(&self) -> bool {
        *self == Self::default()
    }
}

/// Divides the queued events of an id's previous owner from those of its new owner.
///
/// An event from a plain AMQP client carries no time that we could trust, only its place in the
/// queue. So when an id is used again, the API publishes a fence message for it. What is ahead of
/// that message was published before the new app existed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fence {
    Queued,
    /// A dispatcher received it at this time, on the channel with this id.
    Passed {
        at: Millis,
        channel: u64,
    },
}

/// The fields of an app that can be set. `null` returns one to its default, unless that is generated.
#[derive(Clone, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AppChange {
    /// Generated if absent. It cannot change.
    #[schema(pattern = "^[A-Za-z0-9-][A-Za-z0-9_-]{0,63}$")]
    #[serde(default, deserialize_with = "text_or_number")]
    pub id: Option<String>,
    /// A second name of your choice, unique among apps. The routes for Svix's SDKs call it `uid`.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>, pattern = "^[A-Za-z0-9_.:-]{1,256}$")]
    pub alias: Option<Option<String>>,
    /// Defaults to the id.
    #[schema(max_length = 255)]
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>)]
    pub name: Option<Option<String>>,
    /// Your own notes: up to 50 keys with strings, 4 KiB in all. It is replaced as a whole.
    #[serde(default, deserialize_with = "nullable_map")]
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    pub metadata: Option<Option<Metadata>>,
    /// The format of the app's streams, and of new webhooks that name none.
    #[schema(example = "standard")]
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>)]
    pub profile: Option<Option<String>>,
    /// The `rate_limit` of new webhooks that name none.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<f64>, minimum = 0.0001, maximum = 1000000)]
    pub webhook_rate_limit: Option<Option<f64>>,
    /// How long its events and deliveries are kept, if that is to be less than the setting `retention`.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<PeriodSchema>)]
    pub retention: Option<Option<Period>>,
    /// What its own tokens cannot exceed. It is replaced as a whole.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Limits>)]
    pub limits: Option<Option<Limits>>,
    /// Who gets an e-mail when one of its webhooks is failing, has recovered, or is paused or disabled by failures.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Vec<String>>, max_items = 5)]
    pub contact_emails: Option<Option<Vec<String>>>,
    /// The page of your product on which the customer manages webhooks. Those e-mails link to it.
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<String>)]
    pub portal_page_url: Option<Option<String>>,
    /// Generated if absent.
    pub client_id: Option<String>,
    /// Generated if absent.
    pub client_secret: Option<String>,
    /// Types or patterns that the app hears, on every channel.
    #[schema(example = json!(["user.*"]))]
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<Vec<String>>)]
    pub events: Option<Option<Vec<String>>>,
    /// For each type or pattern, paths and their allowed values. A value may be an object of operators: `gt`, `gte`, `lt`,
    /// `lte`, `prefix`, `suffix`, `not` and `exists`.
    #[serde(default, deserialize_with = "nullable_filters")]
    #[schema(value_type = Option<BTreeMap<String, BTreeMap<String, Vec<serde_json::Value>>>>)]
    pub filters: Option<Option<Filters>>,
}

fn text_or_number<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(Option::<lenient::Id>::deserialize(deserializer)?.map(Into::into))
}

pub fn generate_client_secret() -> Secret {
    Secret::new(ids::random::<32>())
}

impl App {
    /// An app with every default, for an id that has been checked.
    pub fn new(id: &str, rules: Rules<'_>, now: Millis) -> Self {
        Self {
            v: V1,
            id: id.to_owned(),
            alias: None,
            name: id.to_owned(),
            metadata: Metadata::new(),
            profile: STANDARD.into(),
            webhook_rate_limit: None,
            retention: None,
            limits: Limits::default(),
            contact_emails: Vec::new(),
            portal_page_url: None,
            client_id: ids::generate("client"),
            client_secret: rules.keyring.seal(id, &generate_client_secret()),
            subscription: Subscription::default(),
            fixed: false,
            created_at: now,
            first_created_at: None,
            updated_at: now,
            fences: BTreeMap::new(),
        }
    }

    pub fn first_created_at(&self) -> Millis {
        self.first_created_at.unwrap_or(self.created_at)
    }

    /// What a customer's AWS role demands, so that no other app can have Hookladder assume it. It is no secret, but must be
    /// unique. It is derived and not stored, so that even an edited export cannot give one app another's.
    pub fn external_id(&self) -> String {
        ids::derive("ext", &[self.id.as_bytes(), &self.first_created_at().to_be_bytes()])
    }

    /// Its history from before this time is not handed out.
    pub fn kept_since(&self) -> Millis {
        self.retention.map_or(0, |Period(retention)| time::now() - time::millis(retention))
    }

    pub fn create(change: AppChange, rules: Rules<'_>, now: Millis) -> Result<Self, Invalid> {
        let id = change.id.clone().unwrap_or_else(|| ids::generate("app"));
        let valid = ids::is_app_id(&id) && id != ids::SYSTEM_APP;
        Invalid::unless(valid, "id", &format!("must be {}", ids::APP_ID_RULE))?;
        let mut app = Self::new(&id, rules, now);
        app.change(change, rules, now)?;
        Ok(app)
    }

    pub fn change(&mut self, change: AppChange, rules: Rules<'_>, now: Millis) -> Result<(), Invalid> {
        Invalid::unless(change.id.is_none_or(|id| id == self.id), "id", "cannot change")?;
        if let Some(alias) = change.alias {
            check_alias(alias.as_deref())?;
            self.alias = alias;
        }
        if let Some(rate) = change.webhook_rate_limit {
            check_rate("webhook_rate_limit", rate)?;
            self.webhook_rate_limit = rate;
        }
        if let Some(retention) = change.retention.filter(|retention| *retention != self.retention) {
            let is_valid = retention
                .is_none_or(|Period(time)| (Duration::from_secs(1)..=rules.retention).contains(&time));
            Invalid::unless(
                is_valid,
                "retention",
                &format!("must be from 1s to {}, which is the setting", Period(rules.retention)),
            )?;
            self.retention = retention;
        }
        if let Some(limits) = change.limits.map(Option::unwrap_or_default) {
            check_rate("limits.rate_limit", limits.rate_limit)?;
            self.limits = limits;
        }
        if let Some(addresses) = change.contact_emails {
            self.contact_emails = notice::read_contacts(&addresses.unwrap_or_default())?;
        }
        if let Some(url) = change.portal_page_url {
            self.portal_page_url = url.as_deref().map(notice::read_page_url).transpose()?;
        }
        if let Some(name) = change.name {
            let name = name.unwrap_or_else(|| self.id.clone());
            check_text("name", &name, 255)?;
            self.name = name;
        }
        if let Some(metadata) = change.metadata.map(Option::unwrap_or_default) {
            check_metadata(&metadata)?;
            self.metadata = metadata;
        }
        if let Some(profile) = change.profile {
            let profile = profile.unwrap_or_else(|| STANDARD.into());
            rules.profile(&profile)?;
            self.profile = profile;
        }
        let printable =
            |text: &str| (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        if let Some(client_id) = change.client_id {
            // HTTP Basic ends the user name at the first colon.
            let valid = printable(&client_id) && !client_id.contains(':');
            Invalid::unless(
                valid,
                "client_id",
                "must be 1 to 255 printable ASCII characters, without a colon",
            )?;
            self.client_id = client_id;
        }
        if let Some(secret) = change.client_secret {
            Invalid::unless(
                printable(&secret),
                "client_secret",
                "must be 1 to 255 printable ASCII characters",
            )?;
            self.client_secret = rules.keyring.seal(&self.id, &Secret::new(secret));
        }
        self.updated_at = now;
        self.subscription.change(change.events, change.filters)
    }
}
