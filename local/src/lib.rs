//! Private instances of the installed RabbitMQ, Redis and PostgreSQL, for `hookladder dev` and for tests.
//! They listen on free loopback ports, keep their data in a folder of their own, and read none of
//! a system instance's configuration. Internal to Hookladder.
#![doc(hidden)]

mod postgres;
mod process;
mod rabbitmq;
mod redis;

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

pub use postgres::{Postgres, PostgresOptions};
pub use process::Process;
pub use rabbitmq::{RabbitMq, RabbitMqOptions};
pub use redis::{Redis, RedisOptions};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} is not installed. Install it with:\n  {1}")]
    NotInstalled(&'static str, String),
    #[error("{name} did not start. The end of {}:\n{tail}", log.display())]
    DidNotStart { name: &'static str, log: PathBuf, tail: String },
    #[error("a server from an earlier run still uses {} and does not stop", .0.display())]
    StillRunning(PathBuf),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

fn not_installed(name: &'static str, apt: &str, brew: &str) -> Error {
    let command = match cfg!(target_os = "macos") {
        true => format!("brew install {brew}"),
        false => format!("sudo apt-get install {apt}"),
    };
    Error::NotInstalled(name, command)
}

/// A loopback port that nothing listens on. It lies below the range from which the system numbers
/// outgoing connections, so none of those takes it before its server starts, or between restarts.
pub fn free_port() -> std::io::Result<u16> {
    const FIRST: u32 = 10_000;
    const COUNT: u32 = 22_000;
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let start = std::process::id().wrapping_mul(2_654_435_761) % COUNT;
    let candidates =
        (0..COUNT).map(|_| (FIRST + (start + TAKEN.fetch_add(1, Ordering::Relaxed)) % COUNT) as u16);
    let mut free = candidates.filter(|port| is_free(*port));
    free.next().ok_or_else(|| std::io::Error::other("no loopback port is free"))
}

pub fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

/// The program that `variable` names, if it is set, or else the one that is installed.
fn chosen_or(variable: &str, names: &[&str], first: &[&str]) -> Option<PathBuf> {
    match std::env::var_os(variable) {
        Some(chosen) => Some(PathBuf::from(chosen)).filter(|program| program.is_file()),
        None => find_program(names, first),
    }
}

/// The first of `names` in `first`, the `PATH`, or where Homebrew keeps programs off the `PATH`.
fn find_program(names: &[&str], first: &[&str]) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let homebrew =
        ["/opt/homebrew", "/usr/local", "/home/linuxbrew/.linuxbrew"].into_iter().flat_map(|prefix| {
            ["sbin", "bin", "opt/erlang/bin"].map(|folder| PathBuf::from(prefix).join(folder))
        });
    let folders: Vec<PathBuf> =
        first.iter().map(PathBuf::from).chain(std::env::split_paths(&path)).chain(homebrew).collect();
    names
        .iter()
        .flat_map(|name| folders.iter().map(move |folder| folder.join(name)))
        .find(|program| program.is_file())
}
