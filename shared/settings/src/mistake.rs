//! What can be wrong with the settings.

use std::fmt::{self, Display};
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Mistake {
    /// A value is not of the kind described.
    #[error("expected {0}")]
    Expected(String),
    /// A rule of the settings or of the config file is broken. The text says how.
    #[error("{0}")]
    Rule(&'static str),
    #[error("{0} is not set")]
    UnsetVariable(String),
    #[error("{name:?} is not a setting; the nearest is {nearest}")]
    UnknownSetting { name: String, nearest: String },
    #[error("{variable} is required (or {variable}_FILE, or --{flag})")]
    Required { variable: String, flag: String },
    #[error("{0} and {1} are both set; keep one")]
    SetTwice(String, String),
    #[error("{0:?} is taken")]
    NameTaken(String),
    #[error("`id` is required: {0}")]
    NoId(&'static str),
    #[error("write each entry of `{0}` as [[{0}]]")]
    NotAList(&'static str),
    #[error("`{0}` must be text, {{ env = … }} or {{ file = … }}")]
    NotASecret(String),
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: std::io::Error },
    /// The parser's message, without the line that it is about, which may hold a secret.
    #[error("{0}")]
    Toml(String),
    /// The value's own type refused it.
    #[error(transparent)]
    Refused(Box<dyn std::error::Error + Send + Sync>),
    #[error("{place}: {mistake}")]
    At { place: String, mistake: Box<Self> },
}

impl Mistake {
    pub fn expected(what: impl Display) -> Self {
        Self::Expected(what.to_string())
    }

    pub fn refused(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Refused(Box::new(error))
    }

    /// Says where the mistake is: a variable, a file, or a key in a file.
    #[must_use]
    pub fn at(self, place: impl Display) -> Self {
        Self::At { place: place.to_string(), mistake: Box::new(self) }
    }
}

/// Everything that is wrong with the settings.
#[derive(Debug, Default, thiserror::Error)]
pub struct Problems(pub Vec<Mistake>);

impl Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the settings are not usable:")?;
        self.0.iter().try_for_each(|mistake| write!(f, "\n  - {mistake}"))
    }
}
