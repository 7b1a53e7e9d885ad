//! `hookladder dev`

mod demo;

use std::path::{Path, PathBuf};

use anyhow::Context;
use hookladder_api::server;
use hookladder_local::{Postgres, PostgresOptions, RabbitMq, RabbitMqOptions, Redis, RedisOptions};
use hookladder_settings::Settings;

use crate::client::Client;
use crate::dev_state::{self, State};
use crate::flags::SettingFlags;
use crate::roles;
use crate::roles::Listeners;
use crate::signals::Signals;

#[derive(clap::Args)]
#[command(
    after_help = "Given --amqp-url, --redis-url or --database-url, it uses that service instead of starting one.
It starts PostgreSQL only if that is installed.

Examples:
  hookladder dev
  hookladder dev --data-dir ./scratch --ladder 1s,2s,5s"
)]
pub struct Arguments {
    /// Where to keep the services' data [default: ~/.local/state/hookladder/dev]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    settings: SettingFlags,
}

/// The private services, which stop when this is dropped.
struct Services {
    rabbitmq: Option<RabbitMq>,
    redis: Option<Redis>,
    postgres: Option<Postgres>,
}

impl Services {
    fn start(
        folder: &Path,
        state: &State,
        rabbitmq: bool,
        redis: bool,
        postgres: bool,
    ) -> Result<Self, hookladder_local::Error> {
        let password = state.service_password.clone();
        let redis_options =
            RedisOptions { password: password.clone(), port: state.redis_port, ..Default::default() };
        let postgres_options = PostgresOptions { password: password.clone(), port: state.postgres_port };
        let plugins = vec!["rabbitmq_consistent_hash_exchange".into()];
        let rabbitmq_options =
            RabbitMqOptions { password, port: state.amqp_port, plugins, ..Default::default() };
        Ok(Self {
            postgres: postgres
                .then(|| Postgres::start(&folder.join("postgresql"), &postgres_options))
                .transpose()?,
            redis: redis.then(|| Redis::start(&folder.join("redis"), &redis_options)).transpose()?,
            rabbitmq: rabbitmq
                .then(|| RabbitMq::start(&folder.join("rabbitmq"), &rabbitmq_options))
                .transpose()?,
        })
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let folder = arguments.data_dir.map_or_else(|| dev_state::home().map(|home| home.join("dev")), Ok)?;
    let (mut state, _lock) = State::open(&folder)?;
    let mut sources = arguments.settings.into_sources();
    sources.fallbacks.insert("admin_token".into(), state.admin_token.clone());
    sources.fallbacks.insert("encryption_key".into(), state.encryption_key.clone());
    sources.always_allow_loopback = true;
    let mut settings = Settings::load(&sources, &[])?;

    let (own_rabbitmq, own_redis) = (settings.amqp_url.is_none(), settings.redis_url.is_none());
    let missing = [own_rabbitmq.then(RabbitMq::program), own_redis.then(Redis::program)];
    let missing: Vec<String> =
        missing.into_iter().filter_map(|found| Some(found?.err()?.to_string())).collect();
    anyhow::ensure!(missing.is_empty(), missing.join("\n"));
    let listeners = Listeners::bind(&settings, &roles::ALL)?;
    let url = server::url_of(listeners.api.as_ref().context("the API has no listener")?.local_addr()?);
    let metrics_url = server::url_of(listeners.metrics.local_addr()?);

    let own_postgres = settings.database_url.is_none() && Postgres::program().is_ok();
    if own_rabbitmq || own_redis || own_postgres {
        println!("Starting private services in {}", folder.display());
    }
    // A signal until here ends the process, and the services with it.
    let services = tokio::task::block_in_place(|| {
        Services::start(&folder, &state, own_rabbitmq, own_redis, own_postgres)
    })?;
    let mut signals = Signals::catch()?;
    if let Some(rabbitmq) = &services.rabbitmq {
        (settings.amqp_url, state.amqp_port) = (rabbitmq.url.parse().ok(), Some(rabbitmq.port));
    }
    if let Some(redis) = &services.redis {
        (settings.redis_url, state.redis_port) = (redis.url.parse().ok(), Some(redis.port));
    }
    if let Some(postgres) = &services.postgres {
        (settings.database_url, state.postgres_port) = (postgres.url.parse().ok(), Some(postgres.port));
    }
    let token = settings.admin_token.as_ref().map(|token| token.reveal()).unwrap_or_default();

    hookladder_telemetry::init("warn")?;
    let running = roles::start(settings, &roles::ALL, listeners)?;
    let (node, client) = (running.node.clone(), Client::new(&url, &token)?);
    let welcome = async {
        node.health.ready().await;
        let demo = demo::run(&client, &mut state).await;
        if let Err(error) = &demo {
            eprintln!("warning: the demo did not work: {error:#}");
        }
        state.save(&folder)?;
        let _announcement = dev_state::announce(&url, &token);
        println!("\nHookladder is running. Ctrl-C stops it.\n");
        println!("  Dashboard    {url}/ui/#token={token}");
        println!("  API          {url}/v1");
        println!("  Metrics      {metrics_url}/metrics");
        services.rabbitmq.iter().for_each(|rabbitmq| println!("  RabbitMQ     {}", rabbitmq.url));
        services.redis.iter().for_each(|redis| println!("  Redis        {}", redis.url));
        match &services.postgres {
            Some(postgres) => println!("  PostgreSQL   {}", postgres.url),
            None if node.history.long().is_none() => {
                println!("  PostgreSQL   not installed, so history is short")
            }
            None => {}
        }
        println!("  Admin token  {token}\n");
        println!("For the manual's examples:\n");
        println!("  export HOOKLADDER_URL={url} HOOKLADDER_TOKEN={}\n", super::exchange::quoted(&token));
        println!("Publish an event from another terminal:\n");
        println!(
            "  curl {url}/v1/apps/demo/events -H 'Authorization: Bearer {token}' -d '{}'\n",
            demo::NEXT_EVENT
        );
        std::future::pending().await
    };
    let result = tokio::select! {
        result = running.until_signal(&mut signals) => result,
        result = welcome => result,
    };
    hookladder_telemetry::silence();
    tokio::task::block_in_place(|| drop(services));
    result
}
