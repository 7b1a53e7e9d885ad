//! The entries of the audit trail: who changed what, and when.

use std::collections::{BTreeMap, BTreeSet};

use hookladder_shared::secret::Secret;
use hookladder_shared::text;
use hookladder_shared::time::Millis;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::V1;
use crate::app::App;
use crate::destination::Credentials;
use crate::event_type::{Definition, EventType};
use crate::keyring::{Keyring, Sealed};
use crate::sent_request::MASK;
use crate::token::Credential;
use crate::webhook::Webhook;

/// A longer value is kept as the start of its JSON.
const MAX_VALUE_BYTES: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ActorKind {
    Admin,
    Key,
    /// Someone who has signed in through OpenID Connect.
    Staff,
    /// An app token.
    Token,
    /// A node that applied its config file.
    Config,
    /// Hookladder itself, as when it disables a webhook that keeps failing.
    System,
}

/// Who made a change.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Actor {
    pub kind: ActorKind,
    /// Of a key, a token or a session.
    pub id: Option<String>,
    pub name: Option<String>,
}

impl Actor {
    pub const fn unnamed(kind: ActorKind) -> Self {
        Self { kind, id: None, name: None }
    }
}

/// A field before and after. A secret shows as `***` in both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct FieldChange {
    pub old: Value,
    pub new: Value,
}

pub type Changes = BTreeMap<String, FieldChange>;

/// Something that was done, for the audit trail.
pub struct Action {
    pub actor: Actor,
    /// Such as `webhook.updated`.
    pub name: &'static str,
    /// `None` for what belongs to no one app, such as a key.
    pub app_id: Option<String>,
    /// The id of the thing that it was done to.
    pub target: String,
    pub changes: Changes,
}

impl Action {
    pub fn new(actor: &Actor, name: &'static str, app_id: Option<&str>, target: &str) -> Self {
        let (app_id, target) = (app_id.map(str::to_owned), target.to_owned());
        Self { actor: actor.clone(), name, app_id, target, changes: Changes::new() }
    }

    /// Adds the fields that differ. For a creation or a deletion, one side is [`Fields::default`].
    #[must_use]
    pub fn changing(self, old: &Fields, new: &Fields) -> Self {
        let names: BTreeSet<&String> = old.shown.keys().chain(new.shown.keys()).collect();
        let change = |name: &String| {
            let (before, after) = (old.shown.get(name), new.shown.get(name));
            let is_same = before == after && old.secret.get(name) == new.secret.get(name);
            let change = || FieldChange { old: old.value(name, after), new: new.value(name, before) };
            (!is_same).then(|| (name.clone(), change()))
        };
        Self { changes: names.into_iter().filter_map(change).collect(), ..self }
    }
}

/// A record's fields, to compare with those of another time. Empty ones are left out.
#[derive(Default)]
pub struct Fields {
    shown: BTreeMap<String, Value>,
    /// The real content of the fields that are shown masked.
    secret: BTreeMap<String, Secret>,
}

impl Fields {
    /// It takes every field but the bookkeeping, so that one which is added to a record later is audited too.
    pub fn of(record: &impl Serialize) -> Self {
        const LEFT_OUT: [&str; 10] = [
            "v",
            "id",
            "created_at",
            "first_created_at",
            "updated_at",
            "deactivated_at",
            "fences",
            "client_secret",
            "secrets",
            "sha256",
        ];
        let mut fields = Self::default();
        let Value::Object(all) = json!(record) else { return fields };
        for (name, value) in all.into_iter().filter(|(name, _)| !LEFT_OUT.contains(&name.as_str())) {
            fields.add(&name, value);
        }
        fields
    }

    fn add(&mut self, name: &str, value: Value) {
        if ![json!(null), json!(false), json!(""), json!([]), json!({})].contains(&value) {
            self.shown.insert(name.into(), value);
        }
    }

    /// A field as it is stored. Where the `other` side shows that it is a flag, an absent one is false.
    fn value(&self, name: &str, other: Option<&Value>) -> Value {
        let is_unset_flag = !self.shown.is_empty() && other.is_some_and(Value::is_boolean);
        let Some(value) = self.shown.get(name) else { return is_unset_flag.then_some(false).into() };
        match value.to_string() {
            json if json.len() > MAX_VALUE_BYTES => format!("{}…", text::clip(&json, MAX_VALUE_BYTES)).into(),
            _ => value.clone(),
        }
    }

