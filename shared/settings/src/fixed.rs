//! Apps, webhooks and event types that the config file defines.

use std::collections::BTreeMap;
use std::sync::Arc;

use hookladder_egress::template;
use hookladder_model::Invalid;
use hookladder_model::app::{App, AppChange};
use hookladder_model::event_type::{Definition, Entry, EventType};
use hookladder_model::rules::Rules;
use hookladder_model::webhook::Webhook;
use hookladder_model::webhook_change::WebhookChange;
use hookladder_shared::secret::Secret;
use hookladder_shared::{ids, secret, text, time};
use serde::de::DeserializeOwned;
use serde_json::value::to_raw_value;
use toml::{Table, Value};

use crate::file::ConfigFile;
use crate::mistake::{Mistake, Problems};
use crate::sources::{Sources, read_bytes, read_text};

pub(crate) const ID_TAKEN: Mistake = Mistake::Rule("`id` is taken");

#[derive(Default)]
pub struct Fixed {
    /// Without a config file, a node knows nothing of which apps are fixed.
    pub is_from_file: bool,
    pub apps: BTreeMap<String, FixedApp>,
    pub event_types: BTreeMap<String, Arc<Entry>>,
}

pub struct FixedApp {
    pub change: AppChange,
    pub webhooks: BTreeMap<String, WebhookChange>,
}

/// `within` comes before the name of the key at fault.
fn typed<T: DeserializeOwned>(value: impl Into<Value>, within: &str) -> Result<T, Mistake> {
    serde_path_to_error::deserialize(value.into()).map_err(|error| {
        Mistake::Toml(error.inner().message().to_owned()).at(format!("{within}{}", error.path()))
    })
}

fn table(value: Value) -> Result<Table, Mistake> {
    match value {
        Value::Table(table) => Ok(table),
        _ => Err(Mistake::expected("a table")),
    }
}

pub(crate) fn event_type(file: &ConfigFile, name: &str, entry: Value) -> Result<Entry, Mistake> {
    let mut entry = table(entry)?;
    let example =
        entry.remove("example").map(|example| typed::<serde_json::Value>(example, "example.")).transpose()?;
    let example = example.as_ref().map(to_raw_value).transpose().map_err(Mistake::refused)?;
    let mut definition = Definition { example, ..typed(entry, "")? };
    if let Some(path) =
        definition.schema.as_ref().and_then(|schema| schema.file()).map(|path| file.beside(&path))
    {
        let schema = serde_json::from_str(&read_text(&path)?);
        definition.schema = Some(schema.map_err(|error| Mistake::refused(error).at(path.display()))?);
    }
    let mut event_type = EventType::new(name, 0);
    event_type.define(definition);
    let entry = event_type.into_entry(true).map_err(Mistake::refused)?;
    hookladder_schemas::check_trusted(&entry).map_err(Mistake::refused)?;
    Ok(entry)
}

impl FixedApp {
    /// The app as the file describes it. Generated credentials carry over from `stored`.
    pub fn build(&self, id: &str, stored: Option<&App>, rules: Rules<'_>) -> Result<App, Invalid> {
        let mut app = App { fixed: true, ..App::new(id, rules, time::now()) };
        if let Some(stored) = stored {
            app.client_id.clone_from(&stored.client_id);
            app.client_secret = stored.client_secret.clone();
            (app.created_at, app.first_created_at) = (stored.created_at, stored.first_created_at);
        }
        app.change(self.change.clone(), rules, time::now())?;
        Ok(app)
    }
}

pub(crate) struct Reader<'a> {
    pub file: &'a ConfigFile,
    pub sources: &'a Sources,
    pub rules: Rules<'a>,
}

