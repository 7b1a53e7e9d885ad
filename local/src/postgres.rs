//! A private PostgreSQL, with a user that is no superuser.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Error, Process, chosen_or, free_port, not_installed};

#[derive(Clone, Default)]
pub struct PostgresOptions {
    /// Letters and digits. Other users of the machine can reach a loopback port.
    pub password: String,
    /// Used if it is free.
    pub port: Option<u16>,
}

pub struct Postgres {
    pub process: Process,
    pub port: u16,
    pub url: String,
    pub folder: PathBuf,
    command: Command,
}

impl Postgres {
    /// Debian and Homebrew keep each version in a folder of its own. The newest is taken.
    pub fn program() -> Result<PathBuf, Error> {
        let prefixes =
            ["/usr/lib/postgresql/", "/opt/homebrew/opt/postgresql@", "/usr/local/opt/postgresql@"];
        let folders = Vec::from_iter(
            (14..30).rev().flat_map(|version| prefixes.map(|prefix| format!("{prefix}{version}/bin"))),
        );
        let found = chosen_or(
            "HOOKLADDER_DEV_POSTGRES",
            &["postgres"],
            &Vec::from_iter(folders.iter().map(String::as_str)),
        );
        found.ok_or_else(|| not_installed("PostgreSQL", "postgresql", "postgresql@17"))
    }

    pub fn start(folder: &Path, PostgresOptions { password, port }: &PostgresOptions) -> Result<Self, Error> {
        let port = port.filter(|port| crate::is_free(*port)).map_or_else(free_port, Ok)?;
        fs::create_dir_all(folder)?;
        let (folder, mut command) = (fs::canonicalize(folder)?, Process::command("/bin/sh"));
        command.args(["-c", include_str!("postgres.sh"), "postgres"]).arg(Self::program()?);
        command.args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k", ""]);
        // On TERM, it would wait for its clients to leave.
        command.env("SERVICE_PASSWORD", password).env("STOP_SIGNAL", "INT").env("LC_ALL", "C");
        let mut process = Process::start("postgresql", &folder, &mut command)?;
        process.wait_for_port(port)?;
        let url = format!("postgres://hookladder:{password}@127.0.0.1:{port}/hookladder");
        Ok(Self { process, port, url, folder, command })
    }

    /// Starts it again, on the same port and data, after it was stopped or killed.
    pub fn restart(&mut self) -> Result<(), Error> {
        self.process = Process::start("postgresql", &self.folder, &mut self.command)?;
        self.process.wait_for_port(self.port)
    }
}
