//! The one place where bytes from a user become text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("line {line} is not valid {encoding}; save or send the text as UTF-8")]
pub struct EncodingError {
    line: usize,
    encoding: &'static str,
}

/// The encoding that a sender has declared: UTF-8 or UTF-16. Any other counts as UTF-8, since many clients declare a
/// legacy code page whatever they send, and to believe them would change a payload silently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Charset(&'static Encoding);

impl Default for Charset {
    fn default() -> Self {
        Self(UTF_8)
    }
}

impl Charset {
    /// `label` is a name such as `utf-16le`.
    pub fn named(label: &str) -> Self {
        let utf16 = Encoding::for_label(label.as_bytes()).filter(|it| [UTF_16LE, UTF_16BE].contains(it));
        Self(utf16.unwrap_or(UTF_8))
    }

    pub fn of_content_type(content_type: &str) -> Self {
        let parsed = content_type.parse::<mime::Mime>().ok();
        parsed
            .and_then(|parsed| Some(Self::named(parsed.get_param(mime::CHARSET)?.as_str())))
            .unwrap_or_default()
    }

    pub fn name(self) -> &'static str {
        self.0.name()
    }

    /// A byte-order mark overrides the declaration. Invalid bytes are refused.
    pub fn decode(self, bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
        match self.0.decode(bytes) {
            (text, _, false) => Ok(text),
            (text, encoding, true) => {
                let valid = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
                Err(EncodingError { line: valid.split('\n').count(), encoding: encoding.name() })
            }
        }
    }
}

/// Decodes UTF-8, or UTF-16 that begins with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    Charset::default().decode(bytes)
}

/// At most `limit` bytes of `text`, cut between characters.
pub fn clip(text: &str, limit: usize) -> &str {
    &text[..text.floor_char_boundary(limit)]
}

/// Any bytes as text that is safe to store and show, within `limit` bytes.
pub fn readable(bytes: &[u8], limit: usize) -> String {
    let text: String = String::from_utf8_lossy(bytes)
        .chars()
        .map(|c| if c.is_control() && !c.is_whitespace() { char::REPLACEMENT_CHARACTER } else { c })
        .collect();
    clip(&text, limit).to_owned()
}

/// Whether a character can steer a terminal, or change the order in which the text around it is shown.
pub fn steers_terminal(character: char) -> bool {
    (character.is_control() && !['\n', '\t'].contains(&character))
        || matches!(character, '\u{061C}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// `text` with such characters escaped. The escapes are JSON's, so valid JSON stays valid and means the same.
pub fn for_terminal(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match steers_terminal(character) {
            true => escaped.push_str(&format!("\\u{:04x}", u32::from(character))),
            false => escaped.push(character),
        }
    }
    escaped
}

/// A spreadsheet would take `-A1` for a formula, and `007` or `1-2` for a number or a date.
pub fn for_spreadsheet(text: String) -> String {
    let is_safe =
        text.chars().next().is_none_or(|first| first.is_ascii_alphabetic() || first == '_' || first == '{');
    if is_safe { text } else { format!("'{text}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf16_is_read_if_it_is_marked_or_declared() {
        let text = "{\"name\": \"한글 🎉\"}";
        let little = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
        let big = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes));
        let marked = format!("\u{FEFF}{text}");
        for bytes in [text.as_bytes(), marked.as_bytes(), &little(&marked), &big(&marked)] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
        for (charset, bytes) in
            [("UTF-16", little(text)), ("\"utf-16be\"", big(text)), ("latin1", text.into())]
        {
            let declared = Charset::of_content_type(&format!("application/json; charset={charset}"));
            assert_eq!(declared.decode(&bytes).unwrap(), text);
        }
        assert!(decode(&little(text)).is_err());
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"{\n\"caf\xE9\"}"), Err(EncodingError { line: 2, encoding: "UTF-8" }));
    }

    #[test]
    fn binary_and_cut_text_become_readable() {
        assert_eq!(readable(b"\xFF\xFE\x00ok\n", 100), "\u{FFFD}\u{FFFD}\u{FFFD}ok\n");
        assert_eq!(readable("a한".as_bytes(), 3), "a");
    }
}
