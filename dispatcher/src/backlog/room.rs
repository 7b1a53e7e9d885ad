//! Divides a dispatcher's memory for waiting messages among the readers that have a channel.

use std::sync::Arc;

use hookladder_runtime::shares::{FairSemaphore, Permits};
use tokio::sync::watch;

pub struct Rooms {
    total: usize,
    bytes: FairSemaphore,
    /// Each reader that has room, or waits for some, holds a clone.
    users: Arc<()>,
    /// Each reader that waits holds a receiver.
    waiting: watch::Sender<()>,
}

pub struct Room {
    pub bytes: usize,
    _permits: Permits,
    _user: Arc<()>,
}

impl Rooms {
    pub fn new(total: usize) -> Self {
        let bytes = FairSemaphore::new(total, total - total / 4);
        Self { total, bytes, users: Arc::default(), waiting: watch::Sender::new(()) }
    }

    /// What one more reader should ask for at most. It leaves a share for the next.
    pub fn share(&self) -> usize {
        self.total / (Arc::strong_count(&self.users) + 1)
    }

    /// As much of `wanted` as is free, or else `least` once other readers have made room for it.
    pub async fn take(&self, app_id: &str, wanted: usize, least: usize) -> Room {
        let (_user, mut bytes) = (self.users.clone(), wanted);
        while bytes >= least.max(1) {
            if let Some(_permits) = self.bytes.try_acquire(app_id, bytes) {
                return Room { bytes, _permits, _user };
            }
            bytes /= 2;
        }
        let _waiting = self.waiting.subscribe();
        Room { bytes: least, _permits: self.bytes.acquire(app_id, least).await, _user }
    }

    pub fn is_anyone_waiting(&self) -> bool {
        !self.waiting.is_closed()
    }
}
