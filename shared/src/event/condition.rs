//! One entry in a filter's list: a value that a field must equal, or an object of operators that must all hold.

use std::ops::Bound;

use serde_json::{Map, Value};

use super::decimal::Decimal;
use super::index::{IndexedEvent, PathId};

/// The operators that compare numbers.
const BOUNDS: [&str; 4] = ["gt", "gte", "lt", "lte"];

/// What an event has at a filter's path.
#[derive(Clone, Copy)]
pub enum Field<'a, 'event> {
    Missing,
    Attribute(&'a str),
    Data(&'a IndexedEvent<'event>, PathId),
}

fn is_plain(value: &Value) -> bool {
    !value.is_array() && !value.is_object()
}

/// Why a condition was refused. Each message continues a sentence that names the path.
#[derive(Debug, thiserror::Error)]
pub enum InvalidCondition {
    #[error("a list of strings, numbers, booleans or objects such as {{\"gt\": 1000}}")]
    Shape,
    #[error("only the operators gt, gte, lt, lte, prefix, suffix, not and exists")]
    Operator,
    #[error("{1} for `{0}`")]
    Operand(String, &'static str),
    #[error("one lower and one upper bound at most")]
    TwoBounds,
    #[error("only strings, as attributes are text")]
    NotText,
}

/// Returns how many values the condition holds.
pub fn validate(condition: &Value, is_for_attribute: bool) -> Result<usize, InvalidCondition> {
    let Some(operators) = condition.as_object().filter(|operators| !operators.is_empty()) else {
        return if is_plain(condition) { Ok(1) } else { Err(InvalidCondition::Shape) };
    };
    for (name, operand) in operators {
        let (is_valid, expected) = match name.as_str() {
            name if BOUNDS.contains(&name) && is_for_attribute => return Err(InvalidCondition::NotText),
            name if BOUNDS.contains(&name) => (operand.is_number(), "a number"),
            "prefix" | "suffix" => (operand.is_string(), "a string"),
            "exists" => (operand.is_boolean(), "true or false"),
            "not" => (
                operand.as_array().is_some_and(|values| !values.is_empty() && values.iter().all(is_plain)),
                "a list of strings, numbers or booleans",
            ),
            _ => return Err(InvalidCondition::Operator),
        };
        if !is_valid {
            return Err(InvalidCondition::Operand(name.clone(), expected));
        }
    }
    if BOUNDS.chunks(2).any(|pair| pair.iter().all(|name| operators.contains_key(*name))) {
        return Err(InvalidCondition::TwoBounds);
    }
    Ok(operators.values().map(|operand| operand.as_array().map_or(1, Vec::len)).sum())
}

impl Field<'_, '_> {
    pub fn meets(self, condition: &Value) -> bool {
        let Value::Object(operators) = condition else { return self.equals(condition) };
        operators.iter().all(|(name, operand)| match (name.as_str(), operand, self) {
            ("exists", Value::Bool(wanted), _) => *wanted != matches!(self, Self::Missing),
            ("not", Value::Array(values), _) => !values.iter().any(|value| self.equals(value)),
            ("prefix", Value::String(prefix), Self::Attribute(text)) => text.starts_with(prefix),
            ("suffix", Value::String(suffix), Self::Attribute(text)) => text.ends_with(suffix),
            ("prefix", Value::String(prefix), Self::Data(event, path)) => event.has_prefix(path, prefix),
            ("suffix", Value::String(suffix), Self::Data(event, path)) => event.has_suffix(path, suffix),
            (_, Value::Number(_), Self::Data(event, path)) => has_number_within(event, path, operators),
            _ => false,
        })
    }

    fn equals(self, value: &Value) -> bool {
        match self {
            Self::Missing => false,
            Self::Attribute(text) => value == text,
            Self::Data(event, path) => event.has_value(path, value),
        }
    }
}

/// In an array, one and the same element must be within both bounds.
fn has_number_within(event: &IndexedEvent<'_>, path: PathId, operators: &Map<String, Value>) -> bool {
    let bound = |name| Decimal::of(&operators.get(name)?.to_string());
    let lower = bound("gt").map(Bound::Excluded).or_else(|| bound("gte").map(Bound::Included));
    event.least_number(path, lower.unwrap_or(Bound::Unbounded)).is_some_and(|least| {
        bound("lt").is_none_or(|upper| *least < upper) && bound("lte").is_none_or(|upper| *least <= upper)
    })
}
