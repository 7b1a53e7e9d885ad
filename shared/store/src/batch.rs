//! Gathers many small requests into one script call for each app.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hookladder_runtime::retry::retry_forever;
use redis::FromRedisValue;
use tokio::sync::{mpsc, oneshot};

use crate::scripts::Call;
use crate::{Store, StoreError};

/// Redis does nothing else while a script runs; this keeps each to a few milliseconds.
const MAX_REQUESTS_PER_CALL: usize = 256;

/// The most requests in the calls of all apps together. New events wait in Redis behind those calls.
const MAX_REQUESTS_IN_ALL: usize = 512;

/// A request whose script takes many of its kind at once, and replies to each in order.
pub trait Batched: Sized + Send + Sync + 'static {
    type Reply: FromRedisValue + Send;

    /// How long to wait for more requests before calling Redis. Leave it at zero if an attempt waits for the reply.
    const LINGER: Duration = Duration::ZERO;

    /// The reply to give if Redis fails in this way. Without one, the request is tried again.
    fn reply_to_failure(_: &StoreError) -> Option<Self::Reply> {
        None
    }

    fn app_id(&self) -> &str;

    /// The script, with the arguments that all requests share.
    fn begin(store: &Store, app_id: &str) -> Call;

    fn add_to(&self, call: &mut Call);

    /// Sends requests of one app, and returns a reply for each.
    fn send(
        store: &Store,
        app_id: &str,
        requests: &[Self],
    ) -> impl Future<Output = Result<Vec<Self::Reply>, StoreError>> + Send {
        send_in_one_call(store, app_id, requests.iter())
    }
}

pub(crate) async fn send_in_one_call<'a, T: Batched>(
    store: &Store,
    app_id: &str,
    requests: impl Iterator<Item = &'a T>,
) -> Result<Vec<T::Reply>, StoreError> {
    let mut call = T::begin(store, app_id);
    requests.for_each(|request| request.add_to(&mut call));
    store.run(&call).await
}

type Waiting<T> = (T, oneshot::Sender<<T as Batched>::Reply>);

/// Its queue is bounded by its callers, each of which waits for its reply.
pub struct Batcher<T: Batched> {
    requests: mpsc::UnboundedSender<Waiting<T>>,
}

impl<T: Batched> Batcher<T> {
    pub fn start(store: Store) -> Self {
        let (requests, mut inbox) = mpsc::unbounded_channel::<Waiting<T>>();
        tokio::spawn(async move {
            while let Some(first) = inbox.recv().await {
                if !T::LINGER.is_zero() && inbox.len() < MAX_REQUESTS_PER_CALL {
                    tokio::time::sleep(T::LINGER).await;
                }
                let calls =
                    gather(first, &mut inbox).into_iter().map(|(app_id, group)| send(&store, app_id, group));
                FuturesUnordered::from_iter(calls).count().await;
            }
        });
        Self { requests }
    }

    /// Queues `request` at once, in the order of the calls. The reply comes when Redis has given
    /// it, however long Redis is unavailable.
    pub fn submit(&self, request: T) -> impl Future<Output = T::Reply> + use<T> {
        let (reply, replied) = oneshot::channel();
        let _ = self.requests.send((request, reply));
        async move {
            match replied.await {
                Ok(reply) => reply,
                // The runtime is shutting down, and is about to drop this task too.
                Err(_) => std::future::pending().await,
            }
        }
    }
}

impl Store {
    /// Sends one request by itself, for a caller that cannot wait out an outage.
    pub async fn submit_once<T: Batched>(&self, request: T) -> Result<T::Reply, StoreError> {
        let app_id = request.app_id().to_owned();
        T::send(self, &app_id, &[request]).await?.pop().ok_or_else(StoreError::unexpected_reply)
    }
}

fn gather<T: Batched>(
    first: Waiting<T>,
    inbox: &mut mpsc::UnboundedReceiver<Waiting<T>>,
) -> HashMap<String, Vec<Waiting<T>>> {
    let mut by_app = HashMap::from([(first.0.app_id().to_owned(), vec![first])]);
    for waiting in std::iter::from_fn(|| inbox.try_recv().ok()).take(MAX_REQUESTS_IN_ALL - 1) {
        let group = match by_app.get_mut(waiting.0.app_id()) {
            Some(group) => group,
            None => by_app.entry(waiting.0.app_id().to_owned()).or_default(),
        };
        group.push(waiting);
        if group.len() == MAX_REQUESTS_PER_CALL {
            break;
        }
    }
    by_app
}

async fn send<T: Batched>(store: &Store, app_id: String, group: Vec<Waiting<T>>) {
    let (requests, senders): (Vec<T>, Vec<_>) = group.into_iter().unzip();
    let answer = |replies: Vec<T::Reply>| {
        for (sender, reply) in senders.into_iter().zip(replies) {
            let _ = sender.send(reply);
        }
    };
    match try_once(store, &app_id, &requests).await {
        Ok(replies) => answer(replies),
        // In a Cluster, other apps' nodes may be well: they do not wait for this one.
        Err(_) => {
            let store = store.clone();
            tokio::spawn(async move { answer(retry_forever(|| try_once(&store, &app_id, &requests)).await) });
        }
    }
}

async fn try_once<T: Batched>(
    store: &Store,
    app_id: &str,
    requests: &[T],
) -> Result<Vec<T::Reply>, StoreError> {
    T::send(store, app_id, requests).await.or_else(|error| {
        let replies: Option<Vec<T::Reply>> = requests.iter().map(|_| T::reply_to_failure(&error)).collect();
        replies.ok_or(error)
    })
}
