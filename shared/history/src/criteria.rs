//! What a search asks of an event.

use hookladder_database::Selection;
use hookladder_model::references::{self, fold};
use hookladder_shared::Event;
use hookladder_shared::event::{json, pattern};
use hookladder_shared::time::{self, Millis};

use crate::Logged;

const PUNCTUATION: [char; 6] = ['{', '}', '[', ']', ':', ','];

#[derive(Default)]
pub struct Criteria {
    pub type_pattern: Option<String>,
    pub since: Option<Millis>,
    pub until: Option<Millis>,
    /// A piece of the event, and a whole value in it. Both are in the form that [`fold`] gives.
    pub text: Option<String>,
    pub reference: Option<String>,
}

impl Criteria {
    pub fn are_none(&self) -> bool {
        matches!(self, Self { type_pattern: None, since: None, until: None, text: None, reference: None })
    }

    pub fn are_met_by(&self, Logged { logged_at, event, .. }: &Logged) -> bool {
        self.since.is_none_or(|since| *logged_at >= since)
            && self.until.is_none_or(|until| time::seconds(*logged_at) <= time::seconds(until))
            && self.type_pattern.as_ref().is_none_or(|wanted| pattern::matches(wanted, event.event_type()))
            && self.are_in(event)
    }

    /// Whether it has the text and the reference.
    pub(crate) fn are_in(&self, event: &Event) -> bool {
        self.text.as_ref().is_none_or(|text| mentions(event, text))
            && self.reference.as_ref().is_none_or(|reference| references::is_in(event, reference))
    }

    /// The same for a message that is no valid event.
    pub(crate) fn are_in_message(&self, message: &str) -> bool {
        self.text.as_ref().is_none_or(|text| is_in_json(message, text))
            && self.reference.as_ref().is_none_or(|reference| references::is_in_json(message, reference))
    }

    /// Adds what the database's indexes can narrow by.
    pub(crate) fn narrow(&self, selection: Selection<'static>) -> Selection<'_> {
        let since = self.since.max(selection.since);
        Selection { type_pattern: self.type_pattern.as_deref(), since, until: self.until, ..selection }
    }
}

/// Removes the white space around JSON's punctuation. It needs no valid JSON, as a search is for a piece of one.
fn without_spacing(text: &str) -> String {
    let pieces = text.split_inclusive(PUNCTUATION).flat_map(|piece| {
        let before = piece.strip_suffix(PUNCTUATION).unwrap_or(piece);
        [before.trim_ascii(), &piece[before.len()..]]
    });
    pieces.collect()
}

/// Many publishers write `é` as `\u00e9`, or `/` as `\/`.
fn without_escapes(data: &str) -> String {
    let unescape = |token: &str| {
        if token.starts_with('"') { format!("\"{}\"", json::unquote(token)) } else { token.into() }
    };
    json::tokens(data).map(unescape).collect()
}

/// `text` is folded.
fn is_in_json(json: &str, text: &str) -> bool {
    let is_in = |json: &str| match fold(json) {
        folded if text.contains(PUNCTUATION) => without_spacing(&folded).contains(&without_spacing(text)),
        folded => folded.contains(text),
    };
    is_in(json) || (json.contains('\\') && is_in(&without_escapes(json)))
}

fn mentions(event: &Event, text: &str) -> bool {
    let attributes = event.parts().1.values().map(String::as_str);
    let mut labels =
        [event.key()].into_iter().chain(event.alias()).chain(event.ordering_key()).chain(attributes);
    labels.any(|label| fold(label).contains(text)) || is_in_json(event.data(), text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_found_whatever_its_case_and_however_it_was_escaped() {
        let event =
            Event::from_json("a", r#"{"order": 10442, "to": ["Ren\u00e9e \"R\""], "url": "a\/b"}"#).unwrap();
        let event = event.with_id("Evt-1").with_attribute("region", "EU-West").with_ordering_key("cus_9");
        for text in ["10442", "renée", "\"r\"", "a/b", "evt-1", "eu-west", "cus_9"] {
            assert!(mentions(&event, text), "{text}");
        }
        assert!(!mentions(&event, "10443"));
    }
}
