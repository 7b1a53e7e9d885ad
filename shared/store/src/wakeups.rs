//! Tells an API node when an app that it streams has a new event or has changed, over one
//! connection for all apps. A wake-up is only a hint to look: what matters is in the log.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use futures_util::StreamExt;
use hookladder_runtime::failures::log_failure;
use hookladder_runtime::intervals::{CHECK, POLL};
use hookladder_runtime::lock;
use tokio::sync::Notify;

use crate::address::RedisAddress;
use crate::connection::timed;
use crate::error::StoreError;

/// Dropping it ends the subscription.
#[derive(Default)]
pub struct Inbox {
    wake: Notify,
    changed: AtomicBool,
}

impl Inbox {
    fn deliver(&self, changed: bool) {
        self.changed.fetch_or(changed, Ordering::Relaxed);
        self.wake.notify_one();
    }

    /// Waits for wake-ups, and returns whether the app itself may have changed.
    pub async fn next(&self) -> bool {
        self.wake.notified().await;
        self.changed.swap(false, Ordering::Relaxed)
    }
}

pub struct Wakeups {
    address: RedisAddress,
    /// By channel; and whether the connection has subscribed for this inbox yet.
    inboxes: Mutex<HashMap<String, (Weak<Inbox>, bool)>>,
    added: Notify,
}

impl Wakeups {
    pub fn start(address: RedisAddress) -> Arc<Self> {
        let wakeups = Arc::new(Self { address, inboxes: Mutex::default(), added: Notify::new() });
        let task = wakeups.clone();
        tokio::spawn(async move {
            task.added.notified().await;
            for tries in 0.. {
                let Err(error) = task.listen(tries).await;
                log_failure("listening for notices", &error);
                tokio::time::sleep(POLL).await;
            }
        });
        wakeups
    }

    /// The inbox gets a wake-up each time that the subscription begins, since any before were missed.
    pub fn subscribe(&self, channel: String) -> Arc<Inbox> {
        let inbox = Arc::new(Inbox::default());
        lock(&self.inboxes).insert(channel, (Arc::downgrade(&inbox), false));
        self.added.notify_one();
        inbox
    }

    fn deliver(&self, channel: &str, changed: bool) {
        if let Some(inbox) = lock(&self.inboxes).get(channel).and_then(|(inbox, _)| inbox.upgrade()) {
            inbox.deliver(changed);
        }
    }

    async fn listen(&self, tries: usize) -> Result<Infallible, StoreError> {
        let client = timed(self.address.client(tries)).await?;
        let (mut commands, mut messages) = timed(client.get_async_pubsub()).await?.split();
        lock(&self.inboxes).values_mut().for_each(|(_, subscribed)| *subscribed = false);
        let mut pings = tokio::time::interval(CHECK);
        loop {
            tokio::select! {
                message = messages.next() => {
                    let message = message.ok_or(StoreError::Unavailable)?;
                    self.deliver(message.get_channel_name(), message.get_payload_bytes() == b"changed");
                    continue;
                }
                _ = pings.tick() => timed(commands.ping::<()>()).await?,
                () = self.added.notified() => {}
            }
            let (mut new, mut unused) = (Vec::new(), Vec::new());
            lock(&self.inboxes).retain(|channel, (inbox, subscribed)| {
                let wanted = inbox.strong_count() > 0;
                if !wanted {
                    unused.push(channel.clone());
                } else if !std::mem::replace(subscribed, true) {
                    new.push(channel.clone());
                }
                wanted
            });
            for channel in unused {
                timed(commands.unsubscribe(channel)).await?;
            }
            for channel in new {
                timed(commands.subscribe(&channel)).await?;
                self.deliver(&channel, true);
            }
        }
    }
}
