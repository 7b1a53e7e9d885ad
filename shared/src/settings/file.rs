//! The config file: settings, custom profiles, and fixed apps and event types.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::{Table, Value};

use super::sources::read_text;
use super::{Problems, SECRET_SETTINGS, SETTINGS, Settings, Sources, fixed};
use crate::Profile;

pub struct ConfigFile {
    pub path: PathBuf,
    pub settings: Table,
    profiles: Option<Value>,
    apps: Option<Value>,
    event_types: Option<Value>,
}

/// A TOML value as the environment would spell it.
pub fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text_of).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// Names the line of a syntax error without quoting it, as it may hold a secret.
fn read_table(path: &Path) -> Result<Table, String> {
    let text = read_text(path)?;
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("{}, line {}: {}", path.display(), before.split('\n').count(), error.message())
    })
}

fn is_setting(key: &str) -> bool {
    SETTINGS.iter().any(|setting| setting.name == key)
        || key.strip_suffix("_file").is_some_and(|name| SECRET_SETTINGS.contains(&name))
}

impl ConfigFile {
    pub fn read(path: PathBuf, problems: &mut Problems) -> Option<Self> {
        let mut settings = read_table(&path).map_err(|problem| problems.0.push(problem)).ok()?;
        let [profiles, apps, event_types] =
            ["profiles", "apps", "event_types"].map(|key| settings.remove(key));
        for key in settings.keys().filter(|key| !is_setting(key)) {
            problems.0.push(format!("{}: {key:?} is not a setting", path.display()));
        }
        Some(Self { path, settings, profiles, apps, event_types })
    }

    /// Paths in the file are relative to the file.
    pub fn beside(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Adds what the file defines to `settings`.
    pub fn define(&self, settings: &mut Settings, sources: &Sources, problems: &mut Problems) {
        let mut report = |problem: String| problems.0.push(format!("{}: {problem}", self.path.display()));
        for (index, entry) in list("profiles", self.profiles.as_ref(), &mut report).iter().enumerate() {
            match self.profile(entry) {
                Ok(profile) if settings.profiles.contains_key(profile.name()) => {
                    report(format!("profiles[{index}]: name: {:?} is taken", profile.name()));
                }
                Ok(profile) => drop(settings.profiles.insert(profile.name().to_owned(), Arc::new(profile))),
                Err(problem) => report(format!("profiles[{index}]: {problem}")),
            }
        }
        let reader = fixed::Reader { file: self, sources };
        for (index, entry) in list("apps", self.apps.as_ref(), &mut report).iter().enumerate() {
            match reader.app(entry.clone(), settings) {
                Ok((id, _)) if settings.fixed.apps.contains_key(&id) => {
                    report(format!("apps[{index}]: `id` is taken"))
                }
                Ok((id, app)) => drop(settings.fixed.apps.insert(id, app)),
                Err(found) => found.iter().for_each(|problem| report(format!("apps[{index}]{problem}"))),
            }
        }
        match &self.event_types {
            Some(Value::Table(types)) => {
                for (name, entry) in types {
                    match fixed::event_type(name, entry.clone()) {
                        Ok(entry) => drop(settings.fixed.event_types.insert(name.clone(), Arc::new(entry))),
                        Err(problem) => report(format!("event_types.{name:?}: {problem}")),
                    }
                }
            }
            Some(_) => report("write each event type as [event_types.\"its.name\"]".into()),
            None => {}
        }
    }

    /// A profile is written in place, or is the path of a file of its own.
    fn profile(&self, entry: &Value) -> Result<Profile, String> {
        match entry {
            Value::Table(table) => Profile::from_table(table.clone()).map_err(|error| error.to_string()),
            Value::String(path) => {
                let path = self.beside(path);
                Profile::from_table(read_table(&path)?)
                    .map_err(|error| format!("{}: {error}", path.display()))
            }
            _ => Err("expected a table or the path of a profile file".into()),
        }
    }
}

fn list<'a>(key: &str, value: Option<&'a Value>, report: &mut impl FnMut(String)) -> &'a [Value] {
    match value {
        Some(Value::Array(entries)) => return entries,
        Some(_) => report(format!("write each entry of `{key}` as [[{key}]]")),
        None => {}
    }
    &[]
}
