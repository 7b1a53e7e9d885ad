//! Hands accepted events to RabbitMQ, in [bundles](hookladder_amqp::bundle) where several come together.
//!
//! There is no timer. An event is published at once, unless [`UNCONFIRMED_PUBLISHES`] earlier publishes still wait for
//! their confirms, and all that arrive meanwhile go out together. So under light traffic each event is a message of its
//! own, and bundles grow with the load.

use std::collections::HashSet;
use std::sync::Arc;

use hookladder_amqp::envelope::{Envelope, PublishedEvent};
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{BrokerError, bundle, timed};
use hookladder_apps::registry::AppView;
use hookladder_node::Node;
use hookladder_shared::{Event, time};
use hookladder_telemetry::metrics::METRICS;
use tokio::sync::{Semaphore, mpsc, oneshot};

/// How many publishes of gathered events may wait for their confirms at once. Fewer make larger bundles, but with only
/// one, an event would wait whenever it overlapped with any other.
const UNCONFIRMED_PUBLISHES: usize = 2;

/// How many events one of those publishes takes, and how many may wait for the next.
const MAX_GATHERED: usize = 256;

type Reply = oneshot::Sender<Result<(), BrokerError>>;

pub struct Bundler {
    publisher: Publisher,
    node: Arc<Node>,
    gathering: mpsc::Sender<(PublishedEvent, Reply)>,
}

impl Bundler {
    pub fn start(publisher: Publisher, node: Arc<Node>) -> Self {
        let (gathering, inbox) = mpsc::channel(MAX_GATHERED);
        tokio::spawn(gather(inbox, publisher.clone(), node.topology.namespace.clone()));
        Self { publisher, node, gathering }
    }

    /// Publishes events that have been checked against the limits and the catalogue, and returns their ids once the
    /// broker has confirmed them all. After an error, any of them may have been published all the same.
    pub async fn publish(
        &self,
        app_id: &str,
        events: Vec<Event>,
        traceparent: Option<String>,
    ) -> Result<Vec<String>, BrokerError> {
        let namespace = &self.node.topology.namespace;
        let (ids, mut events) =
            complete(events.into_iter().map(|event| (app_id.to_owned(), event)), traceparent);
        let messages = if !self.may_bundle(app_id).await {
            as_plain_messages(namespace, events)
        } else if let Some(event) = take_lone_small_event(&mut events) {
            return self.publish_with_others(event).await.map(|()| ids);
        } else {
            pack(namespace, events)
        };
        self.publisher.publish(messages).await.map(|()| ids)
    }

    /// The same for the events of several apps, each with its app as it is now.
    pub async fn publish_for_apps(
        &self,
        events: Vec<(Arc<AppView>, Event)>,
        traceparent: Option<String>,
    ) -> Result<Vec<String>, BrokerError> {
        let namespace = &self.node.topology.namespace;
        let ordered_apps = events.iter().filter(|(view, _)| view.has_ordered_webhook);
        let ordered_apps = HashSet::<String>::from_iter(ordered_apps.map(|(view, _)| view.app.id.clone()));
        let (ids, events) =
            complete(events.into_iter().map(|(view, event)| (view.app.id.clone(), event)), traceparent);
        let (ordered, others) = events.into_iter().partition(|event| ordered_apps.contains(&event.app_id));
        let mut messages = as_plain_messages(namespace, ordered);
        messages.extend(pack_by_app(namespace, others));
        self.publisher.publish(messages).await.map(|()| ids)
    }

    /// Bundles bypass the ordered queues, so the app must be known to need none.
    async fn may_bundle(&self, app_id: &str) -> bool {
        matches!(self.node.registry.current(app_id).await, Ok(Some(view)) if !view.has_ordered_webhook)
    }

    async fn publish_with_others(&self, event: PublishedEvent) -> Result<(), BrokerError> {
        let (reply, confirmed) = oneshot::channel();
        timed(async {
            self.gathering.send((event, reply)).await.map_err(|_| BrokerError::Closed)?;
            confirmed.await.map_err(|_| BrokerError::Closed)?
        })
        .await
    }
}

