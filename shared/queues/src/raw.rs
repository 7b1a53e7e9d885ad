//! Fetches messages that the AMQP client cannot. It drops its connection over a property or a
//! routing key that is not UTF-8, which RabbitMQ takes from any publisher.

use std::io;
use std::time::{Duration, Instant};

use amq_protocol::frame::{AMQPFrame, WriteContext, gen_frame, parse_frame};
use futures_util::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use hookladder_amqp::envelope::Envelope;
use hookladder_amqp::names::Namespace;
use hookladder_amqp::publisher::{Outgoing, Publisher};
use hookladder_amqp::{Broker, BrokerError, timed};
use hookladder_shared::ids;
use hookladder_telemetry::metrics::METRICS;
use lapin::BasicProperties;
use lapin::protocol::{AMQPClass, basic, channel, connection};
use lapin::tcp::AMQPUriTcpExt;
use lapin::types::{FieldTable, ShortString};

const FRAME_MAX: u32 = 128 << 10;
/// It sends none: it is never idle for long, and what a frozen process holds must go back.
const HEARTBEAT_SECONDS: u16 = 10;
const HEARTBEAT: [u8; HEAD] = [8, 0, 0, 0, 0, 0, 0];
/// A frame's kind, channel and length.
const HEAD: usize = 7;

/// The broker's answers, as class and method ids.
const START: [u8; 4] = [0, 10, 0, 10];
const TUNE: [u8; 4] = [0, 10, 0, 30];
const OPEN_OK: [u8; 4] = [0, 10, 0, 41];
const CHANNEL_OPEN_OK: [u8; 4] = [0, 20, 0, 11];
const CHANNEL_CLOSE_OK: [u8; 4] = [0, 20, 0, 41];
const QOS_OK: [u8; 4] = [0, 60, 0, 11];
const CONSUME_OK: [u8; 4] = [0, 60, 0, 21];
const DELIVER: [u8; 4] = [0, 60, 0, 60];
const GET_OK: [u8; 4] = [0, 60, 0, 71];
const GET_EMPTY: [u8; 4] = [0, 60, 0, 72];

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Dropping it puts back what was fetched and not acknowledged.
pub struct RawConnection(Box<dyn Stream>);

pub struct RawMessage {
    pub tag: u64,
    pub routing_key: String,
    /// If they cannot be parsed, only the message id.
    pub properties: BasicProperties,
    /// Whether the AMQP client could have taken it.
    pub parsable: bool,
    pub body: Vec<u8>,
}

/// Publishes each unparsable message among the first `count` of `queue` again, without its properties, so that
/// the AMQP client can take it. In a queue with no delivery limit it would stay at the head for ever.
pub(crate) async fn republish_unparsable(
    broker: &Broker,
    publisher: &Publisher,
    queue: &ShortString,
    count: u16,
) -> Result<(), BrokerError> {
    let mut raw = RawConnection::open(broker).await?;
    for _ in 0..=count {
        let Some(message) = raw.get(queue.clone()).await? else { break };
        if !message.parsable {
            publisher.publish_until_confirmed([Outgoing::to_queue(queue.clone(), message.body)]).await;
            METRICS.set_aside("quarantined");
            raw.ack(message.tag).await?;
        }
    }
    timed(raw.close_channel()).await
}

/// The same for an ordered queue, which can only be subscribed to. Each unparsable event is published to its app
/// again, and the other messages go back in their order.
pub(crate) async fn republish_unparsable_events(
    broker: &Broker,
    publisher: &Publisher,
    namespace: &Namespace,
    queue: &ShortString,
    prefetch: u16,
) -> Result<(), BrokerError> {
    /// Nobody else gets the queue's messages meanwhile. After a silence this long the queue is empty, the prefetch is used
    /// up, or another consumer is the active one.
    const MAX_TIME: Duration = Duration::from_secs(1);
    let mut raw = RawConnection::open(broker).await?;
    timed(raw.subscribe(queue.clone(), prefetch)).await?;
    let started = Instant::now();
    while started.elapsed() < MAX_TIME
        && let Ok(message) = tokio::time::timeout(MAX_TIME, raw.next_delivery()).await
    {
        let RawMessage { tag, routing_key, properties, parsable, body } = message?;
        if !parsable {
            let envelope = Envelope { salvaged: true, ..Envelope::read(&properties) };
            publisher.publish_until_confirmed([envelope.wrap(namespace, &routing_key, body)]).await;
            METRICS.set_aside("quarantined");
            raw.ack(tag).await?;
        }
    }
    timed(raw.close_channel()).await
}

