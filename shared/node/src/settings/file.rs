//! Reads the config file, and divides it into settings and definitions.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::mistake::{Mistake, Problems};
use super::sources::{SECRET_SETTINGS, read_text};

pub struct ConfigFile {
    pub path: PathBuf,
    pub settings: Table,
    pub profiles: Option<Value>,
    pub apps: Option<Value>,
    pub event_types: Option<Value>,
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
pub fn read_table(path: &Path) -> Result<Table, Mistake> {
    let text = read_text(path)?;
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let place = format!("{}, line {}", path.display(), before.split('\n').count());
        Mistake::Toml(error.message().to_owned()).at(place)
    })
}

impl ConfigFile {
    /// `known` are the names of all settings.
    pub fn read(path: PathBuf, known: &[&str], problems: &mut Problems) -> Option<Self> {
        let mut settings = read_table(&path).map_err(|mistake| problems.0.push(mistake)).ok()?;
        let [profiles, apps, event_types] =
            ["profiles", "apps", "event_types"].map(|key| settings.remove(key));
        let is_setting = |key: &str| {
            known.contains(&key)
                || key.strip_suffix("_file").is_some_and(|name| SECRET_SETTINGS.contains(&name))
        };
        for key in settings.keys().filter(|key| !is_setting(key)) {
            problems.0.push(Mistake::UnknownSetting(key.clone()).at(path.display()));
        }
        Some(Self { path, settings, profiles, apps, event_types })
    }

    /// Paths in the file are relative to the file.
    pub fn beside(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}
