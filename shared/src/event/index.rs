//! Which values an event's `data` has at which paths. The payload is read once, when the first
//! filter asks, and every later question costs a few lookups whatever its size.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};

use serde_json::{Number, Value};

use super::{Event, json};

/// An event that is being matched against filters.
pub struct IndexedEvent<'a> {
    pub event: &'a Event,
    index: OnceCell<Index<'a>>,
}

/// Numbers the paths of a payload. Arrays add nothing to a path, so all their elements share one.
type PathId = usize;

const ROOT: PathId = 0;

#[derive(Default)]
struct Index<'a> {
    /// The path that a member's name leads to from its object's path.
    members: HashMap<(PathId, Cow<'a, str>), PathId>,
    values: HashSet<(PathId, Scalar<'a>)>,
}

#[derive(PartialEq, Eq, Hash)]
enum Scalar<'a> {
    Null,
    Bool(bool),
    /// `18` and `18.0` are the same number, but two large integers must not meet as floats.
    Whole(i128),
    /// The bits of any other number.
    Float(u64),
    Text(Cow<'a, str>),
}

impl<'a> IndexedEvent<'a> {
    pub fn new(event: &'a Event) -> Self {
        Self { event, index: OnceCell::new() }
    }

    /// Whether following the member `names` from `data` leads to one of the `allowed` values.
    pub fn data_has_any<'n>(&self, mut names: impl Iterator<Item = &'n str>, allowed: &[Value]) -> bool {
        let index = self.index.get_or_init(|| Index::of(self.event.data()));
        let path = names.try_fold(ROOT, |path, name| index.members.get(&(path, name.into())).copied());
        let mut allowed = allowed.iter().filter_map(Scalar::of_value);
        path.is_some_and(|path| allowed.any(|value| index.values.contains(&(path, value))))
    }
}

impl<'a> Index<'a> {
    /// `json` must be valid.
    fn of(json: &'a str) -> Self {
        let mut index = Self::default();
        // The paths of the objects and arrays that are open, and the path of the next value.
        let (mut open, mut path) = (Vec::new(), ROOT);
        let mut tokens = json::tokens(json).peekable();
        while let Some(token) = tokens.next() {
            match token {
                "{" | "[" => open.push(path),
                "}" | "]" => path = open.pop().unwrap_or(ROOT),
                "," => path = open.last().copied().unwrap_or(ROOT),
                name if tokens.next_if_eq(&":").is_some() => {
                    let unused = index.members.len() + 1;
                    let name = unquote(name).unwrap_or_default();
                    path = *index.members.entry((path, name)).or_insert(unused);
                }
                literal => index.values.extend(Scalar::of_literal(literal).map(|value| (path, value))),
            }
        }
        index
    }
}

fn unquote(literal: &str) -> Option<Cow<'_, str>> {
    if literal.contains('\\') {
        return serde_json::from_str(literal).map(Cow::Owned).ok();
    }
    literal.strip_prefix('"')?.strip_suffix('"').map(Cow::Borrowed)
}

impl<'a> Scalar<'a> {
    /// `None` for what no filter can name, such as a number that is too large for a float.
    fn of_literal(literal: &'a str) -> Option<Self> {
        match literal {
            "null" => Some(Self::Null),
            "true" | "false" => Some(Self::Bool(literal == "true")),
            _ if literal.starts_with('"') => unquote(literal).map(Self::Text),
            _ => Self::of_number(&literal.parse().ok()?),
        }
    }

    fn of_value(value: &'a Value) -> Option<Self> {
        match value {
            Value::Null => Some(Self::Null),
            Value::Bool(value) => Some(Self::Bool(*value)),
            Value::Number(number) => Self::of_number(number),
            Value::String(text) => Some(Self::Text(text.into())),
            Value::Array(_) | Value::Object(_) => None,
        }
    }

    fn of_number(number: &Number) -> Option<Self> {
        let float = number.as_f64()?;
        let is_whole = float.fract() == 0.0 && float.abs() < i128::MAX as f64;
        let whole = number.as_i128().or(is_whole.then_some(float as i128));
        Some(whole.map_or(Self::Float(float.to_bits()), Self::Whole))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::event::json::tests::any_json;

    /// The values at `path`, found the slow and obvious way.
    fn values_at<'v>(value: &'v Value, path: &[String]) -> Vec<&'v Value> {
        match (value, path.split_first()) {
            (Value::Array(items), _) => items.iter().flat_map(|item| values_at(item, path)).collect(),
            (Value::Object(members), Some((name, rest))) => {
                members.get(name).map(|member| values_at(member, rest)).unwrap_or_default()
            }
            (Value::Object(_), None) | (_, Some(_)) => Vec::new(),
            (scalar, None) => vec![scalar],
        }
    }

    #[test]
    fn numbers_are_compared_by_value_and_text_after_unescaping() {
        let data = r#"{"n":[18.0,0.5,9007199254740993,1e999],"t\u0065xt":"caf\u00e9"}"#;
        let event = Event::from_json("a", data).unwrap();
        let has = |name, value| IndexedEvent::new(&event).data_has_any([name].into_iter(), &[value]);
        assert!(has("n", json!(18)) && has("n", json!(0.5)) && has("n", json!(9007199254740993_u64)));
        assert!(!has("n", json!(9007199254740992_u64)) && !has("n", json!("18")));
        assert!(has("text", json!("café")));
    }

    proptest! {
        #[test]
        fn the_index_agrees_with_walking_the_payload(
            data in any_json(),
            path in prop::collection::vec("[abc\"]", 0..3),
            other_path in prop::collection::vec("[abc\"]", 0..3),
        ) {
            let event = Event::new("a", &data).unwrap();
            let (indexed, expected) = (IndexedEvent::new(&event), values_at(&data, &path));
            for value in expected.iter().copied().chain(values_at(&data, &other_path)) {
                let found = indexed.data_has_any(path.iter().map(String::as_str), std::slice::from_ref(value));
                prop_assert_eq!(found, expected.contains(&value));
            }
        }
    }
}