fn lost<E>(_: E) -> BrokerError {
    BrokerError::Closed
}

impl RawConnection {
    pub async fn open(broker: &Broker) -> Result<Self, BrokerError> {
        let (uri, tls, runtime) = (broker.uri(), broker.tls(), lapin::runtime::default_runtime()?);
        let user = &uri.authority.userinfo;
        let start = connection::AMQPMethod::StartOk(connection::StartOk {
            client_properties: FieldTable::default(),
            mechanism: "PLAIN".into(),
            response: format!("\0{}\0{}", user.username, user.password).into(),
            locale: "en_US".into(),
        });
        let tune = connection::TuneOk { channel_max: 1, frame_max: FRAME_MAX, heartbeat: HEARTBEAT_SECONDS };
        let open = connection::Open { virtual_host: ShortString::truncated(&uri.vhost) };
        timed(async {
            let stream = uri.connect_with_config_async(tls.as_ref(), &runtime).await.map_err(lost)?;
            let mut raw = Self(Box::new(stream));
            raw.write(b"AMQP\0\0\x09\x01").await?;
            raw.expect(START).await?;
            raw.send(0, AMQPClass::Connection(start)).await?;
            raw.expect(TUNE).await?;
            raw.send(0, AMQPClass::Connection(connection::AMQPMethod::TuneOk(tune))).await?;
            raw.send(0, AMQPClass::Connection(connection::AMQPMethod::Open(open))).await?;
            raw.expect(OPEN_OK).await?;
            raw.send(1, AMQPClass::Channel(channel::AMQPMethod::Open(channel::Open {}))).await?;
            raw.expect(CHANNEL_OPEN_OK).await?;
            Ok::<_, BrokerError>(raw)
        })
        .await
    }

    /// The next message of `queue`, if it has one.
    pub async fn get(&mut self, queue: ShortString) -> Result<Option<RawMessage>, BrokerError> {
        timed(async {
            self.send(1, AMQPClass::Basic(basic::AMQPMethod::Get(basic::Get { queue, no_ack: false })))
                .await?;
            let method = self.frame().await.map_err(lost)?;
            if method[HEAD..].starts_with(&GET_EMPTY) {
                return Ok(None);
            }
            let fields = method[HEAD..].strip_prefix(&GET_OK).ok_or(BrokerError::Closed)?;
            self.read_message(fields).await.map(Some)
        })
        .await
    }

    async fn subscribe(&mut self, queue: ShortString, prefetch_count: u16) -> Result<(), BrokerError> {
        self.send(1, AMQPClass::Basic(basic::AMQPMethod::Qos(basic::Qos { prefetch_count, global: false })))
            .await?;
        self.expect(QOS_OK).await?;
        self.send(
            1,
            AMQPClass::Basic(basic::AMQPMethod::Consume(basic::Consume { queue, ..Default::default() })),
        )
        .await?;
        self.expect(CONSUME_OK).await
    }

    /// Once this has returned, the broker has read every acknowledgement.
    async fn close_channel(&mut self) -> Result<(), BrokerError> {
        let close = channel::Close { reply_code: 200, ..Default::default() };
        self.send(1, AMQPClass::Channel(channel::AMQPMethod::Close(close))).await?;
        while !self.frame().await.map_err(lost)?[HEAD..].starts_with(&CHANNEL_CLOSE_OK) {}
        Ok(())
    }

    async fn next_delivery(&mut self) -> Result<RawMessage, BrokerError> {
        let method = self.frame().await.map_err(lost)?;
        let mut fields = method[HEAD..].strip_prefix(&DELIVER).ok_or(BrokerError::Closed)?;
        let _consumer_tag = counted::<1>(&mut fields);
        self.read_message(fields).await
    }

