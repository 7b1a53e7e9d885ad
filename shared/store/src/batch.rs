//! Gathers many small requests into one script call for each app.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use hookladder_runtime::retry::retry_forever;
use redis::FromRedisValue;
use tokio::sync::{mpsc, oneshot};

use crate::scripts::Call;
use crate::{Store, StoreError};

/// Redis does nothing else while a script runs; this keeps each to a few milliseconds.
const MAX_REQUESTS_PER_CALL: usize = 256;

/// The most requests in the calls of all apps together. New events wait in Redis behind those calls.
const MAX_REQUESTS_IN_ALL: usize = 512;

/// A batch goes on lingering, up to this many times, while each linger brings enough new requests.
const MAX_LINGERS: usize = 16;
const MIN_REQUESTS_PER_LINGER: usize = 4;

/// A request whose script takes many of its kind at once, and replies to each in order.
pub trait Batched: Send + Sync + 'static {
    type Reply: FromRedisValue + Send;

    /// How long to wait for more requests before calling Redis. Leave it at zero if an attempt waits for the reply.
    const LINGER: Duration = Duration::ZERO;

    /// Makes the reply to give when Redis fails, for a request that must not take effect later. Others are tried again.
    const FAILED: Option<fn() -> Self::Reply> = None;

    fn app_id(&self) -> &str;

    /// The script, with the arguments that all requests share.
    fn begin(store: &Store, app_id: &str) -> Call;

    fn add_to(&self, call: &mut Call);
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
                let by_app = gather(first, &mut inbox).await;
                join_all(by_app.into_iter().map(|(app_id, group)| send(&store, app_id, group))).await;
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
        let mut call = T::begin(self, request.app_id());
        request.add_to(&mut call);
        self.run::<Vec<T::Reply>>(&call).await?.pop().ok_or_else(StoreError::unexpected_reply)
    }
}

async fn gather<T: Batched>(
    first: Waiting<T>,
    inbox: &mut mpsc::UnboundedReceiver<Waiting<T>>,
) -> HashMap<String, Vec<Waiting<T>>> {
    let mut by_app = HashMap::from([(first.0.app_id().to_owned(), vec![first])]);
    let (mut count, mut lingers) = (1, 0);
    loop {
        let count_before = count;
        while let Ok(waiting) = inbox.try_recv() {
            let group = match by_app.get_mut(waiting.0.app_id()) {
                Some(group) => group,
                None => by_app.entry(waiting.0.app_id().to_owned()).or_default(),
            };
            group.push(waiting);
            count += 1;
            if group.len() == MAX_REQUESTS_PER_CALL || count == MAX_REQUESTS_IN_ALL {
                return by_app;
            }
        }
        if T::LINGER.is_zero()
            || lingers == MAX_LINGERS
            || (lingers > 0 && count - count_before < MIN_REQUESTS_PER_LINGER)
        {
            return by_app;
        }
        tokio::time::sleep(T::LINGER).await;
        lingers += 1;
    }
}

async fn send<T: Batched>(store: &Store, app_id: String, group: Vec<Waiting<T>>) {
    let mut call = T::begin(store, &app_id);
    group.iter().for_each(|(request, _)| request.add_to(&mut call));
    let count = group.len();
    let answer = |replies: Vec<T::Reply>| {
        for ((_, sender), reply) in group.into_iter().zip(replies) {
            let _ = sender.send(reply);
        }
    };
    match store.run(&call).await {
        Ok(replies) => answer(replies),
        Err(_) if let Some(failed) = T::FAILED => {
            answer(std::iter::repeat_with(failed).take(count).collect())
        }
        // In a Cluster, other apps' nodes may be well: they do not wait for this one.
        Err(_) => {
            let store = store.clone();
            tokio::spawn(async move { answer(retry_forever(|| store.run(&call)).await) });
        }
    }
}
