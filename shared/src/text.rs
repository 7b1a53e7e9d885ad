//! The one place where bytes from a user become text.

use std::borrow::Cow;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum EncodingError {
    #[error("line {0} is not valid UTF-8; save or send the text as UTF-8")]
    Utf8(usize),
    #[error("the text looks like UTF-16 but is not valid; save or send it as UTF-8")]
    Utf16,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page is refused,
/// since guessing one would change a payload silently.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // JSON and TOML begin with an ASCII character, so a zero byte gives UTF-16 away.
        [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        let valid = bytes.iter().take(error.valid_up_to());
        EncodingError::Utf8(1 + valid.filter(|byte| **byte == b'\n').count())
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, EncodingError> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return Err(EncodingError::Utf16);
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .map(Cow::Owned)
        .map_err(|_| EncodingError::Utf16)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_and_unmarked_unicode_decodes_alike() {
        let text = "{\"name\": \"한글 🎉\"}";
        for source in [text.to_owned(), format!("\u{FEFF}{text}")] {
            let little: Vec<u8> = source.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = source.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [source.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"{\n\"caf\xE9\"}"), Err(EncodingError::Utf8(2)));
    }

    #[test]
    fn binary_and_cut_text_become_readable() {
        assert_eq!(readable(b"\xFF\xFE\x00ok\n", 100), "\u{FFFD}\u{FFFD}\u{FFFD}ok\n");
        assert_eq!(readable("a한".as_bytes(), 3), "a");
    }
}
