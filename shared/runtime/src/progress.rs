//! How the reader of one queue is getting on. The node samples this to notice work that has stopped moving.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub struct Progress {
    /// The queue's name without the namespace.
    pub queue: String,
    moves: AtomicU64,
    has_work: AtomicBool,
    lacks_a_message: AtomicBool,
}

impl Progress {
    pub fn new(queue: String) -> Self {
        Self { queue, moves: 0.into(), has_work: false.into(), lacks_a_message: false.into() }
    }

    pub fn note_move(&self) {
        self.moves.fetch_add(1, Relaxed);
    }

    /// It rises whenever a message has been dealt with.
    pub fn moves(&self) -> u64 {
        self.moves.load(Relaxed)
    }

    pub fn set_has_work(&self, has_work: bool) {
        self.has_work.store(has_work, Relaxed);
    }

    /// Whether the reader knows of a message that nothing should be holding back.
    pub fn has_work(&self) -> bool {
        self.has_work.load(Relaxed)
    }

    pub fn set_lacks_a_message(&self, lacks_a_message: bool) {
        self.lacks_a_message.store(lacks_a_message, Relaxed);
    }

    /// Whether Redis says that the queue has a delivery that may go, and the reader has looked for it in vain.
    pub fn lacks_a_message(&self) -> bool {
        self.lacks_a_message.load(Relaxed)
    }
}
