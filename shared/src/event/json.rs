//! Edits valid JSON as text, so that key order, numbers and escapes stay as they were written.

use std::borrow::Cow;

use serde::Serialize;

/// Serializes a value that cannot fail to: one whose maps have text keys.
pub fn to_vec(value: &impl Serialize, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(capacity);
    append(&mut bytes, value);
    bytes
}

/// Like [`to_vec`], as text.
pub fn to_text(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// Like [`to_vec`], at the end of `bytes`.
pub fn append(bytes: &mut Vec<u8>, value: &impl Serialize) {
    let written = serde_json::to_writer(bytes, value);
    debug_assert!(written.is_ok());
}

/// Splits JSON into strings, punctuation marks and other literals, without the white space.
pub fn tokens(mut json: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        json = json.trim_ascii_start();
        let bytes = json.as_bytes();
        let length = match bytes.first()? {
            b'{' | b'}' | b'[' | b']' | b':' | b',' => 1,
            b'"' => {
                let mut end = 1;
                loop {
                    match bytes.get(end..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
                        Some(at) if bytes[end + at] == b'"' => break end + at + 1,
                        Some(at) => end += at + 2,
                        None => break bytes.len(),
                    }
                }
            }
            _ => json.find([',', '}', ']', ' ', '\t', '\n', '\r']).unwrap_or(json.len()),
        };
        let (token, rest) = json.split_at_checked(length)?;
        json = rest;
        Some(token)
    })
}

fn nesting(token: &str) -> isize {
    match token {
        "{" | "[" => 1,
        "}" | "]" => -1,
        _ => 0,
    }
}

pub fn minify(json: &str) -> String {
    tokens(json).collect()
}

/// The white space before each token of `json` and after the last, joined by commas.
pub fn spacing(mut json: &str) -> String {
    let mut spacing = String::new();
    for token in tokens(json) {
        let (space, rest) = json.split_at(json.len() - json.trim_ascii_start().len());
        spacing.extend([space, ","]);
        json = &rest[token.len()..];
    }
    (spacing + json).trim_end_matches(',').into()
}

/// The reverse of [`minify`], given the [`spacing`].
pub fn with_spacing(json: &str, spacing: &str) -> String {
    let spaces = spacing.split(',').chain(std::iter::repeat(""));
    spaces.zip(tokens(json).chain([""])).flat_map(|(space, token)| [space, token]).collect()
}

pub fn is_content_type(content_type: &str) -> bool {
    content_type
        .parse::<mime::Mime>()
        .is_ok_and(|it| it.subtype() == mime::JSON || it.suffix() == Some(mime::JSON))
}

pub fn is_deeper(json: &str, limit: usize) -> bool {
    // Counting is far cheaper than tokenizing, and settles it for nearly every payload.
    if memchr::memchr2_iter(b'{', b'[', json.as_bytes()).nth(limit).is_none() {
        return false;
    }
    let mut depth = 0_usize;
    tokens(json).any(|token| {
        depth = depth.saturating_add_signed(nesting(token));
        depth > limit
    })
}

/// How many values and keys it holds, counting no further than `most`.
pub fn count_values(json: &str, most: usize) -> usize {
    tokens(json).filter(|token| !matches!(*token, "}" | "]" | ":" | ",")).take(most).count()
}

/// What a string token stands for: `"t\u006fken"` is `token`.
pub fn unquote(literal: &str) -> Cow<'_, str> {
    let unescaped = literal.contains('\\').then(|| serde_json::from_str::<String>(literal).ok()).flatten();
    unescaped.map_or_else(|| literal.trim_matches('"').into(), Cow::Owned)
}

/// Whether `rule` names the member with this `name`, whose whole `path` is like `data.card.number`.
pub fn is_named_by(rule: &str, name: &str, path: &str) -> bool {
    let is_end_of_path = |before: &str| before.is_empty() || before.ends_with('.');
    rule == name || (rule.contains('.') && path.strip_suffix(rule).is_some_and(is_end_of_path))
}

