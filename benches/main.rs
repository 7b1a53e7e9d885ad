//! `cargo bench -- NAME…` runs the scenarios whose names begin with one of those given, or all.

/// Runs those of the async functions that are wanted.
macro_rules! scenarios {
    ($group:literal: $($scenario:ident),*) => {$(
        if crate::wanted(concat!($group, "/", stringify!($scenario))) {
            $scenario().await;
        }
    )*};
}

mod abuse;
mod backlogs;
mod faults;
mod history;
mod isolation;
mod journal;
mod lanes;
mod order;
mod outbox;
mod receivers;
mod size;
mod speed;
mod streams;
mod support;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

pub fn wanted(name: &str) -> bool {
    let filters: Vec<String> =
        std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    filters.is_empty() || filters.iter().any(|filter| name.starts_with(filter))
}

#[tokio::main]
async fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.first().is_some_and(|first| first == support::relay::ARGUMENT) {
        return support::relay::run(&arguments[1..]).await;
    }
    // `cargo test --all-targets` runs this too, without the flag.
    if !arguments.contains(&"--bench".into()) {
        return;
    }
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    speed::run().await;
    size::run().await;
    streams::run().await;
    isolation::run().await;
    backlogs::run().await;
    lanes::run().await;
    order::run().await;
    history::run().await;
    outbox::run().await;
    journal::run().await;
    receivers::run().await;
    abuse::run().await;
    faults::run().await;
}
