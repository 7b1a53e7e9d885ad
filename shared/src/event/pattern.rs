//! Event types and the patterns that select them.

pub const TYPE_RULE: &str =
    "words of letters, digits, _ and -, joined by `.`, `/`, `:` or `::`, at most 255 in all";
pub const PATTERN_RULE: &str = "an event type, a prefix such as `user.*` or `orders/*`, or `*`";

const SEPARATORS: [&str; 4] = ["::", ".", "/", ":"];

pub fn is_event_type(text: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-')
    };
    text.len() <= 255 && text.split("::").flat_map(|part| part.split(['.', '/', ':'])).all(is_word)
}

pub fn is_pattern(text: &str) -> bool {
    let Some(prefix) = text.strip_suffix('*') else { return is_event_type(text) };
    prefix.is_empty() || SEPARATORS.iter().find_map(|it| prefix.strip_suffix(it)).is_some_and(is_event_type)
}

/// `user.*` matches `user.created` and `user.profile.updated`, but neither `user` nor `users.x`.
pub fn matches(pattern: &str, event_type: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => event_type.starts_with(prefix),
        None => pattern == event_type,
    }
}

/// Whether some type matches both patterns.
pub fn overlap(first: &str, second: &str) -> bool {
    matches(first, second) || matches(second, first)
}

pub fn any_matches(patterns: &[String], event_type: &str) -> bool {
    patterns.iter().any(|pattern| matches(pattern, event_type))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_star_stands_only_at_the_end() {
        assert!(
            ["*", "user.*", "user.profile.*", "user", "orders/*", "user:*", "Shop::*", "a/b:c"]
                .into_iter()
                .all(is_pattern)
        );
        assert!(
            !["", "user*", "*.created", "a.*.b", ".*", "a b", "/*", "a//b", "a:::b", "a/"]
                .into_iter()
                .any(is_pattern)
        );
    }

    proptest! {
        #[test]
        fn patterns_match_whole_words(
            prefix in prop::collection::vec("[ab]{1,2}", 1..3),
            words in prop::collection::vec("[ab]{1,2}", 1..5),
        ) {
            let (stem, event_type) = (prefix.join("."), words.join("."));
            let below = words.len() > prefix.len() && words.starts_with(&prefix);
            prop_assert_eq!(matches(&format!("{stem}.*"), &event_type), below);
            prop_assert_eq!(matches(&stem, &event_type), prefix == words);
            prop_assert!(matches("*", &event_type));
        }
    }
}
