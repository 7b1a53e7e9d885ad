//! Every setting: its type, its default, and how it is read.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use hookladder_amqp::Broker;
use hookladder_amqp::names::Namespace;
use hookladder_database::{DatabaseAddress, DatabaseOptions};
use hookladder_egress::SenderOptions;
use hookladder_egress::destination::{Identity, Proof};
use hookladder_egress::mail::{MailOptions, MailServer, Mailbox};
use hookladder_model::destination::{AccessKey, RoleArn};
use hookladder_model::keyring::Keyring;
use hookladder_model::rules::Rules;
use hookladder_model::staff::Roles;
use hookladder_queues::rungs::Rungs;
use hookladder_shared::profile::Profiles;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::Period;
use hookladder_shared::{Profile, event};
use hookladder_store::StoreOptions;
use hookladder_store::address::RedisAddress;
use ipnet::IpNet;
use url::Url;

use crate::fixed::Fixed;
use crate::layers::Layers;
use crate::values::*;

/// The most that `max_batch_events` may be.
pub const MOST_BATCH_EVENTS: usize = 10_000;

/// One setting, for the command line and the manual.
pub struct Setting {
    pub name: &'static str,
    /// Empty where there is none.
    pub default: &'static str,
    pub help: &'static str,
}

macro_rules! settings {
    ($(#[doc = $help:literal] $name:ident: $type:ty = $default:literal, $parse:expr;)*) => {
        pub const SETTINGS: &[Setting] = &[
            $(Setting { name: stringify!($name), default: $default, help: $help.trim_ascii() }),*
        ];

        pub struct Settings {
            $(#[doc = $help] pub $name: $type,)*
            pub profiles: Profiles,
            pub fixed: Fixed,
        }

        impl Settings {
            /// A setting that is wrong is reported and takes its default, so that the rest can
            /// still be checked.
            pub(crate) fn read(layers: &mut Layers<'_>) -> Option<Self> {
                $(let $name = layers.parse(stringify!($name), $default, $parse);)*
                Some(Self { $($name: $name?,)* profiles: Profile::all_builtin(), fixed: Default::default() })
            }
        }
    };
}

settings! {
    /// RabbitMQ's URL; for a cluster, several separated by commas
    amqp_url: Option<Broker> = "", optional(with_password(parsed));
    /// Redis's URL: redis://, rediss://, redis+sentinel:// or redis+cluster://
    redis_url: Option<RedisAddress> = "", optional(with_password(parsed));
    /// PostgreSQL's URL, for long history; version 14 or later
    database_url: Option<DatabaseAddress> = "", optional(with_password(parsed));
    /// How long PostgreSQL keeps events, attempts and audit entries
    retention: Duration = "30d", duration;
    /// Most bytes of records that wait in RabbitMQ while PostgreSQL is down or behind
    history_queue_bytes: usize = "4GiB", size(1 << 16..=1 << 50);
    /// PEM file of extra root certificates for RabbitMQ, Redis, PostgreSQL, the mail server and the OpenID provider
    service_ca_file: Option<String> = "", optional(certificates);
    /// Prefix of every exchange, queue and key
    namespace: Namespace = "hookladder", parsed;
    /// Address of the API and the dashboard
    listen: SocketAddr = "127.0.0.1:8470", address;
    /// Base of the links that the API hands out; by default made from `listen`
    public_url: Option<Url> = "", optional(http_url);
    /// Origins whose pages may show the portal in a frame
    embed_origins: Vec<String> = "", list(origin);
    /// Origins whose pages may call the API from a browser
    cors_origins: Vec<String> = "", list(origin);
    /// Your product's name, shown in the portal and in e-mails
    brand_name: Option<String> = "", optional(parsed);
    /// Your logo for the portal: an SVG, PNG, JPEG or WebP file of at most 1 MiB
    brand_logo: Option<Logo> = "", optional(logo);
    /// The colour of the portal's buttons and links, as #rrggbb
    brand_color: Option<String> = "", optional(color);
    /// Mail server for notices to customers: smtps://USER:PASSWORD@HOST, or smtp://HOST for STARTTLS
    smtp_url: Option<MailServer> = "", optional(with_password(parsed));
    /// Sender of those notices, such as `Acme <hooks@example.com>`; `smtp_url` needs it
    mail_from: Option<Mailbox> = "", optional(parsed);
    /// Whether to refuse an event whose type is not in the catalogue
    strict_event_types: bool = "false", parsed;
    /// Whether anyone may read the catalogue, without a token
    public_catalogue: bool = "false", parsed;
    /// Profile of the apps and endpoints made through Svix's routes: svix, or svix-webhook for headers that begin with `webhook-`
    svix_profile: String = "svix", one_of(&["svix", "svix-webhook"]);
    /// Address of /metrics, /healthz and /readyz
    metrics_listen: SocketAddr = "127.0.0.1:9470", address;
    /// Bearer token with all rights; the api role needs it
    admin_token: Option<Secret> = "", optional(token);
    /// URL of the OpenID Connect provider through which staff sign in
    oidc_issuer: Option<Url> = "", optional(secure_url);
    /// Hookladder's client id at that provider
    oidc_client_id: Option<String> = "", optional(parsed);
    /// Its client secret, unless it is a public client
    oidc_client_secret: Option<Secret> = "", optional(token);
    /// The scopes of each group of staff, such as `support=observe+retry,admins=manage`
    oidc_roles: Roles = "", parsed;
    /// The claim that lists a person's groups
    oidc_groups_claim: String = "groups", parsed;
    /// How long staff stay signed in
    session_lifetime: Duration = "1h", duration;
    /// Encrypts secrets in Redis and history in PostgreSQL: 32 bytes in base64; several separated by commas, newest first
    encryption_key: Keyring = "", or_default(parsed);
    /// Networks (CIDR) exempt from the address guard; plain HTTP goes only to these
    allow_networks: Vec<IpNet> = "", list(network);
    /// PEM file of extra root certificates for receivers
    ca_file: Option<String> = "", optional(certificates);
    /// Whether every webhook that is created through the API must pass the endpoint challenge
    require_verification: bool = "false", parsed;
    /// HTTP proxy for deliveries
    egress_proxy: Option<Url> = "", optional(with_password(http_url));
    /// DNS servers for receivers' names, instead of the system's
    dns_servers: Vec<SocketAddr> = "", list(dns_server);
    /// AWS access key with which the node assumes customers' roles
    aws_access_key_id: Option<String> = "", optional(parsed);
    /// That key's secret
    aws_secret_access_key: Option<Secret> = "", optional(token);
    /// In place of a key: a file with a token that `aws_role_arn` trusts
    aws_web_identity_token_file: Option<PathBuf> = "", optional(parsed);
    /// The node's own AWS role, from which it assumes customers' roles
    aws_role_arn: Option<RoleArn> = "", optional(parsed);
    /// Where roles are assumed
    aws_sts_url: Url = "https://sts.us-east-1.amazonaws.com", secure_url;
    /// Waits between attempts, for profiles that use the ladder; each has a delay queue
    ladder: Vec<Period> = "1m,5m,30m,1h,6h,12h,24h", waits;
    /// More delay queues, from which other waits are made
    short_rungs: Vec<Period> = "1s,2s,5s,15s", waits;
    /// Intake queues; more than one needs RabbitMQ's consistent-hash plugin
    shards: usize = "1", count(1..=64);
    /// Most messages that a dispatcher holds from each shared intake queue and each lane
    prefetch: usize = "2048", count(1..=65_535);
    /// Most bytes of events that one dispatcher holds in memory; at least eight times `max_event_bytes` is used
    dispatcher_budget: usize = "128MiB", size(1 << 20..=1 << 40);
    /// Most requests that one dispatcher opens to a webhook that sets no `max_in_flight`
    max_concurrency: usize = "256", count(1..=10_000);
    /// Most requests that one dispatcher opens in all
    max_open_requests: usize = "10000", count(1..=1_000_000);
    /// How long an attempt may wait for capacity before it becomes a dead letter
    max_wait: Duration = "24h", duration;
    /// How long the deliveries of a paused or ordered webhook may wait before they become dead letters
    max_pause: Duration = "7d", duration;
    /// How long an ordering key waits for a first delivery that cannot be found, before its others go in any order
    order_reset_after: Duration = "5m", duration;
    /// Most backlog queues; each holds the waiting deliveries of one webhook at a time
    max_backlogs: usize = "1000", count(1..=2000);
    /// Most lanes; each holds the events of one app that publishes faster than it is served
    max_lanes: usize = "32", count(1..=1000);
    /// How long a webhook may do nothing but fail before `webhook.failing` reports it
    failing_after: Duration = "10m", duration;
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
    max_batch_events: usize = "1000", count(1..=MOST_BATCH_EVENTS);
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
    /// Most bytes of Redis for the audit trail; one app gets at most a thirty-second
    audit_budget: usize = "64MiB", size(1..=usize::MAX);
    /// Most connections to one API node
    max_connections: usize = "25000", count(1..=10_000_000);
    /// Requests a second that one app's tokens may make to one API node, apart from publishing and streams
    max_app_request_rate: usize = "500", count(1..=1_000_000);
    /// Most SSE and WebSocket streams on one API node
    max_streams: usize = "20000", count(1..=10_000_000);
    /// Most streams of one app on one API node
    max_streams_per_app: usize = "10000", count(1..=10_000_000);
}

/// Each layer takes the options that it needs, and never the whole of the settings.
impl Settings {
    pub fn rules(&self) -> Rules<'_> {
        Rules {
            keyring: &self.encryption_key,
            profiles: &self.profiles,
            retention: self.retention,
            ladder: &self.ladder,
            allowed_networks: &self.allow_networks,
        }
    }

    pub fn store_options(&self) -> StoreOptions {
        StoreOptions {
            namespace: self.namespace.to_string(),
            idempotency_window: self.idempotency_window,
            max_wait: self.max_wait,
            max_backlogs: self.max_backlogs,
            max_lanes: self.max_lanes,
            disable_after: self.disable_after,
            max_webhooks_per_app: self.max_webhooks_per_app,
            history_entries: self.history_entries,
            history_bytes: self.history_bytes,
            history_age: self.history_age,
            pending_bytes: self.pending_bytes,
            log_entries: self.log_entries,
            log_bytes: self.log_bytes,
            log_age: self.log_age,
            dead_index_budget: self.dead_index_budget,
            audit_budget: self.audit_budget,
        }
    }

    pub fn database_options(&self) -> DatabaseOptions {
        DatabaseOptions {
            namespace: self.namespace.to_string(),
            keyring: self.encryption_key.clone(),
            retention: self.retention,
            idempotency_window: self.idempotency_window,
            ca_pem: self.service_ca_file.clone(),
        }
    }

    pub fn sender_options(&self) -> SenderOptions {
        SenderOptions {
            guard: self.rules().guard(),
            dns_servers: self.dns_servers.clone(),
            extra_roots: self.ca_file.clone().unwrap_or_default(),
            proxy: self.egress_proxy.clone(),
            max_response_bytes: self.max_response_bytes,
            mail: self.smtp_url.clone().zip(self.mail_from.clone()).map(|(server, from)| MailOptions {
                server,
                from,
                extra_roots: self.service_ca_file.clone(),
            }),
            aws_identity: self.aws_proof().map(|proof| Identity { proof, sts_url: self.aws_sts_url.clone() }),
        }
    }

    /// `None` unless the settings give exactly one whole identity.
    pub(crate) fn aws_proof(&self) -> Option<Proof> {
        let role = self.aws_role_arn.clone();
        match (&self.aws_access_key_id, &self.aws_secret_access_key, &self.aws_web_identity_token_file) {
            (Some(id), Some(secret), None) => {
                Some(Proof::AccessKey(AccessKey { id: id.clone(), secret: secret.clone() }, role))
            }
            (None, None, Some(file)) => Some(Proof::WebIdentity(file.clone(), role?)),
            _ => None,
        }
    }

    pub fn rungs(&self) -> Rungs {
        Rungs::new(self.short_rungs.iter().chain(&self.ladder).map(|wait| wait.0))
    }

    pub fn event_limits(&self) -> event::Limits {
        let mut limits = event::Limits::default();
        (limits.max_bytes, limits.max_depth) = (self.max_event_bytes, self.max_event_depth);
        limits
    }
}
