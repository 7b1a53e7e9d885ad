//! What can be wrong with a template. Each message is for the customer who wrote it.

use hookladder_shared::text;
use minijinja::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum Fault {
    #[error("it is longer than 16 KiB")]
    SourceTooLong,
    #[error("the presets are preset:slack, preset:discord and preset:teams")]
    UnknownPreset,
    #[error("it uses `{name}`, but has only {known}")]
    UnknownVariable { name: String, known: String },
    #[error("line {line}: there is no method `{name}`; write a filter, such as `type | upper`")]
    UnknownMethod { line: usize, name: String },
    /// The template engine has refused it.
    #[error("{}{what}", on_line(*line))]
    Refused { line: Option<usize>, what: String },
    #[error(
        "{}undefined value: the event lacks what `{expression}` reads; test for that with {{% if … %}}, or subscribe to fewer types",
        on_line(*line)
    )]
    MissingField { line: Option<usize>, expression: String },
    #[error("it cannot read the event's data: {0}")]
    UnreadableData(String),
    #[error("it prints nothing for this event; add an {{% else %}}, or subscribe to fewer types")]
    NoOutput,
    #[error("its output is longer than 1 MiB")]
    OutputTooLong,
    #[error("{}its output is not JSON ({cause}); look there for a missing or extra comma, quote or bracket", on_line(*line))]
    OutputNotJson { line: Option<usize>, cause: String },
    #[error("{0}. That is with an event whose data is empty, which a template has to allow for")]
    WithEmptyData(Box<Fault>),
    #[error("it takes too long, which is over 30 ms; have it loop over and compare less")]
    TooSlow,
    #[error("it takes too much memory")]
    TooLarge,
    #[error("it crashed the process that ran it")]
    Crashed,
}

fn on_line(line: Option<usize>) -> String {
    line.map(|line| format!("line {line}: ")).unwrap_or_default()
}

impl Fault {
    /// `error` comes from running `source`.
    pub(super) fn of(error: &Error, source: &str) -> Self {
        let (line, expression) = (error.line(), error.range().and_then(|range| source.get(range)));
        let what = match (error.kind(), error.detail(), expression) {
            (ErrorKind::UndefinedError, _, Some(expression)) => {
                return Self::MissingField { line, expression: text::clip(expression, 100).into() };
            }
            (ErrorKind::OutOfFuel, ..) => "it takes too many steps or too much memory".into(),
            (kind, Some(detail), _) => format!("{kind}: {}", text::readable(detail.as_bytes(), 200)),
            (kind, None, _) => kind.to_string(),
        };
        Self::Refused { line, what }
    }
}
