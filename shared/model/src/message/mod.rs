//! The messages that Hookladder writes to its own queues.

mod dead_letter;
mod delivery;

pub use dead_letter::{
    ARCHIVE_DAYS, Content, DeadLetter, Original, Reason, SKIPPED_ERROR, Summary, TEMPLATE_ERROR, UNKNOWN_APP,
};
pub use delivery::{Delivery, Generation, Unreadable};
