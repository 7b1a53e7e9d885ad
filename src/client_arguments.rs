//! The arguments that every command takes if it calls the API and prints the answer.

use crate::client::{Client, Connection};
use crate::output::Output;

#[derive(clap::Args)]
pub struct ClientArguments {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl ClientArguments {
    pub fn connect(&self) -> anyhow::Result<(Client, &Output)> {
        Ok((self.connection.client()?, &self.output))
    }
}

/// The same, for commands that can create something.
#[derive(clap::Args)]
pub struct CreatingArguments {
    /// Makes creating or rotating safe to repeat: with the same key, a command prints its first answer again
    #[arg(long, global = true, value_name = "KEY")]
    idempotency_key: Option<String>,
    #[command(flatten)]
    common: ClientArguments,
}

impl CreatingArguments {
    pub fn connect(&self) -> anyhow::Result<(Client, &Output)> {
        let (mut client, output) = self.common.connect()?;
        client.idempotency_key.clone_from(&self.idempotency_key);
        Ok((client, output))
    }
}
