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
