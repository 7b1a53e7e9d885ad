//! A queue in which work that could go has stopped moving.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stall {
    /// Without the namespace.
    pub queue: String,
    pub cause: Cause,
    /// The last error of the node that found it, if that had any.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Unread,
    ReaderStuck,
    MessageMissing,
}

impl Cause {
    pub const ALL: [Self; 3] = [Self::Unread, Self::ReaderStuck, Self::MessageMissing];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unread => "unread",
            Self::ReaderStuck => "reader_stuck",
            Self::MessageMissing => "message_missing",
        }
    }
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = match self.cause {
            Cause::Unread => "no node takes its messages",
            Cause::ReaderStuck => "the node that reads it cannot get on with its messages",
            Cause::MessageMissing => {
                "the first delivery of an ordering key is not in it, and the others wait for that"
            }
        };
        write!(f, "{} has stalled: {cause}", self.queue)?;
        self.error.iter().try_for_each(|error| write!(f, " (last error: {error})"))
    }
}
