//! Filters: conditions on an event's content.

use std::collections::BTreeMap;

use serde_json::Value;

use super::condition::{self, Field, InvalidCondition};
use super::decimal::Decimal;
use super::index::IndexedEvent;
use super::{json, pattern};

/// For each type or pattern, the paths to look at and the conditions there, of which one must be met.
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
    #[error("must give {0:?} {1}")]
    Condition(String, InvalidCondition),
    #[error(
        "has the number {0}, which would be rounded; use a whole number of up to 18 digits, or a fraction of up to 15"
    )]
    InexactNumber(String),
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
            let invalid = |problem| InvalidFilters::Condition(path.clone(), problem);
            if values.is_empty() {
                return Err(invalid(InvalidCondition::Shape));
            }
            for value in values {
                count += condition::validate(value, path.starts_with("attributes.")).map_err(invalid)?;
            }
        }
    }
    if count > MAX_VALUES {
        return Err(InvalidFilters::TooManyValues);
    }
    Ok(())
}

/// The further rules for filters that are sent to the API. Those in an export or a config file may break them.
pub fn check_new(filters: &Filters) -> Result<(), InvalidFilters> {
    let is_text = |condition: &Value| match condition {
        Value::Object(operators) => {
            operators.get("not").and_then(Value::as_array).into_iter().flatten().all(Value::is_string)
        }
        plain => plain.is_string(),
    };
    let mut on_attributes = filters.values().flatten().filter(|(path, _)| path.starts_with("attributes."));
    if let Some((path, _)) = on_attributes.find(|(_, conditions)| !conditions.iter().all(is_text)) {
        return Err(InvalidFilters::Condition(path.clone(), InvalidCondition::NotText));
    }
    if filters.values().map(BTreeMap::len).sum::<usize>() > MAX_PATHS {
        return Err(InvalidFilters::TooManyPaths);
    }
    if json::to_vec(filters, 256).len() > MAX_KIB << 10 {
        return Err(InvalidFilters::TooLarge);
    }
    Ok(())
}

/// Checks that no number in the JSON text of some filters loses a digit when it is stored.
pub fn check_numbers_are_exact(filters: &str) -> Result<(), InvalidFilters> {
    let is_rounded = |literal: &&str| {
        literal
            .parse::<serde_json::Number>()
            .is_ok_and(|stored| Decimal::of(&stored.to_string()) != Decimal::of(literal))
    };
    match json::tokens(filters).find(is_rounded) {
        Some(literal) => Err(InvalidFilters::InexactNumber(crate::text::clip(literal, 100).to_owned())),
        None => Ok(()),
    }
}

/// Whether the event meets every condition that is set for its type.
pub fn allows(filters: &Filters, indexed: &IndexedEvent<'_>) -> bool {
    let event = indexed.event;
    filters
        .iter()
        .filter(|(selector, _)| pattern::matches(selector, event.event_type()))
        .flat_map(|(_, paths)| paths)
        .all(|(path, conditions)| {
            let field = match path.strip_prefix("attributes.") {
                Some(name) => event.attribute(name).map(Field::Attribute),
                None => indexed.find(path.split('.').skip(1)).map(|path| Field::Data(indexed, path)),
            };
            conditions.iter().any(|condition| field.unwrap_or(Field::Missing).meets(condition))
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Event;

    fn on(path: &str, condition: &str) -> Filters {
        serde_json::from_str(&format!(r#"{{"*": {{"{path}": [{condition}]}}}}"#)).unwrap()
    }

    #[test]
    fn operators_compare_exactly_and_treat_arrays_and_missing_fields_as_the_manual_says() {
        for (condition, passing, failing) in [
            (
                r#"{"gt": 1000}"#,
                &["1000.0000000000000001", "1e999", "[1, 1001]"][..],
                &["1000", "1e3", r#""2000""#][..],
            ),
            (r#"{"gte": 0.1, "lt": 5}"#, &["0.10", "[9, 4.999]"], &["0.09999999999999999999", "5", "[0, 9]"]),
            (r#"{"lte": 9007199254740992}"#, &["9007199254740992", "-3"], &["9007199254740993", "null"]),
            (r#"{"prefix": "é"}"#, &[r#""\u00e9t\u00e9""#, r#"["a", "é"]"#], &[r#""ê""#, r#""aé""#, "7"]),
            (r#"{"suffix": "@a.io"}, 7"#, &[r#""me@a.io""#, "7"], &[r#""me@a.io.x""#, r#""a.io""#]),
            (r#"{"not": ["test", 1]}"#, &[r#""live""#, "[]", "null"], &["1.0", r#"["live", "test"]"#]),
            (r#"{"exists": true}"#, &["null", "{}", "[]"], &[]),
            (r#"{"exists": false}"#, &[], &["null"]),
        ] {
            let filters = on("data.x", condition);
            validate(&filters).unwrap();
            let passes =
                |data: &str| allows(&filters, &IndexedEvent::new(&Event::from_json("a", data).unwrap()));
            for value in passing.iter().chain(failing) {
                let data = format!(r#"{{"w": [2, 2000, "é"], "x": {value}, "y": [2, 2000, "éb@a.io"]}}"#);
                assert_eq!(passes(&data), passing.contains(value), "{condition} {value}");
            }
            assert_eq!(passes("{}"), condition.contains("not") || condition.contains("false"), "{condition}");
        }
        let event = Event::from_json("a", "1").unwrap().with_attribute("region", "eu-west");
        let filters = on("attributes.region", r#"{"prefix": "eu-", "not": ["eu-north"]}"#);
        assert!(allows(&filters, &IndexedEvent::new(&event)));
    }

    #[test]
    fn a_condition_that_could_not_mean_what_it_says_is_refused() {
        for condition in
            ["{}", "[1]", r#"{"gt": "5"}"#, r#"{"above": 5}"#, r#"{"not": 5}"#, r#"{"gt": 1, "gte": 2}"#]
        {
            assert!(validate(&on("data.x", condition)).is_err(), "{condition}");
        }
        assert!(validate(&on("attributes.x", r#"{"gt": 1}"#)).is_err());
        assert!(
            ["2", r#"{"not": [true]}"#]
                .iter()
                .all(|condition| check_new(&on("attributes.x", condition)).is_err())
        );
        assert!(check_numbers_are_exact(r#"[{"gt": 18446744073709551615, "lt": 1000.10}]"#).is_ok());
        assert!(check_numbers_are_exact(r#"[{"gt": 18446744073709551617}]"#).is_err());
    }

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
