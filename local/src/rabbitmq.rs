//! A private RabbitMQ node, with an Erlang port mapper of its own.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use crate::{Error, Process, chosen_or, find_program, free_port, not_installed};

/// Loopback only, and no spinning while idle, which would take the processor from everything else.
const ERLANG_FLAGS: &str =
    "-kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdcpu none +sbwtdio none";

/// What the manual recommends: a rung repeats a failed handover after 5 s, not after three minutes.
const HANDOVER: &str = "-rabbit dead_letter_worker_publisher_confirm_timeout 5000";

#[derive(Clone, Default)]
pub struct RabbitMqOptions {
    /// Letters and digits. It is set when the data folder is first used.
    pub password: String,
    /// Used if it is free.
    pub port: Option<u16>,
    /// More lines for `rabbitmq.conf`.
    pub config: String,
    pub plugins: Vec<String>,
    /// For a cluster: this node's name, and the port mapper of the first node.
    pub name: Option<String>,
    pub epmd_port: Option<u16>,
}

pub struct RabbitMq {
    pub process: Process,
    pub port: u16,
    pub epmd_port: u16,
    pub url: String,
    environment: Vec<(&'static str, OsString)>,
    pub folder: PathBuf,
    /// Last, so that it is dropped after the node.
    _epmd: Option<Process>,
}

fn missing() -> Error {
    not_installed("rabbitmq-server", "rabbitmq-server", "rabbitmq")
}

impl RabbitMq {
    pub fn program() -> Result<PathBuf, Error> {
        // On Debian, the one on the `PATH` is a wrapper that becomes the system's `rabbitmq` user.
        chosen_or("HOOKLADDER_DEV_RABBITMQ_SERVER", &["rabbitmq-server"], &["/usr/lib/rabbitmq/bin"])
            .ok_or_else(missing)
    }

    pub fn start(folder: &Path, options: &RabbitMqOptions) -> Result<Self, Error> {
        let RabbitMqOptions { password, config, .. } = options;
        let program = Self::program()?;
        fs::create_dir_all(folder)?;
        let folder = fs::canonicalize(folder)?;
        let epmd_port = options.epmd_port.map_or_else(free_port, Ok)?;
        let epmd = options.epmd_port.is_none().then(|| start_epmd(&folder, epmd_port)).transpose()?;
        let port = options.port.filter(|port| crate::is_free(*port)).map_or_else(free_port, Ok)?;

        let write =
            |name: &str, content: String| fs::write(folder.join(name), content).map(|()| folder.join(name));
        let settings = format!("default_user = hookladder\ndefault_pass = {password}\n{config}\n");
        let environment = vec![
            ("HOME", folder.clone().into()),
            ("ERL_EPMD_PORT", epmd_port.to_string().into()),
            ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
            (
                "RABBITMQ_NODENAME",
                format!("{}@localhost", options.name.as_deref().unwrap_or("hookladder")).into(),
            ),
            ("RABBITMQ_NODE_IP_ADDRESS", "127.0.0.1".into()),
            ("RABBITMQ_NODE_PORT", port.to_string().into()),
            ("RABBITMQ_DIST_PORT", free_port()?.to_string().into()),
            ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", format!("{ERLANG_FLAGS} {HANDOVER}").into()),
            ("RABBITMQ_CTL_ERL_ARGS", ERLANG_FLAGS.into()),
            ("RABBITMQ_MNESIA_BASE", folder.join("data").into()),
            ("RABBITMQ_LOG_BASE", folder.join("log").into()),
            ("RABBITMQ_PID_FILE", folder.join("rabbitmq.pid").into()),
            ("RABBITMQ_CONFIG_FILE", write("rabbitmq.conf", settings)?.into()),
            ("RABBITMQ_ADVANCED_CONFIG_FILE", folder.join("advanced.config").into()),
            ("RABBITMQ_CONF_ENV_FILE", write("rabbitmq-env.conf", String::new())?.into()),
            (
                "RABBITMQ_ENABLED_PLUGINS_FILE",
                write("enabled_plugins", format!("[{}].\n", options.plugins.join(",")))?.into(),
            ),
        ];
        let process = launch(&program, &folder, &environment, port)?;
        let url = format!("amqp://hookladder:{password}@127.0.0.1:{port}");
        Ok(Self { process, port, epmd_port, url, environment, folder, _epmd: epmd })
    }

    /// Starts it again, on the same port and data, after it was stopped or killed.
    pub fn restart(&mut self) -> Result<(), Error> {
        self.process = launch(&Self::program()?, &self.folder, &self.environment, self.port)?;
        Ok(())
    }

    /// Runs `rabbitmqctl` against this node.
    pub fn control(&self, arguments: &[&str]) -> Result<Output, Error> {
        let mut command = Command::new(Self::program()?.with_file_name("rabbitmqctl"));
        Ok(isolate(&mut command, &self.environment).args(arguments).output()?)
    }
}

/// Nothing that points at a system instance gets through.
fn isolate<'a>(command: &'a mut Command, environment: &[(&'static str, OsString)]) -> &'a mut Command {
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("RABBITMQ_") || text.starts_with("HOOKLADDER_") || text == "NOTIFY_SOCKET" {
            command.env_remove(name);
        }
    }
    command.envs(environment.iter().cloned())
}

fn launch(
    program: &Path,
    folder: &Path,
    environment: &[(&'static str, OsString)],
    port: u16,
) -> Result<Process, Error> {
    let mut process =
        Process::start("rabbitmq", folder, isolate(&mut Process::command(program), environment))?;
    process.wait_for_port(port)?;
    Ok(process)
}

/// Left to itself, Erlang would share the system's port mapper, or leave one behind.
fn start_epmd(folder: &Path, port: u16) -> Result<Process, Error> {
    let mut command = Process::command(find_program(&["epmd"], &[]).ok_or_else(missing)?);
    command.args(["-address", "127.0.0.1", "-port", &port.to_string()]);
    let mut process = Process::start("epmd", folder, &mut command)?;
    process.wait_for_port(port)?;
    Ok(process)
}
