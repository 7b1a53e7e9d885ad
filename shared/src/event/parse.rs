//! Reads an event from a publisher's bytes.

use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{Event, InvalidEvent, Limits};
use crate::time::Moment;
use crate::{ids, lenient, text};

/// Each field is checked apart from the others, so that an error can name it. Unknown fields are
/// ignored.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow, rename = "type")]
    event_type: Option<&'a RawValue>,
    #[serde(borrow, default, deserialize_with = "even_null")]
    data: Option<&'a RawValue>,
    id: Option<&'a RawValue>,
    occurred_at: Option<&'a RawValue>,
    attributes: Option<&'a RawValue>,
    ordering_key: Option<&'a RawValue>,
    alias: Option<&'a RawValue>,
    channels: Option<&'a RawValue>,
    data_content_type: Option<&'a RawValue>,
}

fn even_null<'de, D: Deserializer<'de>>(input: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(input).map(Some)
}

fn read<'a, T: Deserialize<'a>>(
    field: &'static str,
    raw: Option<&'a RawValue>,
    expected: &str,
) -> Result<Option<T>, InvalidEvent> {
    raw.map(|raw| serde_json::from_str(raw.get()))
        .transpose()
        .map_err(|_| InvalidEvent::field(field, format!("must be {expected}")))
}

/// A number counts as its digits, however many they are, so `41` and `"41"` are the same key.
fn read_ordering_key(raw: Option<&RawValue>) -> Result<Option<String>, InvalidEvent> {
    match raw.map(RawValue::get) {
        Some(number) if number.starts_with(|first: char| first == '-' || first.is_ascii_digit()) => {
            Ok(Some(number.to_owned()))
        }
        _ => read("ordering_key", raw, "a string or a number"),
    }
}

impl Event {
    /// Reads and validates an event's JSON, in UTF-8 or UTF-16.
    pub fn parse(bytes: &[u8], limits: Limits) -> Result<Self, InvalidEvent> {
        if bytes.len() > limits.max_bytes {
            return Err(InvalidEvent::TooLarge(limits.max_bytes));
        }
        let text = text::decode(bytes)?;
        if !text.trim_start().starts_with('{') {
            return Err(InvalidEvent::Malformed("an event is a JSON object with `type` and `data`".into()));
        }
        let fields: Fields<'_> = serde_json::from_str(&text)?;
        let required = |field| InvalidEvent::field(field, "is required");
        let event_type = read("type", fields.event_type, "a string")?;
        let mut event = Self::from_raw(
            event_type.ok_or_else(|| required("type"))?,
            fields.data.ok_or_else(|| required("data"))?.to_owned(),
        )?;
        event.id = read::<lenient::Id>("id", fields.id, "a string or a whole number")?.map(Into::into);
        let time = "Unix seconds or an RFC 3339 time with an offset";
        event.occurred_at = read("occurred_at", fields.occurred_at, time)?.map(|Moment(at)| at);
        let attributes = read("attributes", fields.attributes, "an object of strings")?;
        event.attributes = attributes.map(|lenient::Map(attributes)| attributes).unwrap_or_default();
        event.ordering_key = read_ordering_key(fields.ordering_key)?;
        event.data_content_type = read("data_content_type", fields.data_content_type, "a string")?;
        // Version 0.1.0 ignored these two names, so a publisher may be using them for something else.
        let alias: Option<String> = fields.alias.and_then(|raw| serde_json::from_str(raw.get()).ok());
        event.alias = alias.filter(|alias| ids::is_alias(alias));
        event.channels =
            fields.channels.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default();
        event.validate(limits)?;
        Ok(event)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::event::json::tests::any_json;

    fn parse(text: &str) -> Result<Event, InvalidEvent> {
        Event::parse(text.as_bytes(), Limits::default())
    }

    #[test]
    fn data_keeps_its_spelling() {
        let data = r#"{"z": 1,"a":9007199254740993,"p":1.10,"s":"a\u0000b 한글 🎉","e":1E+999}"#;
        assert_eq!(parse(&format!(r#"{{"type":"a.b","data":{data}}}"#)).unwrap().data(), data);
        assert_eq!(parse(r#"{"type":"a","data":null}"#).unwrap().data(), "null");
    }

    #[test]
    fn an_ordering_key_is_text_or_a_number() {
        let key = |json: &str| {
            parse(&format!(r#"{{"type":"a","data":1,"ordering_key":{json}}}"#))
                .map(|event| event.ordering_key)
        };
        for (json, expected) in [
            (r#""é 1""#, "é 1"),
            ("41", "41"),
            ("-1.50", "-1.50"),
            ("123456789012345678901234", "123456789012345678901234"),
        ] {
            assert_eq!(key(json).unwrap().as_deref(), Some(expected));
        }
        assert_eq!(key("null").unwrap(), None);
        assert!(key(&format!("\"{}\"", "é".repeat(128))).is_ok());
        for json in ["true", "[1]", "{}", &format!("\"{}\"", "é".repeat(129))] {
            assert!(key(json).unwrap_err().to_string().starts_with("`ordering_key`"));
        }
    }

    #[test]
    fn an_error_names_its_cause() {
        let deep = format!(r#"{{"type":"a","data":{}{}}}"#, "[".repeat(101), "]".repeat(101));
        let large = format!(r#"{{"type":"a","data":"{}"}}"#, "x".repeat(1 << 20));
        for (input, cause) in [
            (r#"{"type":"a","data":"#, "malformed JSON"),
            (r#"["a", 1]"#, "JSON object"),
            (r#"{"data":1}"#, "`type` is required"),
            (r#"{"type":"a"}"#, "`data` is required"),
            (r#"{"type":"a..b","data":1}"#, "`type` must be"),
            (r#"{"type":"a","data":1,"id":"a.b"}"#, "`id` must be 1 to 128"),
            (r#"{"type":"a","data":1,"id":7.5}"#, "`id` must be a string"),
            (r#"{"type":"a","data":1,"occurred_at":"today"}"#, "`occurred_at`"),
            (r#"{"type":"a","data":1,"attributes":{"a":1}}"#, "`attributes`"),
            (r#"{"type":"a","data":1,"channels":["a b"]}"#, "`channels`"),
            (r#"{"type":"a","data":1,"data_content_type":"text/xml"}"#, "`data` must be a string"),
            (r#"{"type":"a","data":"","data_content_type":"a/b\r\nx: y"}"#, "`data_content_type`"),
            (&deep, "nested more than 100"),
            (&large, "1048576 bytes"),
        ] {
            let error = parse(input).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    proptest! {
        #[test]
        fn any_bytes_are_refused_or_survive_a_round_trip(
            noise in prop::collection::vec(any::<u8>(), 0..6),
            at in 0..40_usize,
        ) {
            let mut bytes = br#"{"type":"a.b","id":"x","data":{"k":[1,"v"]}}"#.to_vec();
            bytes.splice(at..at, noise);
            if let Ok(event) = Event::parse(&bytes, Limits::default()) {
                let again = Event::parse(&event.to_json(), Limits::default()).unwrap();
                prop_assert_eq!(again.to_json(), event.to_json());
            }
        }

        #[test]
        fn indented_data_loses_only_its_white_space(data in any_json()) {
            let event = parse(&format!("{{\"type\":\"a\",\"data\":{data:#}}}")).unwrap();
            prop_assert_eq!(event.data(), data.to_string());
        }
    }
}
