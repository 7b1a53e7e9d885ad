//! Reads an event from a publisher's bytes.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{Event, InvalidEvent, Limits, json};
use crate::time::Moment;
use crate::{lenient, text};

const NAMES: [&str; 10] = [
    "type",
    "data",
    "id",
    "occurred_at",
    "attributes",
    "ordering_key",
    "alias",
    "channels",
    "data_content_type",
    "data_spacing",
];

/// The fields in the order of [`NAMES`]. Each is checked apart from the others, so that an error can name it.
#[derive(Default)]
struct Fields<'a> {
    values: [Option<&'a RawValue>; NAMES.len()],
    /// For each, a field of the publisher's whose name resembles it. Its other fields are ignored.
    lookalikes: [Option<String>; NAMES.len()],
    cloud_event: CloudEvent<'a>,
}

/// The fields of a CloudEvent that stand for ours.
#[derive(Default)]
struct CloudEvent<'a> {
    has_specversion: bool,
    time: Option<&'a RawValue>,
    content_type: Option<&'a RawValue>,
}

/// Whether `given` is `name` in another style, such as `orderingKey`, or has one wrong letter. In a short name, one
/// letter makes another word.
fn resembles(given: &str, name: &str) -> bool {
    let letters = |text: &str| text.replace(['_', '-', ' '], "").to_lowercase();
    let allowed_mistakes = usize::from(name.len() > 5);
    given.len() <= name.len() + 4 && strsim::osa_distance(&letters(given), &letters(name)) <= allowed_mistakes
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an event")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);
        while let Some(Name(given)) = map.next_key()? {
            if let Some(index) = NAMES.iter().position(|name| *name == given) {
                if self.values[index].replace(map.next_value()?).is_some() {
                    return Err(de::Error::duplicate_field(NAMES[index]));
                }
                continue;
            }
            let value: Option<&RawValue> = map.next_value()?;
            match &*given {
                "specversion" => self.cloud_event.has_specversion = true,
                "time" => self.cloud_event.time = value,
                "datacontenttype" => self.cloud_event.content_type = value,
                _ => {}
            }
            if let Some(index) = NAMES.iter().position(|name| resembles(&given, name)) {
                self.lookalikes[index] = Some(given.into_owned());
            }
        }
        Ok(self)
    }
}

impl<'a> Fields<'a> {
    fn parse(text: &'a str) -> Result<Self, serde_json::Error> {
        let mut input = serde_json::Deserializer::from_str(text);
        let fields = input.deserialize_map(Self::default())?;
        input.end().map(|()| fields)
    }

    /// The field's value, even if that is `null`. It fails if the publisher has misspelt its name.
    fn even_null(&self, field: &'static str) -> Result<Option<&'a RawValue>, InvalidEvent> {
        let index = NAMES.iter().position(|name| *name == field).unwrap_or_default();
        match (self.values[index], &self.lookalikes[index]) {
            (None, Some(given)) => Err(InvalidEvent::field(field, format!("is misspelt as {given:?}"))),
            (value, _) => Ok(value),
        }
    }

    fn get(&self, field: &'static str) -> Result<Option<&'a RawValue>, InvalidEvent> {
        Ok(self.even_null(field)?.filter(|raw| raw.get() != "null"))
    }

    fn read<T: Deserialize<'a>>(
        &self,
        field: &'static str,
        expected: &str,
    ) -> Result<Option<T>, InvalidEvent> {
        read(field, self.get(field)?, expected)
    }

    /// One name stands for a list of one.
    fn channels(&self) -> Result<Vec<String>, InvalidEvent> {
        let expected = "a name or a list of names";
        let names: Vec<lenient::Id> = match self.get("channels")? {
            Some(list) if list.get().starts_with('[') => {
                read("channels", Some(list), expected)?.unwrap_or_default()
            }
            one => Vec::from_iter(read("channels", one, expected)?),
        };
        Ok(names.into_iter().map(Into::into).collect())
    }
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
    /// Reads and validates an event's JSON, in UTF-8, or in UTF-16 with a byte-order mark.
    pub fn parse(bytes: &[u8], limits: Limits) -> Result<Self, InvalidEvent> {
        if bytes.len() > limits.max_bytes {
            return Err(InvalidEvent::TooLarge(limits.max_bytes));
        }
        let text = text::decode(bytes)?;
        if !text.trim_start().starts_with('{') {
            return Err(InvalidEvent::Malformed("an event is a JSON object with `type` and `data`".into()));
        }
        let fields = Fields::parse(&text)?;
        let required = |field| InvalidEvent::field(field, "is required");
        let mut event = Self::from_raw(
            fields.read("type", "a string")?.ok_or_else(|| required("type"))?,
            fields.even_null("data")?.ok_or_else(|| required("data"))?.to_owned(),
        )?;
        let name = "a string or a whole number";
        event.id = fields.read::<lenient::Id>("id", name)?.map(Into::into);
        event.alias = fields.read::<lenient::Id>("alias", name)?.map(Into::into);
        let time = "Unix seconds or an RFC 3339 time with an offset";
        let cloud_event = Some(&fields.cloud_event).filter(|it| it.has_specversion);
        let occurred_at = match fields.read("occurred_at", time)? {
            None => read("time", cloud_event.and_then(|it| it.time), time)?,
            given => given,
        };
        event.occurred_at = occurred_at.map(|Moment(at)| at);
        let attributes = fields.read("attributes", "an object of strings")?;
        event.attributes = attributes.map(|lenient::Map(attributes)| attributes).unwrap_or_default();
        event.ordering_key = read_ordering_key(fields.get("ordering_key")?)?;
        event.channels = fields.channels()?;
        let is_string = event.data().starts_with('"');
        event.data_content_type = match fields.get("data_content_type") {
            // A CloudEvent has `datacontenttype` beside any JSON, where it changes nothing.
            Err(_) if !is_string => None,
            Err(_) if let Some(CloudEvent { content_type: given @ Some(_), .. }) = cloud_event => {
                read::<String>("datacontenttype", *given, "a string")?.filter(|it| !json::is_content_type(it))
            }
            given => read("data_content_type", given?, "a string")?,
        };
        event.data_spacing = fields.read("data_spacing", "a string")?;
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
    fn fields_that_resemble_none_of_ours_are_allowed() {
        let own = r#""date":1,"ids":[],"Type":"b","source":"/x","datacontenttype":"application/json""#;
        assert!(parse(&format!(r#"{{"type":"a","data":{{}},{own}}}"#)).is_ok());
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
            (r#"{"type":"a","data":1,"channels":{"eu":1}}"#, "`channels` must be a name"),
            (r#"{"type":"a","data":1,"alias":"a b"}"#, "`alias` must be"),
            (r#"{"type":"a","data":1,"orderingKey":"c9"}"#, "`ordering_key` is misspelt as \"orderingKey\""),
            (r#"{"type":"a","data":1,"channel":"eu"}"#, "`channels` is misspelt"),
            (r#"{"type":"a","data":1,"ID":"x"}"#, "`id` is misspelt"),
            (r#"{"type":"a","data":"","dataContentType":"a/b"}"#, "`data_content_type` is misspelt"),
            (r#"{"type":"a","data":1,"data":2}"#, "duplicate field `data`"),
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
