//! Makes a body of what a template has printed.
//!
//! An expression prints JSON, so `{{ data.name }}` brings its own quotes. Many people write `"Hi {{ data.name }}"` all the
//! same. So an expression that stands inside a string becomes part of that string, and can never end it.

use minijinja::{OutputSpan, OutputSpanKind};
use serde::de::IgnoredAny;

use super::fault::Fault;
use super::numbers::LongNumbers;

const MAX_BODY_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Body {
    text: String,
    is_in_string: bool,
    is_after_backslash: bool,
}

impl Body {
    fn push(&mut self, text: &str) {
        for byte in text.bytes() {
            self.is_in_string ^= byte == b'"' && !self.is_after_backslash;
            self.is_after_backslash = byte == b'\\' && !self.is_after_backslash;
        }
        self.text.push_str(text);
    }

    fn push_expression(&mut self, printed: &str) {
        match self.is_in_string {
            true => self.push(&as_part_of_string(printed)),
            false => self.push(printed),
        }
    }
}

/// Most of what is `printed` is JSON. The filter `safe` and blocks such as `{% set %}…{% endset %}` print any text.
fn as_part_of_string(printed: &str) -> String {
    let content_of = |literal: &str| {
        serde_json::from_str::<IgnoredAny>(literal).ok()?;
        Some(literal.strip_prefix('"')?.strip_suffix('"')?.to_owned())
    };
    // A missing field prints this, and so does an `if` without an `else`.
    if printed == "null" {
        return String::new();
    }
    content_of(printed)
        .or_else(|| content_of(&format!("\"{printed}\"")))
        .or_else(|| content_of(&serde_json::Value::from(printed).to_string()))
        .unwrap_or_default()
}

/// The `spans` say which part of the template has printed each part of the `output`.
pub fn assemble(output: &str, spans: &[OutputSpan], numbers: &LongNumbers) -> Result<String, Fault> {
    let (mut body, mut starts) = (Body::default(), Vec::with_capacity(spans.len()));
    for span in spans {
        let printed = output.get(span.output_range()).unwrap_or_default();
        starts.push(body.text.len());
        match span.kind() {
            OutputSpanKind::Raw => body.push(printed),
            _ => body.push_expression(numbers.restore(printed).as_deref().unwrap_or(printed)),
        }
        if body.text.len() > MAX_BODY_BYTES {
            return Err(Fault::OutputTooLong);
        }
    }
    if body.text.trim().is_empty() {
        return Err(Fault::NoOutput);
    }
    let Err(error) = serde_json::from_str::<IgnoredAny>(&body.text) else { return Ok(body.text) };
    let earlier_lines = body.text.split_inclusive('\n').take(error.line().saturating_sub(1));
    let at = earlier_lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
    let line = spans.iter().zip(starts).rfind(|(_, start)| *start <= at).map(|(span, start)| {
        let before = body.text.as_bytes().get(start..at).filter(|_| span.kind() == OutputSpanKind::Raw);
        span.line() + before.unwrap_or_default().iter().filter(|byte| **byte == b'\n').count()
    });
    let message = error.to_string();
    Err(Fault::OutputNotJson { line, cause: message.split(" at line ").next().unwrap_or_default().into() })
}
