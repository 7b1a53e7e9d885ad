//! The `hookladder` binary: arguments and wiring.

mod cli;
mod client;
mod client_arguments;
mod commands;
mod dev_state;
mod files;
mod flag_values;
mod flags;
mod follow;
mod output;
mod roles;
mod signals;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;
use hookladder_egress::template;
use hookladder_schemas as schemas;
use hookladder_settings::Problems;
use hookladder_shared::text;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let serve_as_worker: Option<fn() -> std::io::Result<()>> = match std::env::args_os().nth(1) {
        Some(argument) if argument == template::worker::ARGUMENT => Some(template::worker::serve),
        Some(argument) if argument == schemas::ARGUMENT => Some(schemas::serve),
        _ => None,
    };
    if let Some(serve) = serve_as_worker {
        return serve().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let command = cli::Cli::parse().command;
    let result = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(command.run());
        // The tasks that are left end with the process. Shutting the runtime down would cancel them first, which makes
        // the AMQP client's thread panic if it is just connecting.
        std::mem::forget(runtime);
        result
    });
    let Err(error) = result else { return ExitCode::SUCCESS };
    // Whoever read the output has seen enough.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {}", text::for_terminal(&format!("{error:#}")));
    ExitCode::from(match client::refusal(&error) {
        Some(401 | 403) => 4,
        Some(502..=504) => 3,
        _ if error.is::<client::NoToken>() => 4,
        _ if error.is::<client::Unreachable>() => 3,
        _ if error.is::<Problems>() => 2,
        _ => 1,
    })
}
