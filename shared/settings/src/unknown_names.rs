//! Finds names that are no setting's. A misspelt one would leave its setting at the default without a word.

use toml::Value;

use crate::file::ConfigFile;
use crate::layers::variable;
use crate::mistake::Mistake;
use crate::sources::{SECRET_SETTINGS, Sources};
use crate::table::SETTINGS;

/// These name the config file, or are for client commands and the tutorial, which may share a shell with a node.
const OTHER_VARIABLES: [&str; 8] =
    ["CONFIG", "URL", "TOKEN", "APP", "SECRET", "KEY", "RELAY_FROM", "RELAY_TABLE"];

fn all_names() -> impl Iterator<Item = String> {
    SETTINGS
        .iter()
        .map(|setting| setting.name.to_owned())
        .chain(SECRET_SETTINGS.map(|name| format!("{name}_file")))
}

pub fn is_setting(name: &str) -> bool {
    all_names().any(|known| known == name)
}

pub fn nearest(name: &str) -> String {
    all_names().min_by_key(|known| strsim::osa_distance(known, &name.to_lowercase())).unwrap_or_default()
}

/// Kubernetes gives every pod such variables for each Service whose name begins with `hookladder`.
fn is_for_a_service(name: &str, value: &[u8]) -> bool {
    let is_address =
        ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme.as_bytes()));
    let is_about_one_port =
        name.split("_PORT_").skip(1).any(|rest| rest.starts_with(|first: char| first.is_ascii_digit()));
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || is_about_one_port
        || (name.ends_with("_PORT") && is_address)
}

/// Whether `value` holds `{ env = name }`.
fn refers_to(value: &Value, name: &str) -> bool {
    match value {
        Value::Array(items) => items.iter().any(|item| refers_to(item, name)),
        Value::Table(table) => {
            table.get("env").and_then(Value::as_str) == Some(name)
                || table.values().any(|it| refers_to(it, name))
        }
        _ => false,
    }
}

pub fn find_variables(sources: &Sources, file: Option<&ConfigFile>) -> Vec<Mistake> {
    let mistake = |(name, value): (&String, &Vec<u8>)| {
        let short = name.strip_prefix("HOOKLADDER_")?;
        let is_known = all_names().any(|known| variable(&known) == *name)
            || OTHER_VARIABLES.contains(&short)
            || short.starts_with("DEV_")
            || is_for_a_service(name, value)
            || file.and_then(|file| file.apps.as_ref()).is_some_and(|apps| refers_to(apps, name));
        (!is_known && !value.is_empty())
            .then(|| Mistake::UnknownSetting { name: name.clone(), nearest: variable(&nearest(short)) })
    };
    sources.environment.iter().filter_map(mistake).collect()
}
