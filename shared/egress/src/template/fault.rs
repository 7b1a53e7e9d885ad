//! What can be wrong with a template. Each message is for the customer who wrote it.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum Fault {
    #[error("it is longer than 16 KiB")]
    SourceTooLong,
    #[error("the presets are preset:slack, preset:discord and preset:teams")]
    UnknownPreset,
    #[error("it uses `{name}`, but has only {known}")]
    UnknownVariable { name: String, known: String },
    /// The template engine has refused it.
    #[error("{}{what}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
    Refused { line: Option<usize>, what: String },
    #[error("it cannot read the event's data: {0}")]
    UnreadableData(String),
    #[error("its output is longer than 1 MiB")]
    OutputTooLong,
    #[error("its output is not JSON ({0}); note that {{{{ … }}}} adds the quotes around a text itself")]
    OutputNotJson(String),
    #[error("it takes too long")]
    TooSlow,
    #[error("it takes too much memory")]
    TooLarge,
    #[error("it crashed the process that ran it")]
    Crashed,
}
