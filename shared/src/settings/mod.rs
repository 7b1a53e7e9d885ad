//! Every setting, with its default. Flags override the environment, which overrides the file.

mod file;
pub mod fixed;
mod sources;
mod values;

use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

pub use sources::{Problems, Sources};
use values::*;

use crate::broker::Broker;
use crate::broker::names::Namespace;
use crate::broker::rungs::Rungs;
use crate::model::Invalid;
use crate::model::keyring::Keyring;
use crate::profile::Profiles;
use crate::secret::Secret;
use crate::sender::guard::Guard;
use crate::store::address::RedisAddress;
use crate::time::Period;
use crate::{Profile, event};

/// One setting, for the command line and the manual.
pub struct Setting {
    pub name: &'static str,
    /// Empty where there is none.
    pub default: &'static str,
    pub help: &'static str,
}

/// These also have a `_file` form, and no error repeats their value.
pub const SECRET_SETTINGS: [&str; 5] =
    ["amqp_url", "redis_url", "admin_token", "encryption_key", "egress_proxy"];

macro_rules! settings {
    ($(#[doc = $help:literal] $name:ident: $type:ty = $default:literal, $parse:expr;)*) => {
        pub const SETTINGS: &[Setting] = &[
            $(Setting { name: stringify!($name), default: $default, help: $help.trim_ascii() }),*
        ];

        pub struct Settings {
            $(#[doc = $help] pub $name: $type,)*
            pub profiles: Profiles,
            pub fixed: fixed::Fixed,
        }

        impl Settings {
            /// A setting that is wrong is reported and takes its default, so that the rest can
            /// still be checked.
            fn read(values: &mut sources::Values<'_>) -> Option<Self> {
                $(let $name = values.parse(stringify!($name), $default, $parse);)*
                Some(Self { $($name: $name?,)* profiles: Profile::all_builtin(), fixed: Default::default() })
            }
        }
    };
}

settings! {
    /// RabbitMQ's URL; for a cluster, several separated by commas
    amqp_url: Option<Broker> = "", optional(parsed);
    /// Redis's URL: redis://, rediss://, redis+sentinel:// or redis+cluster://
    redis_url: Option<RedisAddress> = "", optional(parsed);
    /// PEM file of extra root certificates for RabbitMQ and Redis
    service_ca_file: Option<String> = "", optional(certificates);
    /// Prefix of every exchange, queue and key
    namespace: Namespace = "hookladder", parsed;
    /// Address of the API and the dashboard
    listen: SocketAddr = "127.0.0.1:8470", address;
    /// Base of the links that the API hands out; by default made from `listen`
    public_url: Option<Url> = "", optional(http_url);
    /// Origins whose pages may show the portal in a frame
    embed_origins: Vec<String> = "", list(origin);
    /// Address of /metrics, /healthz and /readyz
    metrics_listen: SocketAddr = "127.0.0.1:9470", address;
    /// Bearer token with all rights; the api role needs it
    admin_token: Option<Secret> = "", optional(token);
    /// Encrypts secrets in Redis: 32 bytes in base64; several separated by commas, newest first
    encryption_key: Keyring = "", or_default(parsed);
    /// Networks (CIDR) exempt from the address guard; plain HTTP goes only to these
    allow_networks: Vec<IpNet> = "", list(network);
    /// PEM file of extra root certificates for receivers
    ca_file: Option<String> = "", optional(certificates);
    /// HTTP proxy for deliveries
    egress_proxy: Option<Url> = "", optional(http_url);
    /// DNS servers for receivers' names, instead of the system's
    dns_servers: Vec<SocketAddr> = "", list(dns_server);
    /// Waits between attempts, for profiles that use the ladder; each has a delay queue
    ladder: Vec<Period> = "1m,5m,30m,1h,6h,12h,24h", waits;
    /// More delay queues, from which other waits are made
    short_rungs: Vec<Period> = "1s,2s,5s,15s", waits;
    /// Intake queues; more than one needs RabbitMQ's consistent-hash plugin
    shards: usize = "1", count(1..=64);
    /// Most events that a dispatcher holds from each intake queue
    prefetch: usize = "2048", count(1..=65_535);
    /// Most bytes of events that one dispatcher holds in memory; at least eight times `max_event_bytes` is used
    dispatcher_budget: usize = "128MiB", size(1 << 20..=1 << 40);
    /// Most requests that one dispatcher opens to a webhook that sets no `max_in_flight`
    max_concurrency: usize = "256", count(1..=10_000);
    /// Most requests that one dispatcher opens in all
    max_open_requests: usize = "10000", count(1..=1_000_000);
    /// How long an attempt may wait for capacity before it becomes a dead letter
    max_wait: Duration = "24h", duration;
    /// How long a webhook may do nothing but fail before it is disabled
    disable_after: Duration = "5d", duration;
    /// How long publishing an event's id again starts no second delivery
    idempotency_window: Duration = "24h", duration;
    /// How long work in progress may take to finish after SIGTERM
    drain_timeout: Duration = "130s", duration;
    /// Largest event
    max_event_bytes: usize = "1MiB", size(256..=4 << 20);
    /// Deepest nesting of an event's `data`
    max_event_depth: usize = "100", count(1..=1000);
    /// Most events in a batch
    max_batch_events: usize = "1000", count(1..=10_000);
    /// Largest batch
    max_batch_bytes: usize = "16MiB", size(256..=256 << 20);
    /// Most webhooks in an app
    max_webhooks_per_app: usize = "1000", count(1..=100_000);
    /// How much of a receiver's response is kept
    max_response_bytes: usize = "4KiB", size(0..=1 << 20);
    /// Most ended deliveries kept for each webhook and status
    history_entries: usize = "1200", count(1..=1_000_000);
    /// Most bytes of ended deliveries kept for each webhook and status
    history_bytes: usize = "4MiB", size(1..=usize::MAX);
    /// How long ended deliveries are kept
    history_age: Duration = "7d", duration;
    /// Most bytes of records of pending deliveries kept for each webhook
    pending_bytes: usize = "64MiB", size(1..=usize::MAX);
    /// Most events kept in each app's log
    log_entries: usize = "10000", count(1..=100_000_000);
    /// Most bytes kept in each app's log
    log_bytes: usize = "16MiB", size(1..=usize::MAX);
    /// How long events stay in the log
    log_age: Duration = "3d", duration;
    /// Most bytes of all event logs and histories together; the largest apps are trimmed first
    logs_budget: usize = "512MiB", size(1..=usize::MAX);
    /// Most bytes of Redis for the index of dead letters
    dead_index_budget: usize = "64MiB", size(1..=usize::MAX);
    /// Most connections to one API node
    max_connections: usize = "25000", count(1..=10_000_000);
    /// Requests a second that one app's tokens may make to one API node, apart from publishing and streams
    max_app_request_rate: usize = "500", count(1..=1_000_000);
    /// Most SSE and WebSocket streams on one API node
    max_streams: usize = "20000", count(1..=10_000_000);
    /// Most streams of one app on one API node
    max_streams_per_app: usize = "10000", count(1..=10_000_000);
}

impl Settings {
    #[cfg(test)]
    pub fn defaults() -> Self {
        Self::read(&mut sources::Values::new(&Sources::default())).unwrap()
    }

    /// Reads and checks everything, and reports all mistakes together. `required` names the
    /// settings that must be given.
    pub fn load(sources: &Sources, required: &[&str]) -> Result<Self, Problems> {
        let mut values = sources::Values::new(sources);
        let settings = Self::read(&mut values);
        values.require(required);
        let Some(mut settings) = settings else { return Err(values.problems) };
        if sources.always_allow_loopback {
            settings
                .allow_networks
                .extend(["127.0.0.0/8", "::1/128"].iter().filter_map(|text| network(text).ok()));
        }
        if let Some(file) = values.file.take() {
            file.define(&mut settings, sources, &mut values.problems);
        }
        if values.problems.0.is_empty() { Ok(settings) } else { Err(values.problems) }
    }

    pub fn rungs(&self) -> Rungs {
        Rungs::new(self.short_rungs.iter().chain(&self.ladder).map(|wait| wait.0))
    }

    /// The most that the records of one app's webhooks may grow to, together. A usual one is under 1 KiB.
    pub fn max_app_bytes(&self) -> usize {
        (self.max_webhooks_per_app * (8 << 10)).max(1 << 20)
    }

    pub fn guard(&self) -> Guard {
        Guard::new(self.allow_networks.clone())
    }

    pub fn event_limits(&self) -> event::Limits {
        event::Limits { max_bytes: self.max_event_bytes, max_depth: self.max_event_depth }
    }

    pub fn profile(&self, name: &str) -> Result<&std::sync::Arc<Profile>, Invalid> {
        self.profiles.get(name).ok_or_else(|| {
            let known: Vec<&str> = self.profiles.keys().map(String::as_str).collect();
            Invalid::new("profile", format!("must be one of {}", known.join(", ")))
        })
    }
}
