//! Inflates compressed bodies, within a limit on the inflated size.
//!
//! The format is told from the first bytes, with which no JSON begins. A label would not do: clients set
//! `content_encoding` to all sorts of things, and a replayed dead letter has lost its properties.

use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InflateError {
    #[error("the body is larger than the limit of {0} bytes once it is inflated")]
    TooLarge(usize),
    #[error("the body is compressed, and is damaged or cut short")]
    Damaged,
    #[error("the body inflates to more than its last four bytes state; send it as one whole gzip member")]
    Understated,
    #[error("the body is compressed with {0}, which is not supported here; use gzip")]
    Unsupported(&'static str),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Gzip,
    /// What HTTP calls `deflate`.
    Zlib,
    Zstandard,
}

fn format_of(body: &[u8]) -> Option<Format> {
    match body {
        [0x1F, 0x8B, ..] => Some(Format::Gzip),
        [0x78, 0x01 | 0x5E | 0x9C | 0xDA, ..] => Some(Format::Zlib),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => Some(Format::Zstandard),
        _ => None,
    }
}

pub fn is_compressed(body: &[u8]) -> bool {
    format_of(body).is_some()
}

/// The inflated body, or `None` if it is not compressed.
pub fn inflate(body: &[u8], limit: usize) -> Result<Option<Vec<u8>>, InflateError> {
    let decoder: Box<dyn Read> = match format_of(body) {
        None => return Ok(None),
        Some(Format::Gzip) => Box::new(MultiGzDecoder::new(body)),
        Some(Format::Zlib) => Box::new(ZlibDecoder::new(body)),
        Some(Format::Zstandard) => return Err(InflateError::Unsupported("Zstandard")),
    };
    let mut inflated = Vec::with_capacity(stated_size(body).filter(|size| *size <= limit).unwrap_or(0));
    decoder.take(limit as u64 + 1).read_to_end(&mut inflated).map_err(|_| InflateError::Damaged)?;
    if inflated.len() > limit { Err(InflateError::TooLarge(limit)) } else { Ok(Some(inflated)) }
}

/// The size that a gzip body states in its last four bytes.
pub fn stated_size(body: &[u8]) -> Option<usize> {
    let size = body.last_chunk().filter(|_| format_of(body) == Some(Format::Gzip))?;
    usize::try_from(u32::from_le_bytes(*size)).ok()
}

/// Like [`inflate`], for a queued message. A consumer has set aside memory for it by its
/// [`stated_size`], so it must have one, and keep to it.
pub fn inflate_as_stated(body: &[u8], limit: usize) -> Result<Option<Vec<u8>>, InflateError> {
    if format_of(body) == Some(Format::Zlib) {
        return Err(InflateError::Unsupported("zlib"));
    }
    match inflate(body, stated_size(body).map_or(limit, |stated| stated.min(limit))) {
        Err(InflateError::TooLarge(stated)) if stated < limit => Err(InflateError::Understated),
        result => result,
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_message_that_understates_its_size_is_not_inflated_past_that() {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(&[b' '; 5000]).unwrap();
        let mut body = encoder.finish().unwrap();
        assert_eq!(inflate_as_stated(&body, 5000).unwrap().unwrap().len(), 5000);
        assert_eq!(inflate_as_stated(&body, 4999), Err(InflateError::TooLarge(4999)));
        *body.last_chunk_mut().unwrap() = 10_u32.to_le_bytes();
        assert_eq!(inflate_as_stated(&body, 5000), Err(InflateError::Understated));
    }
}
