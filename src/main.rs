//! The `hookladder` binary: arguments and wiring.

mod cli;
mod client;
mod commands;
mod flags;
mod roles;
mod signals;

use std::process::ExitCode;

use clap::Parser;
use hookladder_shared::settings::Problems;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let command = cli::Cli::parse().command;
    let result = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(command.run());
        runtime.shutdown_background();
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(if error.is::<Problems>() { 2 } else { 1 })
}
