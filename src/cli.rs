//! The commands.

use clap::{Parser, Subcommand};

use crate::commands::{dev, doctor, listen, serve, tail, transfer};

/// Delivers webhooks, on RabbitMQ and Redis.
#[derive(Parser)]
#[command(name = "hookladder", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run everything on this machine, with a private RabbitMQ and Redis
    Dev(dev::Arguments),
    /// Run the API, the dispatcher and the retrier, or some of them
    Serve(serve::Arguments),
    /// Receive webhooks on this machine, and show whether each one verifies
    Listen(listen::Arguments),
    /// Follow an app's events as they are published
    Tail(tail::Arguments),
    /// Write all apps, webhooks, tokens and event types to a file, with secrets still encrypted
    Export(transfer::Export),
    /// Restore what `export` wrote
    Import(transfer::Import),
    /// Encrypt all secrets under the newest key, so that older keys can be retired
    Reseal(transfer::Reseal),
    /// Check an installation for what would lose data
    Doctor(doctor::Arguments),
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Dev(arguments) => dev::run(arguments).await,
            Self::Doctor(arguments) => doctor::run(arguments).await,
            Self::Listen(arguments) => listen::run(arguments).await,
            Self::Tail(arguments) => tail::run(arguments).await,
            Self::Export(arguments) => transfer::export(arguments).await,
            Self::Import(arguments) => transfer::import(arguments).await,
            Self::Reseal(arguments) => transfer::reseal(arguments).await,
            Self::Serve(arguments) => serve::run(arguments).await,
        }
    }
}
