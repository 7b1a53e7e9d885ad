//! Finds the events in a text of JSON, a JSON array or JSON Lines.

use anyhow::{anyhow, ensure};
use hookladder_shared::Event;
use hookladder_shared::event::Limits;
use serde_json::value::RawValue;

pub struct Entry<'a> {
    /// Where it begins, from 1.
    pub line: usize,
    pub json: &'a str,
}

/// The error names the line of the first thing that is no event.
pub fn entries(text: &str) -> anyhow::Result<Vec<Entry<'_>>> {
    let (mut line, mut counted) = (1, 0);
    let mut line_of = |part: &str| {
        let offset = part.as_ptr().addr() - text.as_ptr().addr();
        line += text[counted..offset].matches('\n').count();
        counted = offset;
        line
    };
    let (mut entries, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
        let value = values.next().transpose().map_err(|error| {
            let first = line_of(rest);
            // An event that is cut short shows as an error on the next one's line.
            let line = if rest.lines().next().is_some_and(|head| head.trim().len() > 1) && error.line() <= 2 {
                first
            } else {
                first + error.line().saturating_sub(1)
            };
            let cause = error.to_string();
            anyhow!("line {line}: malformed JSON: {}", cause.split(" at line ").next().unwrap_or_default())
        })?;
        let Some(value) = value else { break };
        let events =
            if value.get().starts_with('[') { serde_json::from_str(value.get())? } else { vec![value] };
        for json in events.into_iter().map(RawValue::get) {
            let line = line_of(json);
            // Size and depth are left to the server, whose limits may be other than the defaults.
            Event::parse(json.as_bytes(), Limits::NONE).map_err(|error| anyhow!("line {line}: {error}"))?;
            entries.push(Entry { line, json });
        }
        rest = rest[values.byte_offset()..].trim_start();
    }
    ensure!(!entries.is_empty(), "the input holds no event");
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVENT: &str = r#"{"type": "a", "data": 1.10}"#;

    fn lines(text: &str) -> Result<Vec<usize>, String> {
        let text = text.replace('E', EVENT);
        let entries = entries(&text).map_err(|error| error.to_string())?;
        Ok(entries.iter().map(|entry| entry.line).collect())
    }

    #[test]
    fn each_event_is_found_on_its_line() {
        assert_eq!(lines("E\r\n\r\nE\r\n"), Ok(vec![1, 3]));
        assert_eq!(lines("\n[\n E,\n E, E\n]"), Ok(vec![3, 4, 4]));
        assert_eq!(lines("{\n\"type\": \"a\",\n\"data\": 1\n}\nE"), Ok(vec![1, 5]));
    }

    #[test]
    fn an_error_names_the_line() {
        for (text, start) in [
            ("E\n{\"type\": \"a\"\nE", "line 2: malformed"),
            ("E\n\n{\"data\": 1}", "line 3: `type` is required"),
            ("[\nE,\nE\nE]", "line 4: malformed"),
            ("E\nnonsense", "line 2: malformed"),
            (" \n", "the input holds no event"),
        ] {
            assert!(lines(text).unwrap_err().starts_with(start), "{text}: {:?}", lines(text));
        }
    }
}