impl Reader<'_> {
    /// `place` is where the entry stands in the file, such as `apps[0]`.
    pub fn app(&self, entry: Value, place: &str) -> Result<(String, FixedApp), Problems> {
        let (mut fixed, app, webhooks) =
            self.app_itself(entry).map_err(|mistake| Problems(vec![mistake.at(place)]))?;
        let mut mistakes = Vec::new();
        for (index, entry) in webhooks.into_iter().enumerate() {
            let added =
                self.webhook(entry, &app, fixed.change.client_secret.is_some()).and_then(|(id, webhook)| {
                    fixed.webhooks.insert(id, webhook).map_or(Ok(()), |_| Err(ID_TAKEN))
                });
            mistakes.extend(added.err().map(|mistake| mistake.at(format!("{place}.webhooks[{index}]"))));
        }
        if mistakes.is_empty() { Ok((app.id, fixed)) } else { Err(Problems(mistakes)) }
    }

    fn app_itself(&self, entry: Value) -> Result<(FixedApp, App, Vec<Value>), Mistake> {
        let mut entry = table(entry)?;
        let webhooks = match entry.remove("webhooks") {
            Some(Value::Array(webhooks)) => webhooks,
            Some(_) => return Err(Mistake::Rule("write each webhook as [[apps.webhooks]]")),
            None => Vec::new(),
        };
        self.resolve_text(&mut entry, "client_secret")?;
        let fixed = FixedApp { change: typed(entry, "")?, webhooks: BTreeMap::new() };
        let id = fixed.change.id.as_deref().filter(|id| ids::is_app_id(id));
        let id = id.ok_or(Mistake::NoId(ids::APP_ID_RULE))?;
        let app = fixed.build(id, None, self.rules).map_err(Mistake::refused)?;
        Ok((fixed, app, webhooks))
    }

    fn webhook(
        &self,
        entry: Value,
        app: &App,
        has_client_secret: bool,
    ) -> Result<(String, WebhookChange), Mistake> {
        let mut entry = table(entry)?;
        // With an id of its own, a webhook keeps its waiting retries when its URL is edited.
        let id = entry.remove("id").and_then(|id| id.as_str().map(str::to_owned));
        let id =
            id.filter(|id| ids::is_name(id)).ok_or(Mistake::NoId("1 to 64 of A-Z, a-z, 0-9, _ and -"))?;
        let secret_bytes = self.take_secret(&mut entry, "secret")?;
        self.resolve_text(&mut entry, "url")?;
        if let Some(Value::Table(headers)) = entry.get_mut("headers") {
            for name in headers.keys().cloned().collect::<Vec<_>>() {
                self.resolve_text(headers, &name)?;
            }
        }
        self.resolve_text(&mut entry, "template")?;
        for (table, key) in [
            ("destination", "access_key_id"),
            ("destination", "secret_access_key"),
            ("oauth2", "client_secret"),
            ("tls", "client_certificate"),
            ("tls", "client_key"),
            ("tls", "ca"),
        ] {
            if let Some(Value::Table(table)) = entry.get_mut(table) {
                self.resolve_text(table, key)?;
            }
        }
        let change = WebhookChange { secret_bytes, ..typed(entry, "")? };
        let checked = change.new_template().map_or(Ok(()), template::check_trusted);
        checked.map_err(|fault| Mistake::refused(Invalid::new("template", format!("is faulty: {fault}"))))?;
        let profile = self.rules.profile(change.profile.iter().flatten().next().unwrap_or(&app.profile));
        let borrows = profile.map_err(Mistake::refused)?.secret.default_to_client_secret;
        if change.secret_bytes.is_none() && !(borrows && has_client_secret) {
            return Err(Mistake::Rule("`secret` is required, as nobody could learn a generated one"));
        }
        // Without a usable key, which is reported already, nothing can be sealed and checked.
        if self.rules.keyring.open(&app.id, &app.client_secret).is_ok() {
            Webhook::create(id.clone(), app, change.clone(), self.rules, 0).map_err(Mistake::refused)?;
        }
        Ok((id, change))
    }

    /// Removes `key`, which is text, `{ env = "NAME" }` or `{ file = "PATH" }`. A table may add
    /// `encoding`: `base64` or `hex` to decode the value, `raw` to take a file's bytes as they are.
    fn take_secret(&self, entry: &mut Table, key: &str) -> Result<Option<Secret>, Mistake> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Reference {
            env: Option<String>,
            file: Option<String>,
            encoding: Option<String>,
        }
        let reference: Reference = match entry.remove(key) {
            None => return Ok(None),
            Some(Value::String(text)) => return Ok(Some(Secret::new(text))),
            Some(Value::Table(table)) => typed(table, &format!("{key}."))?,
            Some(_) => return Err(Mistake::NotASecret(key.to_owned())),
        };
        let bytes = match (reference.env, &reference.file) {
            (Some(name), None) => {
                self.sources.environment.get(&name).cloned().ok_or(Mistake::UnsetVariable(name))
            }
            (None, Some(path)) => read_bytes(&self.file.beside(path)),
            _ => Err(Mistake::Rule("give either `env` or `file`")),
        };
        let decoded = bytes.and_then(|bytes| decode(bytes, reference.encoding.as_deref()));
        decoded.map(|bytes| Some(Secret::new(bytes))).map_err(|mistake| mistake.at(format!("`{key}`")))
    }

    fn resolve_text(&self, entry: &mut Table, key: &str) -> Result<(), Mistake> {
        if let Some(secret) = self.take_secret(entry, key)? {
            let text = text::decode(secret.bytes())
                .map_err(|error| Mistake::refused(error).at(format!("`{key}`")))?;
            entry.insert(key.to_owned(), text.into_owned().into());
        }
        Ok(())
    }
}

fn decode(bytes: Vec<u8>, encoding: Option<&str>) -> Result<Vec<u8>, Mistake> {
    match encoding {
        None => Ok(secret::from_file(bytes)),
        Some("raw") => Ok(bytes),
        Some("base64") => {
            secret::decode_base64(secret::from_file(bytes).trim_ascii()).ok_or(Mistake::Rule("is not base64"))
        }
        Some("hex") => {
            hex::decode(secret::from_file(bytes).trim_ascii()).map_err(|_| Mistake::Rule("is not hex"))
        }
        Some(_) => Err(Mistake::Rule("`encoding` must be base64, hex or raw")),
    }
}
