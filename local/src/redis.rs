//! A private Redis, or Valkey.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Error, Process, chosen_or, free_port, not_installed};

#[derive(Clone, Default)]
pub struct RedisOptions {
    /// Letters and digits. Other users of the machine can reach a loopback port.
    pub password: String,
    /// Used if it is free.
    pub port: Option<u16>,
    /// More lines for the config file.
    pub config: String,
    pub sentinel: bool,
}

pub struct Redis {
    pub process: Process,
    pub port: u16,
    pub url: String,
    pub folder: PathBuf,
    command: Command,
}

impl Redis {
    pub fn program() -> Result<PathBuf, Error> {
        let found = chosen_or("HOOKLADDER_DEV_REDIS_SERVER", &["redis-server", "valkey-server"], &[]);
        found.ok_or_else(|| not_installed("redis-server", "redis-server", "redis"))
    }

    pub fn start(folder: &Path, options: &RedisOptions) -> Result<Self, Error> {
        let RedisOptions { password, config, .. } = options;
        let port = options.port.filter(|port| crate::is_free(*port)).map_or_else(free_port, Ok)?;
        let durability = if options.sentinel { "" } else { "appendonly yes\nsave \"\"" };
        fs::create_dir_all(folder)?;
        let folder = fs::canonicalize(folder)?;
        let file = folder.join("redis.conf");
        fs::write(
            &file,
            format!("bind 127.0.0.1\nport {port}\nrequirepass \"{password}\"\n{durability}\n{config}\n"),
        )?;
        let mut command = Process::command(Self::program()?);
        command.arg(file).args(options.sentinel.then_some("--sentinel"));
        let mut process = Process::start("redis", &folder, &mut command)?;
        process.wait_for_port(port)?;
        Ok(Self {
            process,
            port,
            url: format!("redis://default:{password}@127.0.0.1:{port}"),
            command,
            folder,
        })
    }

    /// Starts it again, on the same port and data, after it was stopped or killed.
    pub fn restart(&mut self) -> Result<(), Error> {
        self.process = Process::start("redis", &self.folder, &mut self.command)?;
        self.process.wait_for_port(self.port)
    }
}
