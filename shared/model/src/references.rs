//! An event's **references** are the few values that people look it up by, such as an order number or an e-mail address.

use std::borrow::Cow;

use caseless::Caseless;
use hookladder_shared::Event;
use hookladder_shared::event::json;
use unicode_normalization::UnicodeNormalization;

/// A longer value is no reference.
pub const MAX_BYTES: usize = 256;

/// How many of the payload's values are taken: without a list of paths, and with one. Attributes have the first limit too.
const MOST_GUESSED: usize = 16;
const MOST_LISTED: usize = 64;

/// Without a list of paths, a value counts if its key is one of these, or ends in one as a word.
const KEY_WORDS: [&str; 3] = ["id", "email", "number"];

/// The form in which texts are compared. It is the same whatever their case, and however their accents are encoded.
pub fn fold(text: &str) -> String {
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.nfd().default_case_fold().nfc().collect() }
}

/// `order_id`, `customerId` and `customerID` do; `paid` and `VALID` do not.
fn ends_in_key_word(key: &str) -> bool {
    KEY_WORDS.iter().any(|word| {
        let Some((before, end)) = key.len().checked_sub(word.len()).and_then(|at| key.split_at_checked(at))
        else {
            return false;
        };
        let begins_word = |last: char| {
            !last.is_alphanumeric() || (!last.is_uppercase() && end.starts_with(char::is_uppercase))
        };
        end.eq_ignore_ascii_case(word) && before.chars().next_back().is_none_or(begins_word)
    })
}

/// The short strings and numbers in `json` for whose path, such as `data.order.id`, `is_wanted` holds. As in a filter, a
/// path goes through each element of an array.
fn values(json: &str, is_wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = Cow<'_, str>> {
    let (mut tokens, mut path, mut open_objects) =
        (json::tokens(json).peekable(), String::from("data"), Vec::new());
    std::iter::from_fn(move || {
        loop {
            match tokens.next()? {
                "{" => open_objects.push(path.len()),
                "}" => path.truncate(open_objects.pop().unwrap_or_default()),
                "[" | "]" | ":" | "," | "true" | "false" | "null" | r#""""# => {}
                key if tokens.peek() == Some(&":") => {
                    path.truncate(open_objects.last().copied().unwrap_or_default());
                    path.extend([".", &json::unquote(key)]);
                }
                value if is_wanted(&path) => {
                    let value = json::unquote(value);
                    if value.len() <= MAX_BYTES {
                        return Some(value);
                    }
                }
                _ => {}
            }
        }
    })
}

/// The event's references apart from its id, folded. `paths` are the `refs` of its type.
pub fn of(event: &Event, paths: &[String]) -> Vec<String> {
    if event.is_erased() {
        return Vec::new();
    }
    let is_wanted = |path: &str| match paths {
        [] => ends_in_key_word(path),
        _ => paths
            .iter()
            .any(|listed| json::is_named_by(listed, path.rsplit('.').next().unwrap_or_default(), path)),
    };
    let of_data =
        values(event.data(), is_wanted).take(if paths.is_empty() { MOST_GUESSED } else { MOST_LISTED });
    let attributes = event
        .parts()
        .1
        .values()
        .map(String::as_str)
        .filter(|value| value.len() <= MAX_BYTES)
        .take(MOST_GUESSED);
    let labels = event.alias().into_iter().chain(event.ordering_key()).chain(attributes).map(Cow::from);
    let mut references = Vec::from_iter(labels.chain(of_data).map(|value| fold(value.trim())));
    references.sort_unstable();
    references.dedup();
    references
}

/// Whether `reference`, which is folded, is a whole value anywhere in `json`. That need not be valid.
pub fn is_in_json(json: &str, reference: &str) -> bool {
    values(json, |_| true).any(|value| fold(value.trim()) == reference)
}

/// The same for an event, whatever its type lists.
pub fn is_in(event: &Event, reference: &str) -> bool {
    let attributes = event.parts().1.values().map(String::as_str);
    let mut labels =
        [event.key()].into_iter().chain(event.alias()).chain(event.ordering_key()).chain(attributes);
    labels.any(|label| fold(label.trim()) == reference) || is_in_json(event.data(), reference)
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATA: &str = r#"{"id": 7, "paid": "x", "VALID": "y", "order": {"Number": "A-1", "lines": [{"sku_id": "S1"}, {"skuID": "S2"}]},
        "customerEmail": "Ann\u0040Example.com", "note": "hi", "user_id": null}"#;

    #[test]
    fn without_a_list_keys_that_end_in_id_email_or_number_count() {
        let event =
            Event::from_json("a", DATA).unwrap().with_ordering_key("K").with_attribute("region", "EU");
        assert_eq!(of(&event, &[]), ["7", "a-1", "ann@example.com", "eu", "k", "s1", "s2"]);
    }

    #[test]
    fn a_list_takes_the_place_of_guessing() {
        let paths = ["data.note".into(), "order.lines.sku_id".into()];
        assert_eq!(of(&Event::from_json("a", DATA).unwrap(), &paths), ["hi", "s1"]);
    }
}
