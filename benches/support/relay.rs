//! The ceiling for this design: take a message from a quorum queue, POST it, acknowledge it. It
//! signs nothing and has no Redis. The benchmark starts itself again to run it as a process.

use std::process::{Child, Command};

use futures_util::StreamExt;
use futures_util::future::join_all;
use hookladder_testkit::{Amqp, World};
use lapin::ExchangeKind;
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};

pub const ARGUMENT: &str = "relay";

/// Requests open at once. More or fewer make it no faster.
const OPEN: usize = 256;

pub struct Relay(Child);

impl Relay {
    /// Sends each event that is published in `world` to `url`, `copies` times.
    pub async fn start(world: &World, url: &str, copies: usize) -> Self {
        let (amqp, mut quorum, none) = (world.amqp().await, FieldTable::default(), FieldTable::default);
        let (channel, events, queue) = (&amqp.channel, amqp.name("events"), amqp.name("relay"));
        quorum.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        channel.queue_declare(queue.clone(), QueueDeclareOptions::durable(), quorum).await.unwrap();
        channel
            .exchange_declare(events.clone(), ExchangeKind::Topic, Default::default(), none())
            .await
            .unwrap();
        channel.queue_bind(queue, events, "#".into(), Default::default(), none()).await.unwrap();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([ARGUMENT, &world.amqp_url, &world.namespace, url, &copies.to_string()]);
        Self(command.spawn().unwrap())
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub async fn run(arguments: &[String]) {
    let [amqp_url, namespace, url, copies] = arguments else { panic!("{arguments:?}") };
    let (amqp, copies) = (Amqp::connect(amqp_url, namespace).await, copies.parse::<usize>().unwrap());
    let url: reqwest::Url = url.parse().unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    amqp.channel.basic_qos((OPEN / copies) as u16, Default::default()).await.unwrap();
    let consume =
        amqp.channel.basic_consume(amqp.name("relay"), "".into(), Default::default(), FieldTable::default());
    let mut messages = consume.await.unwrap();
    while let Some(Ok(message)) = messages.next().await {
        let (client, url) = (client.clone(), url.clone());
        tokio::spawn(async move {
            let post = |_| client.post(url.clone()).body(message.data.clone()).send();
            assert!(
                join_all((0..copies).map(post)).await.into_iter().all(|reply| reply.unwrap().status() == 200)
            );
            message.ack(Default::default()).await.unwrap();
        });
    }
}