    /// `fields` are those of the method that announces the message, from its delivery tag on.
    async fn read_message(&mut self, fields: &[u8]) -> Result<RawMessage, BrokerError> {
        let (tag, routing_key) = read_tag_and_routing_key(fields).ok_or(BrokerError::Closed)?;
        let header = self.frame().await.map_err(lost)?;
        let (size, message_id) = read_header(&header[HEAD..]).ok_or(BrokerError::Closed)?;
        let mut body = Vec::new();
        while (body.len() as u64) < size {
            let frame = self.frame().await.map_err(lost)?;
            body.extend_from_slice(&frame[HEAD..frame.len() - 1]);
        }
        let (properties, parsable) = match parse_frame(&header[..]) {
            Ok((_, AMQPFrame::Header(_, header))) => (header.properties, true),
            _ => (only_id(message_id), false),
        };
        let parsable = parsable && str::from_utf8(routing_key).is_ok();
        let routing_key = String::from_utf8_lossy(routing_key).into_owned();
        Ok(RawMessage { tag, routing_key, properties, parsable, body })
    }

    pub async fn ack(&mut self, delivery_tag: u64) -> Result<(), BrokerError> {
        let ack = basic::AMQPMethod::Ack(basic::Ack { delivery_tag, multiple: false });
        timed(self.send(1, AMQPClass::Basic(ack))).await
    }

    async fn send(&mut self, channel: u16, method: AMQPClass) -> Result<(), BrokerError> {
        let frame = AMQPFrame::Method(channel, method);
        let bytes = gen_frame(&frame)(WriteContext::from(Vec::new())).map_err(lost)?.write;
        self.write(&bytes).await
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), BrokerError> {
        self.0.write_all(bytes).await.map_err(lost)?;
        self.0.flush().await.map_err(lost)
    }

    async fn expect(&mut self, method: [u8; 4]) -> Result<(), BrokerError> {
        self.frame().await.map_err(lost)?[HEAD..]
            .starts_with(&method)
            .then_some(())
            .ok_or(BrokerError::Closed)
    }

    /// A whole frame, with its head and its end byte.
    async fn frame(&mut self) -> io::Result<Vec<u8>> {
        let mut head = [0; HEAD];
        self.0.read_exact(&mut head).await?;
        while head == HEARTBEAT {
            self.0.read_exact(&mut [0]).await?;
            self.0.read_exact(&mut head).await?;
        }
        let [_, _, _, length @ ..] = head;
        let length = u32::from_be_bytes(length);
        if length > FRAME_MAX * 16 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut frame = head.to_vec();
        frame.resize(HEAD + length as usize + 1, 0);
        self.0.read_exact(&mut frame[HEAD..]).await?;
        Ok(frame)
    }
}

fn only_id(message_id: Option<&[u8]>) -> BasicProperties {
    let Some(id) = message_id else { return BasicProperties::default() };
    let id = str::from_utf8(id).map_or_else(|_| ids::derive("evt", &[id]), str::to_owned);
    BasicProperties::default().with_message_id(ShortString::truncated(id))
}

fn number<const N: usize>(input: &mut &[u8]) -> Option<u64> {
    Some(input.split_off(..N)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
}

/// Bytes whose length stands before them, in `N` bytes.
fn counted<'a, const N: usize>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(number::<N>(input)?).ok()?;
    input.split_off(..length)
}

fn read_tag_and_routing_key(mut fields: &[u8]) -> Option<(u64, &[u8])> {
    let input = &mut fields;
    let (tag, _redelivered, _exchange) = (number::<8>(input)?, number::<1>(input)?, counted::<1>(input)?);
    Some((tag, counted::<1>(input)?))
}

/// The body's size and the message id.
fn read_header(mut header: &[u8]) -> Option<(u64, Option<&[u8]>)> {
    const HEADERS: u32 = 13;
    const DELIVERY_MODE: u32 = 12;
    const PRIORITY: u32 = 11;
    const MESSAGE_ID: u32 = 7;
    let input = &mut header;
    let (_class_and_weight, size, flags) = (number::<4>(input)?, number::<8>(input)?, number::<2>(input)?);
    let present = |bit: &u32| flags >> bit & 1 == 1;
    for bit in (MESSAGE_ID + 1..16).rev().filter(present) {
        match bit {
            HEADERS => counted::<4>(input)?,
            DELIVERY_MODE | PRIORITY => input.split_off(..1)?,
            _ => counted::<1>(input)?,
        };
    }
    Some((size, present(&MESSAGE_ID).then(|| counted::<1>(input)).flatten()))
}
