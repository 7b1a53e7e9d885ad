//! Takes the messages of an ordered queue without ever changing their order.
//!
//! RabbitMQ gives the queue's messages to one consumer at a time. Two of its habits could still reorder them:
//!
//! - After a consumer cancels, the next one gets later messages while the first still holds earlier ones. So a
//!   session only ever ends by closing its channel, which returns all that it holds.
//! - Returned messages go behind any that were returned before and have not been taken again. So every consumer
//!   has the same prefetch, and takes all returned messages at once.

use hookladder_amqp::BrokerError;
use hookladder_runtime::retry::retry_forever;
use tokio_util::sync::CancellationToken;

use crate::consumer::{Consumer, Incoming, Session};
use crate::prefetch::Prefetch;
use crate::raw;

/// It is no setting, as all nodes must agree on it.
const PREFETCH: u16 = 1024;

impl Consumer {
    /// Like [`Consumer::run`], for an ordered queue.
    pub async fn run_in_order(self, shutdown: &CancellationToken, mut handle: impl FnMut(Incoming)) {
        let mut prefetch = Prefetch::new(PREFETCH, self.budget.clone());
        loop {
            let open = retry_forever(|| self.open(PREFETCH, &prefetch.unfinished));
            let Some(mut session) = shutdown.run_until_cancelled(open).await else { return };
            match shutdown.run_until_cancelled(feed(&mut session, &mut prefetch, &mut handle)).await {
                None => return session.close().await,
                Some(Ok(())) => session.close().await,
                Some(Err(error)) => {
                    self.abandon(session, &error).await;
                    if error.is_unparsable_message() {
                        // If this fails, the next session meets the same message.
                        let _ = raw::republish_unparsable_events(
                            &self.broker,
                            &self.topology.namespace,
                            &self.queue,
                            PREFETCH,
                        )
                        .await;
                    }
                }
            }
        }
    }
}

/// Hands messages over until one does not fit in memory.
async fn feed(
    session: &mut Session,
    prefetch: &mut Prefetch,
    handle: &mut impl FnMut(Incoming),
) -> Result<(), BrokerError> {
    while session.handover.overflow.is_empty() {
        match session.next_message(&prefetch.unfinished).await? {
            Some(message) => session.handover.pass(message, prefetch, handle),
            None => session.replace_channel(&prefetch.unfinished).await?,
        }
    }
    Ok(())
}
