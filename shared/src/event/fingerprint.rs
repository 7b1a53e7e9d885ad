//! Tells an event that is published again from another event with the same id.
//!
//! Redis keeps fingerprints, so how they are made is a stored format.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Event, json};

fn mix(hash: u64, bytes: &[u8]) -> u64 {
    xxh3_64_with_seed(bytes, hash)
}

/// The hash of an array or an object whose end has not come yet.
#[derive(Default)]
struct Open {
    /// Of an object's finished members. It is a sum, so that their order does not count.
    members: u64,
    /// Of the present member, or of all the elements of an array.
    sequence: u64,
    is_object: bool,
}

/// It is the same whatever the white space, the escapes and the order of keys, as a publisher may serialize its data anew.
fn hash_json(json: &str) -> u64 {
    let (mut open, mut outer) = (Open::default(), Vec::new());
    for token in json::tokens(json) {
        match token {
            "{" | "[" => {
                outer.push(std::mem::replace(&mut open, Open { is_object: token == "{", ..Open::default() }))
            }
            "}" | "]" => {
                let whole = mix(open.members.wrapping_add(open.sequence), token.as_bytes());
                open = outer.pop().unwrap_or_default();
                open.sequence = mix(open.sequence, &whole.to_le_bytes());
            }
            "," if open.is_object => {
                open.members = open.members.wrapping_add(std::mem::take(&mut open.sequence))
            }
            "," | ":" => {}
            _ if token.starts_with('"') => {
                open.sequence = mix(!open.sequence, json::unquote(token).as_bytes())
            }
            _ => open.sequence = mix(open.sequence, token.as_bytes()),
        }
    }
    open.sequence
}

impl Event {
    /// A hash of its type, payload, attributes, ordering key and channels. Its time and alias do not count, as they may be
    /// made anew each time that it is published.
    #[doc(hidden)]
    pub fn fingerprint(&self) -> u64 {
        let channels =
            self.channels.iter().fold(0, |sum: u64, name| sum.wrapping_add(mix(0, name.as_bytes())));
        let labels = [self.event_type(), self.ordering_key().unwrap_or_default()];
        let attributes = self.attributes.iter().flat_map(|(name, value)| [name.as_str(), value]);
        labels
            .into_iter()
            .chain(attributes)
            .fold(hash_json(self.data()) ^ channels, |hash, label| mix(hash, label.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn of(data: &str) -> u64 {
        Event::from_json("a", data).unwrap().fingerprint()
    }

    #[test]
    fn spelling_does_not_count() {
        assert_eq!(
            of(r#"{"a":[1,{"b":"é/","c":2}],"d":null}"#),
            of(r#"{ "d": null, "a": [1, {"c": 2, "b": "\u00e9\/"}] }"#)
        );
    }

    #[test]
    fn every_other_difference_does() {
        let data = r#"1 "1" [1] [[1]] [] {} [1,2] [2,1] [12] [[1],2] [1,[2]] {"a":1,"b":2} {"a":2,"b":1} {"a":{"b":1}} ["a",1] {"a":1}"#;
        let one = Event::from_json("a", "1").unwrap();
        let others = [
            Event::from_json("b", "1").unwrap(),
            one.clone().with_channel("a"),
            one.clone().with_attribute("a", "b"),
            one.with_ordering_key("a"),
        ];
        let all = Vec::from_iter(data.split(' ').map(of).chain(others.iter().map(Event::fingerprint)));
        assert_eq!(BTreeSet::from_iter(&all).len(), all.len());
    }
}
