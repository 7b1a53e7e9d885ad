//! One deployment: a namespace on a pair of services, and the settings of its nodes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use hookladder_model::keyring::Keyring;
use hookladder_settings::{Settings, Sources};
use hookladder_shared::ids;
use redis::FromRedisValue;

use crate::services::{SHARED_RABBITMQ, SHARED_REDIS, scratch};
use crate::{Amqp, Node, until};

pub const ADMIN_TOKEN: &str = "admin-token-marker";

pub struct World {
    pub binary: PathBuf,
    pub folder: PathBuf,
    pub namespace: String,
    /// The services as the test reaches them, whatever the nodes are told.
    pub amqp_url: String,
    pub redis_url: String,
    pub environment: BTreeMap<String, String>,
    shares_broker: bool,
}

impl World {
    /// On the shared services, with a short ladder.
    pub fn new(binary: impl AsRef<Path>) -> Self {
        Self::on(binary, &SHARED_RABBITMQ.url, &SHARED_REDIS.url).short_ladder()
    }

    /// With default settings, except that loopback receivers are allowed.
    pub fn on(binary: impl AsRef<Path>, amqp_url: &str, redis_url: &str) -> Self {
        let namespace = format!("t{}", ids::random::<6>().replace(['-', '_'], "x"));
        let world = Self {
            binary: binary.as_ref().to_owned(),
            folder: scratch("world"),
            namespace: namespace.clone(),
            amqp_url: amqp_url.into(),
            redis_url: redis_url.into(),
            environment: BTreeMap::new(),
            shares_broker: std::sync::LazyLock::get(&SHARED_RABBITMQ)
                .is_some_and(|shared| shared.url == amqp_url),
        };
        world
            .with("AMQP_URL", amqp_url)
            .with("REDIS_URL", redis_url)
            .with("NAMESPACE", namespace)
            .with("ADMIN_TOKEN", ADMIN_TOKEN)
            .with("ENCRYPTION_KEY", Keyring::generate_key())
            .with("ALLOW_NETWORKS", "127.0.0.0/8,::1")
    }

    #[must_use]
    pub fn short_ladder(self) -> Self {
        self.with("LADDER", "200ms,1s").with("SHORT_RUNGS", "200ms,5s")
    }

    /// On a Redis of the test's own.
    #[must_use]
    pub fn with_redis(mut self, url: &str) -> Self {
        self.redis_url = url.into();
        self.with("REDIS_URL", url)
    }