/// Gives each event its id and its time, unless it has them. Returns the ids too.
fn complete(
    events: impl Iterator<Item = (String, Event)>,
    traceparent: Option<String>,
) -> (Vec<String>, Vec<PublishedEvent>) {
    let now = time::now();
    let complete = |(app_id, mut event): (String, Event)| {
        let envelope = Envelope {
            accepted_at: Some(now),
            generated_id: event.complete(now),
            checked: true,
            traceparent: traceparent.clone(),
            ..Envelope::default()
        };
        (event.key().to_owned(), PublishedEvent { app_id, envelope, body: event.to_json() })
    };
    events.map(complete).unzip()
}

async fn gather(
    mut inbox: mpsc::Receiver<(PublishedEvent, Reply)>,
    publisher: Publisher,
    namespace: Namespace,
) {
    let (unconfirmed, mut waiting) = (Arc::new(Semaphore::new(UNCONFIRMED_PUBLISHES)), Vec::new());
    while let Ok(permit) = unconfirmed.clone().acquire_owned().await
        && inbox.recv_many(&mut waiting, MAX_GATHERED).await > 0
    {
        let (events, replies): (Vec<_>, Vec<Reply>) =
            waiting.drain(..).filter(|(_, reply)| !reply.is_closed()).unzip();
        let (messages, publisher) = (pack_by_app(&namespace, events), publisher.clone());
        tokio::spawn(async move {
            let result = publisher.publish(messages).await;
            drop(permit);
            for reply in replies {
                let _ = reply.send(result.clone());
            }
        });
    }
}

/// An app with several events gets bundles of its own, so that a burst goes straight to its lane. The apps with one
/// event share theirs.
fn pack_by_app(namespace: &Namespace, mut events: Vec<PublishedEvent>) -> Vec<Outgoing> {
    let (mut messages, mut lone_events) = (Vec::new(), Vec::new());
    events.sort_by(|a, b| a.app_id.cmp(&b.app_id));
    let mut events = events.into_iter().peekable();
    while let Some(first) = events.next() {
        let mut of_app = vec![first];
        while let Some(next) = events.next_if(|next| next.app_id == of_app[0].app_id) {
            of_app.push(next);
        }
        match of_app.len() {
            1 => lone_events.extend(of_app),
            _ => messages.extend(pack(namespace, of_app)),
        }
    }
    messages.extend(pack(namespace, lone_events));
    messages
}

/// A single event stays a plain message.
fn pack(namespace: &Namespace, events: Vec<PublishedEvent>) -> Vec<Outgoing> {
    if events.len() == 1 {
        return as_plain_messages(namespace, events);
    }
    METRICS.bundled_events.inc_by(events.len() as u64);
    bundle::pack(namespace, &events)
}

fn as_plain_messages(namespace: &Namespace, events: Vec<PublishedEvent>) -> Vec<Outgoing> {
    events.into_iter().map(|event| event.into_message(namespace)).collect()
}

/// The only one of `events`, if it leaves room in a bundle for those of other requests.
fn take_lone_small_event(events: &mut Vec<PublishedEvent>) -> Option<PublishedEvent> {
    let is_alone = events.len() == 1;
    events.pop_if(|event| is_alone && event.body.len() < bundle::MAX_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each message that the events of these apps become: its exchange, its routing key and its events' positions.
    fn packed(apps: &[&str]) -> Vec<String> {
        let event = |(position, app_id): (usize, &&str)| PublishedEvent {
            app_id: app_id.to_string(),
            envelope: Envelope::default(),
            body: position.to_string().into(),
        };
        let describe = |Outgoing { exchange, routing_key, body, .. }| {
            let bodies = match bundle::unpack(routing_key.as_str(), &body) {
                Some(events) => events.into_iter().flat_map(|event| event.body).collect(),
                None => body,
            };
            format!("{exchange} {routing_key} {}", String::from_utf8(bodies).unwrap())
        };
        let events = apps.iter().enumerate().map(event).collect();
        pack_by_app(&Namespace::default(), events).into_iter().map(describe).collect()
    }

    #[test]
    fn a_busy_app_gets_its_own_bundle_in_order_and_the_others_share_one() {
        assert_eq!(
            packed(&["busy", "a", "busy", "c", "busy"]),
            ["hookladder.routes.lanes busy 024", "hookladder.routes.lanes _several 13"]
        );
    }

    #[test]
    fn an_event_without_company_is_a_plain_message() {
        assert_eq!(packed(&["a"]), ["hookladder.events a 0"]);
        assert_eq!(
            packed(&["busy", "a", "busy"]),
            ["hookladder.routes.lanes busy 02", "hookladder.events a 1"]
        );
    }
}
