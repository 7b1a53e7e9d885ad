//! Filters: conditions on an event's content.

use std::collections::BTreeMap;

use serde_json::Value;

use super::index::IndexedEvent;
use super::{json, pattern};

/// For each type or pattern, the paths to look at and the values allowed there.
pub type Filters = BTreeMap<String, BTreeMap<String, Vec<Value>>>;

const MAX_VALUES: usize = 1000;
const MAX_PATHS: usize = 100;
const MAX_KIB: usize = 64;

/// Why filters were refused. Each message continues a sentence that begins with the field's name.
#[derive(Debug, thiserror::Error)]
pub enum InvalidFilters {
    #[error("has the key {0:?}, not {rule}", rule = pattern::PATTERN_RULE)]
    Selector(String),
    #[error("has the path {0:?}, not `data.…` or `attributes.…`")]
    Path(String),
    #[error("must give {0:?} a list of strings, numbers or booleans")]
    Values(String),
    #[error("may hold at most {MAX_VALUES} values")]
    TooManyValues,
    #[error("may hold at most {MAX_PATHS} paths")]
    TooManyPaths,
    #[error("may be at most {MAX_KIB} KiB of JSON")]
    TooLarge,
}

pub fn validate(filters: &Filters) -> Result<(), InvalidFilters> {
    let mut count = 0;
    for (selector, paths) in filters {
        if !pattern::is_pattern(selector) {
            return Err(InvalidFilters::Selector(selector.clone()));
        }
        for (path, values) in paths {
            let rooted = path == "data" || path.starts_with("data.") || path.starts_with("attributes.");
            if !rooted || path.len() > 255 || path.split('.').any(str::is_empty) {
                return Err(InvalidFilters::Path(path.clone()));
            }
            if values.is_empty() || values.iter().any(|v| v.is_array() || v.is_object()) {
                return Err(InvalidFilters::Values(path.clone()));
            }
            count += values.len();
        }
    }
    if count > MAX_VALUES {
        return Err(InvalidFilters::TooManyValues);
    }
    Ok(())
}

/// The limits on filters that are sent to the API. Those in an export or a config file may be larger.
pub fn check_size(filters: &Filters) -> Result<(), InvalidFilters> {
    if filters.values().map(BTreeMap::len).sum::<usize>() > MAX_PATHS {
        return Err(InvalidFilters::TooManyPaths);
    }
    if json::to_vec(filters, 256).len() > MAX_KIB << 10 {
        return Err(InvalidFilters::TooLarge);
    }
    Ok(())
}

/// Whether the event meets every condition that is set for its type.
pub fn allows(filters: &Filters, indexed: &IndexedEvent<'_>) -> bool {
    let event = indexed.event;
    filters
        .iter()
        .filter(|(selector, _)| pattern::matches(selector, event.event_type()))
        .flat_map(|(_, paths)| paths)
        .all(|(path, allowed)| match path.strip_prefix("attributes.") {
            Some(name) => event.attribute(name).is_some_and(|v| allowed.iter().any(|a| a == v)),
            None => indexed.data_has_any(path.split('.').skip(1), allowed),
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Event;

    #[test]
    fn every_path_must_match_and_any_element_may() {
        let filters: Filters = serde_json::from_str(
            r#"{"user.*": {"data.fields": ["pronouns"]}, "user.aged": {"data.by.tier": [18]}}"#,
        )
        .unwrap();
        for (event_type, data, expected) in [
            ("user.updated", r#"{"fields":["name","pronouns"],"n":1e999}"#, true),
            ("user.updated", r#"{"fields":"pronouns"}"#, true),
            ("user.updated", r#"{"fields":["name"]}"#, false),
            ("user.updated", "7", false),
            ("user.aged", r#"{"fields":"pronouns","by":[{"tier":13},{"tier":18.0}]}"#, true),
            ("user.aged", r#"{"fields":"pronouns","by":{"tier":"18"}}"#, false),
            ("order.paid", "{}", true),
        ] {
            let event = Event::from_json(event_type, data).unwrap();
            assert_eq!(allows(&filters, &IndexedEvent::new(&event)), expected, "{event_type} {data}");
        }
    }
}
