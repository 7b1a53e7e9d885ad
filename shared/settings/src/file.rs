//! Reads the config file, and divides it into settings and definitions.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use crate::mistake::{Mistake, Problems};
use crate::sources::read_text;
use crate::unknown_names;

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
    pub fn read(path: PathBuf, problems: &mut Problems) -> Option<Self> {
        let mut settings = read_table(&path).map_err(|mistake| problems.0.push(mistake)).ok()?;
        let [profiles, apps, event_types] =
            ["profiles", "apps", "event_types"].map(|key| settings.remove(key));
        for key in settings.keys().filter(|key| !unknown_names::is_setting(key)) {
            let mistake = Mistake::UnknownSetting { name: key.clone(), nearest: unknown_names::nearest(key) };
            problems.0.push(mistake.at(path.display()));
        }
        Some(Self { path, settings, profiles, apps, event_types })
    }

    /// Paths in the file are relative to the file.
    pub fn beside(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}