    fn add_masked(&mut self, name: &str, shown: Value, secret: Secret) {
        self.add(name, shown);
        self.secret.insert(name.into(), secret);
    }

    pub fn of_app(app: &App, keyring: &Keyring) -> Self {
        let mut fields = Self::of(app);
        if let Ok(secret) = keyring.open(&app.id, &app.client_secret) {
            fields.add_masked("client_secret", MASK.into(), secret);
        }
        fields
    }

    pub fn of_webhook(app_id: &str, webhook: &Webhook, keyring: &Keyring) -> Self {
        let mut fields = Self::of(webhook);
        fields.add("disabled_reason", json!(webhook.disabled.map(|disabled| disabled.reason)));
        fields.shown.remove("disabled");
        let Ok(secrets) = keyring.open(app_id, &webhook.secrets) else { return fields };
        if !secrets.headers.is_empty() {
            let masked = Value::from_iter(secrets.headers.keys().map(|name| (name.clone(), MASK)));
            let values = Vec::from_iter(secrets.headers.values().map(Secret::bytes)).join(&b'\n');
            fields.add_masked("headers", masked, Secret::new(values));
        }
        if let Some(oauth2) = &secrets.oauth2 {
            fields.add("oauth2", json!(oauth2.shown));
            fields.add_masked("oauth2.client_secret", MASK.into(), oauth2.client_secret.clone());
        }
        if let Some(destination) = &secrets.destination {
            fields.add("destination", json!(destination.fields()));
            if let Some(Credentials::AccessKey(key)) = &destination.credentials {
                fields.add_masked("destination.secret_access_key", MASK.into(), key.secret.clone());
            }
        }
        if let Some(tls) = &secrets.tls {
            fields.add("tls", json!(tls.shown));
            tls.client_key
                .iter()
                .for_each(|key| fields.add_masked("tls.client_key", MASK.into(), key.clone()));
        }
        fields.add(
            "public_key",
            json!(secrets.key_pairs.as_ref().and_then(|pairs| Some(pairs.all().next()?.0.public_key()))),
        );
        fields.add_masked("url", secrets.shown_url().into(), secrets.url);
        if let Some(secret) = secrets.secret {
            fields.add_masked("secret", MASK.into(), secret);
        }
        fields
    }

    pub fn of_credential<S: Serialize>(credential: &Credential<S>) -> Self {
        let expires_at = credential.expires_at.map(hookladder_shared::time::seconds);
        Self::of(&json!({"name": credential.name, "scopes": credential.scopes, "expires_at": expires_at}))
    }

    pub fn of_event_type(event_type: &EventType) -> Self {
        let mut fields = Self::of(&Definition { example: None, ..event_type.definition.clone() });
        // A number in it can be too large to parse.
        let example = event_type.definition.example.as_ref().map(|example| example.get());
        fields.add(
            "example",
            example.map(|text| serde_json::from_str(text).unwrap_or_else(|_| json!(text))).into(),
        );
        fields.shown.extend(Self::of(&event_type.listing).shown);
        fields
    }
}

/// The same changes for the log, which is not encrypted. Of a URL it gets only the origin, as many have a credential
/// in their path or query.
pub fn for_log(changes: &Changes) -> Changes {
    let origin = |value: &Value| {
        let url = value.as_str().and_then(|text| url::Url::parse(text).ok());
        url.map(|url| format!("{}/…", url.origin().ascii_serialization())).into()
    };
    let mut changes = changes.clone();
    if let Some(url) = changes.get_mut("url") {
        *url = FieldChange { old: origin(&url.old), new: origin(&url.new) };
    }
    changes
}

/// An action as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub v: V1,
    /// It sorts by time.
    pub id: String,
    pub at: Millis,
    pub actor: Actor,
    pub action: String,
    pub app_id: Option<String>,
    pub target: String,
    /// Sealed for [`SEALED_FOR`], because of the URLs.
    pub changes: Sealed<Changes>,
}

/// It takes the place of an app's id, and no app can have it.
pub const SEALED_FOR: &str = "_audit";
