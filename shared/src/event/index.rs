//! Which values an event's `data` has at which paths. The payload is read once, when the first
//! filter asks, and every later question costs a few lookups whatever its size.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Bound;

use serde_json::Value;

use super::decimal::Decimal;
use super::{Event, json};

/// An event that is being matched against filters.
pub struct IndexedEvent<'a> {
    pub event: &'a Event,
    index: OnceCell<Index<'a>>,
    sorted: OnceCell<Sorted<'a>>,
}

/// Numbers the paths of a payload. Arrays add nothing to a path, so all their elements share one.
pub(super) type PathId = usize;

const ROOT: PathId = 0;

/// The path that a member's name leads to from its object's path.
type Members<'a> = HashMap<(PathId, Cow<'a, str>), PathId>;

struct Index<'a> {
    members: Members<'a>,
    values: HashSet<(PathId, Scalar<'a>)>,
}

/// The same values in order, for the filters that ask for a range, a prefix or a suffix.
#[derive(Default)]
struct Sorted<'a> {
    numbers: HashMap<PathId, BTreeSet<Decimal>>,
    texts: BTreeSet<(PathId, Cow<'a, str>)>,
    reversed_texts: BTreeSet<(PathId, String)>,
}

#[derive(PartialEq, Eq, Hash)]
enum Scalar<'a> {
    Null,
    Bool(bool),
    /// The usual number, which needs no memory of its own. `18.0` is one too.
    Whole(i128),
    OtherNumber(Decimal),
    Text(Cow<'a, str>),
}

impl<'a> IndexedEvent<'a> {
    pub fn new(event: &'a Event) -> Self {
        Self { event, index: OnceCell::new(), sorted: OnceCell::new() }
    }

    fn index(&self) -> &Index<'a> {
        self.index.get_or_init(|| {
            let mut values = HashSet::new();
            let members = walk(self.event.data(), |path, literal| {
                values.extend(Scalar::of_literal(literal).map(|value| (path, value)));
            });
            Index { members, values }
        })
    }

    fn sorted(&self) -> &Sorted<'a> {
        self.sorted.get_or_init(|| {
            let mut sorted = Sorted::default();
            walk(self.event.data(), |path, literal| {
                if let Some(number) = Decimal::of(literal) {
                    sorted.numbers.entry(path).or_default().insert(number);
                } else if let Some(text) = unquote(literal) {
                    sorted.reversed_texts.insert((path, text.chars().rev().collect()));
                    sorted.texts.insert((path, text));
                }
            });
            sorted
        })
    }

    /// Where following the member `names` from `data` leads, if the event has that field.
    pub(super) fn find<'n>(&self, mut names: impl Iterator<Item = &'n str>) -> Option<PathId> {
        names.try_fold(ROOT, |path, name| self.index().members.get(&(path, name.into())).copied())
    }

    pub(super) fn has_value(&self, path: PathId, value: &Value) -> bool {
        Scalar::of_value(value).is_some_and(|value| self.index().values.contains(&(path, value)))
    }

    /// The least of the numbers at `path` that are not below the bound.
    pub(super) fn least_number(&self, path: PathId, bound: Bound<Decimal>) -> Option<&Decimal> {
        self.sorted().numbers.get(&path)?.range((bound, Bound::Unbounded)).next()
    }

    pub(super) fn has_prefix(&self, path: PathId, prefix: &str) -> bool {
        let first = self.sorted().texts.range((path, Cow::Owned(prefix.to_owned()))..).next();
        first.is_some_and(|(at, text)| *at == path && text.starts_with(prefix))
    }

    pub(super) fn has_suffix(&self, path: PathId, suffix: &str) -> bool {
        let reversed = String::from_iter(suffix.chars().rev());
        let first = self.sorted().reversed_texts.range((path, reversed.clone())..).next();
        first.is_some_and(|(at, text)| *at == path && text.starts_with(&reversed))
    }
}

/// Calls `visit` with each string, number, boolean and null of `json`, which must be valid.
fn walk<'a>(json: &'a str, mut visit: impl FnMut(PathId, &'a str)) -> Members<'a> {
    let mut members = Members::new();
    // The paths of the objects and arrays that are open, and the path of the next value.
    let (mut open, mut path) = (Vec::new(), ROOT);
    let mut tokens = json::tokens(json).peekable();
    while let Some(token) = tokens.next() {
        match token {
            "{" | "[" => open.push(path),
            "}" | "]" => path = open.pop().unwrap_or(ROOT),
            "," => path = open.last().copied().unwrap_or(ROOT),
            name if tokens.next_if_eq(&":").is_some() => {
                let unused = members.len() + 1;
                path = *members.entry((path, unquote(name).unwrap_or_default())).or_insert(unused);
            }
            literal => visit(path, literal),
        }
    }
    members
}

fn unquote(literal: &str) -> Option<Cow<'_, str>> {
    if literal.contains('\\') {
        return serde_json::from_str(literal).map(Cow::Owned).ok();
    }
    literal.strip_prefix('"')?.strip_suffix('"').map(Cow::Borrowed)
}

impl<'a> Scalar<'a> {
    fn of_literal(literal: &'a str) -> Option<Self> {
        match literal {
            "null" => Some(Self::Null),
            "true" | "false" => Some(Self::Bool(literal == "true")),
            _ if literal.starts_with('"') => unquote(literal).map(Self::Text),
            _ => Self::of_number(literal),
        }
    }

    fn of_value(value: &'a Value) -> Option<Self> {
        match value {
            Value::Null => Some(Self::Null),
            Value::Bool(value) => Some(Self::Bool(*value)),
            Value::Number(number) => {
                number.as_i128().map(Self::Whole).or_else(|| Self::of_number(&number.to_string()))
            }
            Value::String(text) => Some(Self::Text(text.into())),
            Value::Array(_) | Value::Object(_) => None,
        }
    }

    fn of_number(literal: &str) -> Option<Self> {
        if let Ok(whole) = literal.parse() {
            return Some(Self::Whole(whole));
        }
        let number = Decimal::of(literal)?;
        Some(number.as_whole().map_or(Self::OtherNumber(number), Self::Whole))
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
        let data =
            r#"{"n":[18.0,0.5,9007199254740993.0,1e999,7.0000000000000000001],"t\u0065xt":"caf\u00e9"}"#;
        let event = Event::from_json("a", data).unwrap();
        let indexed = IndexedEvent::new(&event);
        let has = |name, value| indexed.has_value(indexed.find([name].into_iter()).unwrap(), &value);
        assert!(has("n", json!(18)) && has("n", json!(0.5)) && has("n", json!(9007199254740993_u64)));
        assert!(!has("n", json!(9007199254740992_u64)) && !has("n", json!("18")) && !has("n", json!(7)));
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
                let found = indexed.find(path.iter().map(String::as_str)).is_some_and(|at| indexed.has_value(at, value));
                prop_assert_eq!(found, expected.contains(&value));
            }
        }
    }
}
