//! A server process that does not outlive its parent.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::Error;

const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

fn wait_until(timeout: Duration, mut done: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + timeout;
    while !done() {
        if Instant::now() > deadline {
            return false;
        }
        sleep(Duration::from_millis(20));
    }
    true
}

pub struct Process {
    name: &'static str,
    supervisor: Child,
    log: PathBuf,
}

impl Process {
    /// A command for [`Process::start`]. It has a process group of its own, so that Ctrl-C reaches
    /// only the parent, which can then drain before its services go.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", include_str!("supervise.sh"), "supervise"]).arg(program).process_group(0);
        command
    }

    /// Starts `command` with its output in `<folder>/<name>.log`.
    pub fn start(name: &'static str, folder: &Path, command: &mut Command) -> Result<Self, Error> {
        fs::create_dir_all(folder)?;
        let (log, group_file) = (folder.join(format!("{name}.log")), folder.join(format!("{name}.group")));
        let output = File::options().create(true).append(true).open(&log)?;
        // The server inherits this lock with its output, and so holds it for exactly as long as it
        // lives. That also proves that the recorded process group is still ours.
        if output.try_lock().is_err() {
            let group =
                fs::read_to_string(&group_file).ok().and_then(|text| Pid::from_raw(text.parse().ok()?));
            let stopped = [Signal::TERM, Signal::KILL].into_iter().any(|signal| {
                let _ = group.map(|group| kill_process_group(group, signal));
                wait_until(STOP_TIMEOUT, || output.try_lock().is_ok())
            });
            if !stopped {
                return Err(Error::StillRunning(folder.to_owned()));
            }
        }
        output.set_len(0)?;
        let spawned = command
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stdout(output.try_clone()?)
            .stderr(output)
            .spawn();
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let process = Self { name, supervisor: spawned?, log };
        fs::write(group_file, process.supervisor.id().to_string())?;
        Ok(process)
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.supervisor.try_wait(), Ok(None))
    }

    pub fn wait_for_port(&mut self, port: u16) -> Result<(), Error> {
        let mut listening = false;
        wait_until(START_TIMEOUT, || {
            listening = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok();
            listening || self.has_ended()
        });
        if listening {
            return Ok(());
        }
        let text = String::from_utf8_lossy(&fs::read(&self.log)?).into_owned();
        let lines: Vec<&str> = text.lines().collect();
        let tail = lines[lines.len().saturating_sub(20)..].join("\n");
        Err(Error::DidNotStart { name: self.name, log: self.log.clone(), tail })
    }

    /// Signals the server and everything that it started.
    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            let _ = kill_process_group(Pid::from_child(&self.supervisor), signal);
        }
    }

    pub fn group_id(&self) -> u32 {
        self.supervisor.id()
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.supervisor.wait();
    }

    pub fn stop(&mut self) {
        drop(self.supervisor.stdin.take());
        if !wait_until(STOP_TIMEOUT, || self.has_ended()) {
            self.kill();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
    }
}
