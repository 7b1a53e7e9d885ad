//! A running `hookladder` process.

use std::fs::File;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::services::{free_port, scratch};
use crate::{ADMIN_TOKEN, Api, eventually, until};

/// It dereferences to its API, called with the admin token. Dropping it kills it.
pub struct Node {
    child: Child,
    command: Command,
    log: PathBuf,
    api: Api,
    pub probes: Api,
}

impl Node {
    /// Starts `command` on free ports, without waiting for it.
    pub fn spawn(mut command: Command) -> Self {
        let [listen, metrics] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port().unwrap()));
        command.env("HOOKLADDER_LISTEN", &listen).env("HOOKLADDER_METRICS_LISTEN", &metrics);
        let log = scratch("node").join("log");
        let output = File::options().create(true).append(true).open(&log).unwrap();
        command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        let (api, probes) =
            (Api::new(&format!("http://{listen}"), ADMIN_TOKEN), Api::new(&format!("http://{metrics}"), ""));
        Self { child: command.spawn().unwrap(), command, log, api, probes }
    }

    pub async fn is_ready(&self) -> bool {
        let reply = self.probes.request("GET", "/readyz").send().await;
        reply.is_ok_and(|reply| reply.status() == 200)
    }

    pub async fn ready(&mut self) {
        until("the node to be ready", async || {
            assert!(self.child.try_wait().unwrap().is_none(), "the node ended:\n{}", self.log());
            self.is_ready().await
        })
        .await;
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    pub async fn printed(&self, text: &str) -> String {
        eventually(text, async || Some(self.log()).filter(|log| log.contains(text))).await
    }

    pub async fn metrics(&self) -> String {
        self.probes.get("/metrics").await.text
    }

    /// The sum of the series whose line begins with `hookladder_<name>`.
    pub async fn metric(&self, name: &str) -> f64 {
        let (text, prefix) = (self.metrics().await, format!("hookladder_{name}"));
        let values = text
            .lines()
            .filter(|line| line.starts_with(&prefix))
            .map(|line| line.rsplit(' ').next().unwrap());
        values.map(|value| value.parse::<f64>().unwrap()).reduce(|a, b| a + b).expect(name)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.child.wait().unwrap();
    }

    pub async fn ended(&mut self) -> ExitStatus {
        eventually("the node to end", async || self.child.try_wait().unwrap()).await
    }

    /// SIGTERM, and a clean exit.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.ended().await.success(), "{}", self.log());
    }

    /// Starts it again on the same ports, without waiting for it.
    pub fn respawn(&mut self) {
        self.kill();
        self.child = self.command.spawn().unwrap();
    }

    pub async fn restart(&mut self) {
        self.respawn();
        self.ready().await;
    }
}

impl Deref for Node {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- end of {} ---\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(20)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}