    /// Sets `HOOKLADDER_<name>`; an empty value means the default.
    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.environment.insert(format!("HOOKLADDER_{name}"), value.to_string());
    }

    #[must_use]
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.set(name, value);
        self
    }

    pub fn get(&self, name: &str) -> &str {
        &self.environment[&format!("HOOKLADDER_{name}")]
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.folder.join(name), content).unwrap();
        self.folder.join(name).display().to_string()
    }

    #[must_use]
    pub fn with_config(self, toml: &str) -> Self {
        let path = self.write("hookladder.toml", toml);
        self.with("CONFIG", path)
    }

    /// The binary, with this world's settings and nobody else's.
    pub fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(&self.binary);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("OTEL_") || name == "RUST_LOG")
        {
            command.env_remove(name);
        }
        for (name, _) in std::env::vars()
            .filter(|(name, _)| name.starts_with("HOOKLADDER_") && !name.starts_with("HOOKLADDER_DEV_"))
        {
            command.env_remove(name);
        }
        command.args(arguments).envs(&self.environment).env("XDG_STATE_HOME", &self.folder);
        command
    }

    /// A ready node with all three roles.
    pub async fn start(&self) -> Node {
        self.start_roles(&[]).await
    }

    pub async fn start_roles(&self, roles: &[&str]) -> Node {
        let mut node = Node::spawn(self.command(&[&["serve"], roles].concat()));
        node.ready().await;
        node
    }

    pub async fn amqp(&self) -> Amqp {
        Amqp::connect(&self.amqp_url, &self.namespace).await
    }

    pub async fn redis<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let client = redis::Client::open(self.redis_url.as_str()).unwrap();
        let config =
            redis::AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await.unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query_async(&mut connection).await.unwrap()
    }

    /// This namespace's keys that match `pattern`.
    pub async fn keys(&self, pattern: &str) -> Vec<String> {
        self.redis(&["KEYS", &format!("{}:{pattern}", self.namespace)]).await
    }

    /// Makes Redis forget the keys that match `pattern`, all at once.
    pub async fn forget(&self, pattern: &str) {
        let script = "for _, key in ipairs(redis.call('KEYS', ARGV[1])) do redis.call('DEL', key) end";
        self.redis::<()>(&["EVAL", script, "0", &format!("{}:{pattern}", self.namespace)]).await;
    }

    /// No node may be running, or it would write a new one at once.
    pub async fn delete_journal(&self) {
        let amqp = self.amqp().await;
        amqp.channel.queue_delete(amqp.name("journal"), Default::default()).await.unwrap();
    }

    /// Everything that Redis holds for this namespace, as text.
    pub async fn redis_contents(&self) -> String {
        let mut contents = String::new();
        for key in self.keys("*").await {
            let words = match self.redis::<String>(&["TYPE", &key]).await.as_str() {
                "hash" => vec!["HGETALL", &key],
                "set" => vec!["SMEMBERS", &key],
                "zset" => vec!["ZRANGE", &key, "0", "-1"],
                "stream" => vec!["XRANGE", &key, "-", "+"],
                _ => vec!["GET", &key],
            };
            contents += &format!("{key} {:?}\n", self.redis::<redis::Value>(&words).await);
        }
        contents
    }

    /// The queues that hold work under the current settings, without the namespace.
    pub fn queues(&self) -> Vec<String> {
        let wanted = ["HOOKLADDER_LADDER", "HOOKLADDER_SHORT_RUNGS"];
        let given = self.environment.iter().filter(|(name, _)| wanted.contains(&name.as_str()));
        let environment = given.map(|(name, value)| (name.clone(), value.clone().into_bytes())).collect();
        let settings = Settings::load(&Sources { environment, ..Sources::default() }, &[]).ok();
        let rungs = settings.iter().flat_map(|settings| {
            let name = |ttl: &_| settings.namespace.rung(*ttl).as_str().replace("hookladder.", "");
            settings.rungs().all().iter().map(name).collect::<Vec<_>>()
        });
        ["intake.0", "lane.0", "quarantine", "retries", "due"]
            .map(String::from)
            .into_iter()
            .chain(rungs)
            .collect()
    }

    /// The lanes and ordered queues that nodes have declared when they needed them.
    pub async fn queues_on_demand(&self) -> Vec<String> {
        self.redis(&["SMEMBERS", &format!("{}:{{_lanes}}:queues", self.namespace)]).await
    }

    /// How many backlog queues are not free.
    pub async fn lent_backlogs(&self) -> usize {
        self.redis(&["HLEN", &format!("{}:{{_backlogs}}:loans", self.namespace)]).await
    }

    /// Waits until no delivery is open and no message waits, so that nothing more will be sent.
    pub async fn quiet(&self) {
        let (amqp, mut calm) = (self.amqp().await, 0);
        // A message between two queues shows in neither, so one look is not enough.
        until("the pipeline to be quiet", async || {
            let mut busy = !self.keys("*}:o:*").await.is_empty() || self.lent_backlogs().await > 0;
            for queue in self.queues().into_iter().chain(self.queues_on_demand().await) {
                busy = busy || amqp.depth(&queue).await > 0;
            }
            calm = if busy { 0 } else { calm + 1 };
            calm >= 4
        })
        .await;
    }
}

impl Drop for World {
    /// Idle quorum queues still cost the shared broker time.
    fn drop(&mut self) {
        if !self.shares_broker {
            return;
        }
        let (url, namespace, mut queues) = (self.amqp_url.clone(), self.namespace.clone(), self.queues());
        let on_demand = redis::Client::open(self.redis_url.as_str()).and_then(|redis| {
            let mut connection = redis.get_connection_with_timeout(std::time::Duration::from_secs(1))?;
            redis::cmd("SMEMBERS")
                .arg(format!("{namespace}:{{_lanes}}:queues"))
                .query::<Vec<String>>(&mut connection)
        });
        queues.extend(on_demand.unwrap_or_default());
        queues.push(self.history_queue());
        std::thread::spawn(move || {
            tokio::runtime::Runtime::new().unwrap().block_on(async {
                let amqp = Amqp::connect(&url, &namespace).await;
                for queue in
                    queues.iter().rev().map(String::as_str).chain(["dead.archive", "dead.recent", "journal"])
                {
                    let _ = amqp.channel.queue_delete(amqp.name(queue), Default::default()).await;
                }
                for queue in (0..).map(|number| amqp.name(&format!("backlog.{number}"))) {
                    let Ok(Some(_)) = hookladder_amqp::probe::depth(&amqp.channel, queue.clone()).await
                    else {
                        break;
                    };
                    let _ = amqp.channel.queue_delete(queue, Default::default()).await;
                }
            });
        });
    }
}
