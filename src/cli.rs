//! The commands.

use std::io::Write;

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    apps, audit, config, dead_letters, deliveries, dev, doctor, event_types, events, keys, listen, publish,
    relay, serve, stats, tail, transfer, usage, webhooks,
};

/// Delivers webhooks, on RabbitMQ and Redis.
#[derive(Parser)]
#[command(
    name = "hookladder",
    version,
    after_help = "Start with `hookladder dev`. Beside it the other commands need no settings; elsewhere they \
read HOOKLADDER_URL and HOOKLADDER_TOKEN.

Exit codes: 1 it failed, 2 wrong arguments or settings, 3 the server is unavailable, 4 the token is not enough."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run everything on this machine, with a private RabbitMQ, Redis and PostgreSQL
    Dev(dev::Arguments),
    /// Run the API, the dispatcher and the retrier, or some of them
    Serve(serve::Arguments),
    /// Publish an event, or a file of them
    Publish(publish::Arguments),
    /// Publish the rows of an outbox table in your own PostgreSQL, once they are committed
    Relay(relay::Arguments),
    /// Receive webhooks on this machine, or relay an app's events to a local handler
    Listen(listen::Arguments),
    /// Follow an app's events as they are published
    Tail(tail::Arguments),
    /// Manage apps and their tokens
    Apps(apps::Arguments),
    /// Manage and test webhooks
    Webhooks(Box<webhooks::Arguments>),
    /// Find events, see what became of them, and erase their payloads
    Events(events::Arguments),
    /// List and export the event catalogue, and apply one from files
    EventTypes(event_types::Arguments),
    /// Look at deliveries and their attempts, and retry them
    Deliveries(deliveries::Arguments),
    /// Look at dead letters, and replay them
    DeadLetters(dead_letters::Arguments),
    /// Manage the keys that work for every app
    Keys(keys::Arguments),
    /// List who changed what
    Audit(audit::Arguments),
    /// Show the volume, success and latency of all apps together
    Stats(stats::Arguments),
    /// Count events and deliveries by app, type and day; needs a database
    Usage(usage::Arguments),
    /// Check the settings and the config file, without connecting to anything
    Config(config::Arguments),
    /// Write all apps, webhooks, tokens, keys and event types to a file, with secrets still encrypted
    Export(transfer::Export),
    /// Restore what `export` wrote, or copy from a Svix server
    Import(transfer::Import),
    /// Encrypt all secrets under the newest key, so that older keys can be retired
    Reseal(transfer::Reseal),
    /// Check an installation for what would lose data
    Doctor(doctor::Arguments),
    /// Print a script that completes commands in a shell
    #[command(after_help = "Example:\n  source <(hookladder completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Dev(arguments) => dev::run(arguments).await,
            Self::Serve(arguments) => serve::run(arguments).await,
            Self::Publish(arguments) => publish::run(arguments).await,
            Self::Relay(arguments) => relay::run(arguments).await,
            Self::Listen(arguments) => listen::run(arguments).await,
            Self::Tail(arguments) => tail::run(arguments).await,
            Self::Apps(arguments) => apps::run(arguments).await,
            Self::Webhooks(arguments) => webhooks::run(*arguments).await,
            Self::Deliveries(arguments) => deliveries::run(arguments).await,
            Self::DeadLetters(arguments) => dead_letters::run(arguments).await,
            Self::Events(arguments) => events::run(arguments).await,
            Self::EventTypes(arguments) => event_types::run(arguments).await,
            Self::Keys(arguments) => keys::run(arguments).await,
            Self::Audit(arguments) => audit::run(arguments).await,
            Self::Stats(arguments) => stats::run(arguments).await,
            Self::Usage(arguments) => usage::run(arguments).await,
            Self::Config(arguments) => config::run(arguments),
            Self::Export(arguments) => transfer::export(arguments).await,
            Self::Import(arguments) => transfer::import(arguments).await,
            Self::Reseal(arguments) => transfer::reseal(arguments).await,
            Self::Doctor(arguments) => doctor::run(arguments).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "hookladder", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_is_well_formed() {
        Cli::command().debug_assert();
    }
}