/// An event's `data` without the members that `rules` name; `None` if it has none of them. A rule is a key or a path
/// of keys, and applies at any depth. As in a filter, a path goes through each element of an array.
pub fn redact(json: &str, rules: &[String]) -> Option<String> {
    if rules.is_empty() {
        return None;
    }
    let (mut kept, mut changed) = (String::with_capacity(json.len()), false);
    // The path of the latest member, and how much of it belongs to each object that is open.
    let (mut path, mut open_objects) = (String::from("data"), Vec::new());
    let mut tokens = tokens(json).peekable();
    while let Some(token) = tokens.next() {
        match token {
            "{" => open_objects.push(path.len()),
            "}" => path.truncate(open_objects.pop().unwrap_or_default()),
            _ if tokens.peek() == Some(&":") => {
                let name = unquote(token);
                path.truncate(open_objects.last().copied().unwrap_or_default());
                path.extend([".", &name]);
                if rules.iter().any(|rule| is_named_by(rule, &name, &path)) {
                    changed = true;
                    let mut depth = 0;
                    tokens.by_ref().skip(1).find(|token| {
                        depth += nesting(token);
                        depth == 0
                    });
                    // One of the commas around the member goes with it.
                    if tokens.next_if_eq(&",").is_none() && kept.ends_with(',') {
                        kept.pop();
                    }
                    continue;
                }
            }
            _ => {}
        }
        kept.push_str(token);
    }
    changed.then_some(kept)
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    pub fn any_json() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            Just(Value::Null),
            any::<i64>().prop_map(Value::from),
            "[a\\\\\"{}\\[\\],: \n한]{0,6}".prop_map(Value::from),
        ];
        leaf.prop_recursive(4, 32, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::btree_map("[abc\"]", inner, 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    fn without(value: Value, keys: &[String]) -> Value {
        match value {
            Value::Array(items) => items.into_iter().map(|item| without(item, keys)).collect(),
            Value::Object(members) => members
                .into_iter()
                .filter(|(key, _)| !keys.contains(key))
                .map(|(key, value)| (key, without(value, keys)))
                .collect(),
            other => other,
        }
    }

    #[test]
    fn redaction_sees_through_escapes_and_respells_nothing() {
        let json = r#"{"z":1.10,"t\u006fken":{"a":[1]},"a":["token",{"token":1}],"token":2}"#;
        assert_eq!(redact(json, &["token".into()]).unwrap(), r#"{"z":1.10,"a":["token",{}]}"#);
    }

    #[test]
    fn a_path_goes_through_arrays_and_names_nothing_beside_it() {
        let json = r#"{"card":[{"a":{"b":1},"number":1},{"number":2}],"number":3,"scard":{"number":4},"card.number":5}"#;
        let expected = r#"{"card":[{"a":{"b":1}},{}],"number":3,"scard":{"number":4}}"#;
        for rule in ["card.number", "data.card.number"] {
            assert_eq!(redact(json, &[rule.into()]).unwrap(), expected);
        }
    }

    #[test]
    fn brackets_in_strings_are_not_nesting() {
        assert!(!is_deeper(r#"["[[[", [1], [2]]"#, 2));
        assert!(is_deeper("[[[1]]]", 2));
    }

    proptest! {
        #[test]
        fn minified_json_and_its_spacing_give_the_same_bytes(value in any_json(), around in "[ \r\n\t]{0,2}") {
            let json = format!("{around}{value:#}{around}");
            prop_assert_eq!(with_spacing(&minify(&json), &spacing(&json)), json);
        }

        #[test]
        fn redaction_removes_the_named_keys_and_nothing_else(
            value in any_json(),
            keys in prop::collection::vec("[abc\"]", 0..3),
        ) {
            let json = value.to_string();
            let redacted = redact(&json, &keys).unwrap_or(json);
            prop_assert_eq!(redacted, without(value, &keys).to_string());
        }
    }
}
