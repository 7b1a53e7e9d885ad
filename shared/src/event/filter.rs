//! Filters: conditions on an event's content.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;

use super::{Event, pattern};

/// For each type or pattern, the paths to look at and the values allowed there.
pub type Filters = BTreeMap<String, BTreeMap<String, Vec<Value>>>;

const MAX_VALUES: usize = 1000;

pub fn validate(filters: &Filters) -> Result<(), String> {
    let mut count = 0;
    for (selector, paths) in filters {
        if !pattern::is_pattern(selector) {
            return Err(format!("has the key {selector:?}, not {}", pattern::PATTERN_RULE));
        }
        for (path, values) in paths {
            let rooted = path == "data" || path.starts_with("data.") || path.starts_with("attributes.");
            if !rooted || path.len() > 255 || path.split('.').any(str::is_empty) {
                return Err(format!("has the path {path:?}, not `data.…` or `attributes.…`"));
            }
            if values.is_empty() || values.iter().any(|v| v.is_array() || v.is_object()) {
                return Err(format!("must give {path:?} a list of strings, numbers or booleans"));
            }
            count += values.len();
        }
    }
    if count > MAX_VALUES {
        return Err(format!("may hold at most {MAX_VALUES} values"));
    }
    Ok(())
}

/// Whether `event` meets every condition that is set for its type.
pub fn allows(filters: &Filters, event: &Event) -> bool {
    filters
        .iter()
        .filter(|(selector, _)| pattern::matches(selector, event.event_type()))
        .flat_map(|(_, paths)| paths)
        .all(|(path, allowed)| match path.strip_prefix("attributes.") {
            Some(name) => event.attribute(name).is_some_and(|v| allowed.iter().any(|a| a == v)),
            None => holds(event.data(), &path.split('.').skip(1).collect::<Vec<_>>(), allowed),
        })
}

/// Reads only along `path`, so a number too large for a float elsewhere does not matter.
fn holds(json: &str, path: &[&str], allowed: &[Value]) -> bool {
    if json.starts_with('[') {
        let items: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
        return items.iter().any(|item| holds(item.get(), path, allowed));
    }
    let Some((name, rest)) = path.split_first() else {
        return serde_json::from_str(json).is_ok_and(|v| allowed.iter().any(|a| same(a, &v)));
    };
    let members: BTreeMap<Cow<'_, str>, &RawValue> = serde_json::from_str(json).unwrap_or_default();
    members.get(*name).is_some_and(|member| holds(member.get(), rest, allowed))
}

/// `18` and `18.0` are the same number, but two large integers must not meet as floats.
fn same(a: &Value, b: &Value) -> bool {
    a == b || ((a.is_f64() || b.is_f64()) && a.as_f64() == b.as_f64())
}

#[cfg(test)]
mod tests {
    use super::*;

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
            assert_eq!(allows(&filters, &event), expected, "{event_type} {data}");
        }
    }
}
