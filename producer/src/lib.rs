//! Publishes events to Hookladder through RabbitMQ.
//!
//! ```no_run
//! use hookladder_producer::{Event, Producer};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let producer = Producer::connect("amqp://guest:guest@localhost:5672").await?;
//! let event = Event::new("user.created", &serde_json::json!({"id": 7}))?.with_id("signup-7");
//! producer.publish("acme", event).await?;
//! # Ok(())
//! # }
//! ```
//!
//! A publish succeeds only once the broker has the event on disk. After an error it may have been
//! published all the same, so give events ids: publishing one again is then harmless.
#![warn(missing_docs)]

use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::names::{InvalidNamespace, Namespace};
use hookladder_amqp::probe::exchange_is_missing;
use hookladder_amqp::publisher::Publisher;
use hookladder_amqp::{Broker, BrokerError, InvalidUrls, envelope, timed};
use hookladder_runtime::link::Link;
pub use hookladder_shared::event::{Event, InvalidEvent, Limits};
use hookladder_shared::{ids, time};

/// Why connecting or publishing failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL or the namespace is not usable.
    #[error("invalid {option}: {problem}")]
    InvalidOption {
        /// Which one.
        option: &'static str,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// The text given as an app's id cannot be one. Nothing was published.
    #[error("an app's id is {}", ids::APP_ID_RULE)]
    InvalidApp,
    /// An event breaks a rule. Nothing was published.
    #[error("event {index} is invalid: {source}")]
    InvalidEvent {
        /// Its position in the batch, from 0.
        index: usize,
        /// The rule that it breaks.
        source: InvalidEvent,
    },
    /// The broker has no events exchange in this namespace.
    #[error("RabbitMQ has no exchange {0}; start Hookladder once, and check the namespace")]
    NotSetUp(String),
    /// The broker did not confirm. Try again with the same ids.
    #[error("{0}")]
    Unavailable(String),
}

impl From<BrokerError> for Error {
    fn from(error: BrokerError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

/// How to connect, where the defaults will not do.
#[derive(Clone, Debug, Default)]
pub struct Options {
    namespace: Option<String>,
    limits: Limits,
    ca_pem: Option<String>,
}

impl Options {
    /// The server's `HOOKLADDER_NAMESPACE`, if it is not `hookladder`.
    #[must_use]
    pub fn namespace(mut self, namespace: impl Into<String>) -> Self {
        self.namespace = Some(namespace.into());
        self
    }

    /// The server's limits on an event, if they were changed.
    #[must_use]
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Extra root certificates for `amqps://`, as PEM text.
    #[must_use]
    pub fn ca_pem(mut self, pem: impl Into<String>) -> Self {
        self.ca_pem = Some(pem.into());
        self
    }
}

/// A connection that is opened again whenever it breaks. Clones share it, and publishes from many
/// tasks share the broker's disk flushes. It needs a Tokio runtime.
#[derive(Clone)]
pub struct Producer {
    publisher: Publisher,
    namespace: Namespace,
    limits: Limits,
    envelope: Envelope,
}

impl Producer {
    /// Connects to an `amqp://` or `amqps://` URL, or to any of several separated by commas.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::connect_with(url, Options::default()).await
    }

    /// Like [`Producer::connect`], with options.
    pub async fn connect_with(url: &str, options: Options) -> Result<Self, Error> {
        let invalid = |option, problem| Error::InvalidOption { option, problem };
        let broker =
            url.parse::<Broker>().map_err(|_| invalid("URL", InvalidUrls::RULE))?.trusting(options.ca_pem);
        let namespace = options.namespace.as_deref().map(str::parse::<Namespace>).transpose();
        let namespace =
            namespace.map_err(|_| invalid("namespace", InvalidNamespace::RULE))?.unwrap_or_default();
        let connection = broker.connect("producer").await?;
        if timed(exchange_is_missing(&connection, namespace.events())).await? {
            return Err(Error::NotSetUp(namespace.events().to_string()));
        }
        let publisher = Publisher::start(broker, Link::new("rabbitmq", "producer"), None);
        Ok(Self { publisher, namespace, limits: options.limits, envelope: Envelope::default() })
    }

    /// A handle whose events continue the trace of this W3C `traceparent`, if it is a valid one.
    #[must_use]
    pub fn with_traceparent(&self, traceparent: &str) -> Self {
        let mut producer = self.clone();
        producer.envelope.traceparent = envelope::traceparent(traceparent);
        producer
    }

    /// Publishes one event, and returns its id once the broker has confirmed it.
    pub async fn publish(&self, app_id: &str, event: Event) -> Result<String, Error> {
        Ok(self.publish_batch(app_id, [event]).await?.pop().unwrap_or_default())
    }

    /// Publishes events in order, and returns their ids once the broker has confirmed them all.
    /// One invalid event refuses the whole batch.
    pub async fn publish_batch(
        &self,
        app_id: &str,
        events: impl IntoIterator<Item = Event>,
    ) -> Result<Vec<String>, Error> {
        if !ids::is_app_id(app_id) {
            return Err(Error::InvalidApp);
        }
        let now = time::now();
        let mut envelope = Envelope { accepted_at: Some(now), ..self.envelope.clone() };
        let (mut ids, mut messages) = (Vec::new(), Vec::new());
        for (index, mut event) in events.into_iter().enumerate() {
            let invalid = |source| Error::InvalidEvent { index, source };
            event.validate(self.limits).map_err(invalid)?;
            envelope.generated_id = event.complete(now);
            let body = event.to_json();
            if body.len() > self.limits.max_bytes {
                return Err(invalid(InvalidEvent::TooLarge(self.limits.max_bytes)));
            }
            messages.push(envelope.wrap(&self.namespace, app_id, body));
            ids.push(event.key().to_owned());
        }
        self.publisher.publish(messages).await?;
        Ok(ids)
    }
}
