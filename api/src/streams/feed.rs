//! Reads an app's log once for all of its clients on this node.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use hookladder_shared::node::Node;
use hookladder_shared::node::registry::AppView;
use hookladder_shared::outage::{lock, persist};
use hookladder_shared::profile::render::Context;
use hookladder_shared::store::StoreError;
use hookladder_shared::store::log::{Direction, Logged};
use hookladder_shared::store::notices::{Inbox, Notices};
use hookladder_shared::telemetry::metrics::METRICS;
use hookladder_shared::{ids, time};
use tokio::sync::broadcast;
use tokio::task::AbortHandle;

use crate::problem::{Code, Result};

pub const PAGE: usize = 250;

/// A client that is more updates behind than this reads the log instead.
const KEPT_UPDATES: usize = 16;

/// A Redis that loses its data sends no notice of it.
const LOOK_ANYWAY: Duration = Duration::from_secs(30);

pub struct Frame {
    pub sequence: u64,
    pub event_type: String,
    /// What the app's profile would POST.
    pub body: String,
}

#[derive(Clone)]
pub enum Update {
    Frames(Arc<[Arc<Frame>]>),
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
    notices: Arc<Notices>,
    feeds: Arc<Mutex<HashMap<String, Weak<Feed>>>>,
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
        Self { notices: Notices::start(node.redis_address.clone()), feeds: Arc::default(), node }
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
                    self.notices.subscribe(self.node.store.log_channel(app_id)),
                );
                let task = tokio::spawn(follow(self.node.clone(), app_id.to_owned(), inbox, updates.clone()));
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

async fn follow(node: Arc<Node>, app_id: String, inbox: Arc<Inbox>, updates: broadcast::Sender<Update>) {
    let (store, mut position) = (&node.store, None);
    let mut view = None;
    loop {
        let notice = tokio::time::timeout(LOOK_ANYWAY, inbox.next()).await;
        let mut changed = notice == Ok(true);
        if notice != Ok(false) || view.is_none() {
            let version = |view: &Option<Arc<AppView>>| view.as_ref().map(|view| view.version.clone());
            let current = persist(|| node.registry.reload(&app_id)).await;
            changed |= version(&current) != version(&view);
            view = current;
        }
        if changed {
            let _ = updates.send(Update::Changed);
        }
        while let Some(view) = &view {
            let page =
                persist(|| store.read_log(&app_id, Direction::After(position.unwrap_or(u64::MAX)), PAGE))
                    .await;
            let Some(last) = page.entries.last().map(|entry| entry.sequence) else {
                // The first look, or the log has been lost or trimmed past this position.
                if position.replace(page.newest) != Some(page.newest) {
                    let _ = updates.send(Update::Changed);
                }
                break;
            };
            position = Some(last);
            let _ = updates.send(Update::Frames(persist(|| render(&node, view, &page.entries)).await));
            if last == page.newest {
                break;
            }
        }
    }
}

pub async fn render(
    node: &Node,
    view: &AppView,
    entries: &[Logged],
) -> Result<Arc<[Arc<Frame>]>, StoreError> {
    let (app, catalogue) = (&view.app, node.registry.catalogue().await?);
    let profile =
        node.settings.profile(&app.profile).map_err(|invalid| StoreError::Unreadable(invalid.to_string()))?;
    let frame = |entry: &Logged| {
        let mut event = Arc::new(entry.event.clone());
        catalogue.redact_shared(&mut event);
        let delivery_id = &ids::delivery(&app.id, event.key(), "");
        let context = Context {
            event: &event,
            app_id: &app.id,
            client_id: &app.client_id,
            delivery_id,
            now: time::now(),
        };
        Frame {
            sequence: entry.sequence,
            event_type: event.event_type().to_owned(),
            body: profile.render_body(&context),
        }
    };
    Ok(entries.iter().map(frame).map(Arc::new).collect())
}
