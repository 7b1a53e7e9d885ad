//! Reads an app's log once for all of its clients on this node.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use hookladder_apps::registry::AppView;
use hookladder_history::PageSize;
use hookladder_node::Node;
use hookladder_runtime::lock;
use hookladder_runtime::retry::retry_forever;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_store::StoreError;
use hookladder_store::wakeups::{Inbox, Wakeups};
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::broadcast;
use tokio::task::AbortHandle;

use super::frame;
use super::frame::Frame;
use crate::problem::{Code, Result};

/// Small, because a client that stops reading keeps the page that it was sending.
pub const PAGE: PageSize = PageSize { entries: 250, bytes: 64 << 10 };

/// The memory for frames, of all apps and of one. Feeds have this much, and so do clients that catch up.
const FRAME_BYTES: usize = 64 << 20;
const FRAME_BYTES_PER_APP: usize = 8 << 20;

/// A client that is more updates behind than this reads the log instead.
const KEPT_UPDATES: usize = 16;

/// A Redis that loses its data sends no wake-up of it.
const FALLBACK_POLL_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub enum Update {
    Frames(Arc<[Frame]>),
    /// The log has grown, and there was no room for the frames: read the log.
    Skipped,
    /// The app or its log is not as it was: check the credentials, and read the log.
    Changed,
}

/// It stops when its last client leaves.
struct Feed {
    updates: broadcast::Sender<Update>,
    task: AbortHandle,
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Feeds {
    node: Arc<Node>,
    wakeups: Arc<Wakeups>,
    feeds: Arc<Mutex<HashMap<String, Weak<Feed>>>>,
    live_room: Arc<FairSemaphore>,
    pub catch_up_room: FairSemaphore,
    /// Thousands of an app's clients can wake at once. They take turns to ask Redis a small
    /// question, to read a page of the log, and to send.
    pub redis_turns: FairSemaphore,
    pub catch_up_turns: FairSemaphore,
    pub sending_turns: FairSemaphore,
}

pub struct Subscription {
    pub updates: broadcast::Receiver<Update>,
    app_id: String,
    feed: Option<Arc<Feed>>,
    feeds: Arc<Mutex<HashMap<String, Weak<Feed>>>>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut feeds = lock(&self.feeds);
        if self.feed.take().and_then(Arc::into_inner).is_some() {
            feeds.remove(&self.app_id);
        }
        METRICS.stream_clients.dec();
    }
}

impl Feeds {
    pub fn new(node: Arc<Node>) -> Self {
        Self {
            wakeups: Wakeups::start(node.redis_address.clone()),
            feeds: Arc::default(),
            live_room: Arc::new(FairSemaphore::new(FRAME_BYTES, FRAME_BYTES_PER_APP)),
            catch_up_room: FairSemaphore::new(FRAME_BYTES, FRAME_BYTES_PER_APP),
            redis_turns: FairSemaphore::new(node.settings.max_streams, 2),
            catch_up_turns: FairSemaphore::new(node.settings.max_streams, 2),
            sending_turns: FairSemaphore::new(node.settings.max_streams, 16),
            node,
        }
    }

    pub fn subscribe(&self, app_id: &str) -> Result<Subscription> {
        let (settings, mut feeds) = (&self.node.settings, lock(&self.feeds));
        let refuse = |whose, most| {
            Err(Code::TooManyRequests.because(format!("{whose} may have {most} streams open at once")))
        };
        if METRICS.stream_clients.get() >= settings.max_streams as i64 {
            return refuse("one node", settings.max_streams);
        }
        let feed = match feeds.get(app_id).and_then(Weak::upgrade) {
            Some(feed) if feed.updates.receiver_count() >= settings.max_streams_per_app => {
                return refuse("on each node, one app", settings.max_streams_per_app);
            }
            Some(feed) => feed,
            None => {
                let (updates, inbox) = (
                    broadcast::Sender::new(KEPT_UPDATES),
                    self.wakeups.subscribe(self.node.store.log().channel(app_id)),
                );
                let (node, room) = (self.node.clone(), self.live_room.clone());
                let task = tokio::spawn(follow(node, app_id.to_owned(), inbox, room, updates.clone()));
                let feed = Arc::new(Feed { updates, task: task.abort_handle() });
                feeds.insert(app_id.to_owned(), Arc::downgrade(&feed));
                feed
            }
        };
        METRICS.stream_clients.inc();
        Ok(Subscription {
            updates: feed.updates.subscribe(),
            app_id: app_id.to_owned(),
            feed: Some(feed),
            feeds: self.feeds.clone(),
        })
    }
}

async fn follow(
    node: Arc<Node>,
    app_id: String,
    inbox: Arc<Inbox>,
    room: Arc<FairSemaphore>,
    updates: broadcast::Sender<Update>,
) {
    let mut position = None;
    let mut view = None;
    loop {
        let wakeup = tokio::time::timeout(FALLBACK_POLL_INTERVAL, inbox.next()).await;
        let mut changed = wakeup == Ok(true);
        if wakeup != Ok(false) || view.is_none() {
            let version = |view: &Option<Arc<AppView>>| view.as_ref().map(|view| view.version.clone());
            let current = retry_forever(|| node.registry.reload(&app_id)).await;
            changed |= version(&current) != version(&view);
            view = current;
        }
        if changed {
            let _ = updates.send(Update::Changed);
        }
        while let Some((frames, newest)) = retry_forever(|| read_frames(&node, &app_id, position)).await {
            let Some(last) = frames.last().map(|frame| frame.sequence) else {
                // The first look, or the log has been lost or trimmed past this position.
                if position.replace(newest) != Some(newest) {
                    let _ = updates.send(Update::Changed);
                }
                break;
            };
            position = Some(last);
            let _ = updates.send(match room.try_acquire(&app_id, frame::size(&frames)) {
                Some(room) => Update::Frames(frame::holding(room, frames)),
                None => Update::Skipped,
            });
            if last == newest {
                break;
            }
        }
    }
}

/// The next page after `position`, and the log's newest sequence. `None` if there is no such app.
async fn read_frames(
    node: &Node,
    app_id: &str,
    position: Option<u64>,
) -> Result<Option<(Vec<Frame>, u64)>, StoreError> {
    let Some(history) = node.history.of_app(app_id).await? else { return Ok(None) };
    let page = history.latest_events(position.unwrap_or(u64::MAX), PAGE).await?;
    Ok(Some((frame::render(node, &history.view, page.entries)?, page.newest)))
}
