//! Templates, which make a webhook's body from an event.
//!
//! A customer writes them, so they run in a process of their own; see [`worker`]. Presets are our own code, and run here.

mod presets;
pub mod worker;

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};

use hookladder_runtime::lock;
use hookladder_runtime::shares::{FairSemaphore, Permits};
use hookladder_shared::Event;
use presets::Preset;
use worker::{Answer, Job};

const MAX_SOURCE_BYTES: usize = 16 << 10;

/// How many templates a node runs at once, and as many presets again. One app gets one of them.
const WORKERS: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum TemplateError {
    /// What is wrong with the template, with the line if that is known.
    #[error("{0}")]
    Faulty(String),
    /// This is no fault of the template.
    #[error("cannot start the process that runs templates: {0}")]
    NoWorker(io::Error),
}

/// The preset that `source` names, if it names one.
fn preset(source: &str) -> Result<Option<Preset>, TemplateError> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(TemplateError::Faulty("it is longer than 16 KiB".into()));
    }
    let unknown =
        || TemplateError::Faulty("the presets are preset:slack, preset:discord and preset:teams".into());
    source.trim().strip_prefix("preset:").map(|name| Preset::named(name).ok_or_else(unknown)).transpose()
}

/// Like [`Turn::check`], in this process. It is for the operator's own templates, in the config file.
pub fn check_trusted(source: &str) -> Result<(), TemplateError> {
    if preset(source)?.is_none() {
        Job { source: source.into(), event: None }.run().map_err(TemplateError::Faulty)?;
    }
    Ok(())
}

pub struct Renderer {
    turns: FairSemaphore,
    /// A preset needs no worker, so it does not wait for other apps' slow templates.
    preset_turns: FairSemaphore,
    idle: Arc<Mutex<Vec<Worker>>>,
}

impl Default for Renderer {
    fn default() -> Self {
        Self {
            turns: FairSemaphore::new(WORKERS, 1),
            preset_turns: FairSemaphore::new(WORKERS, 1),
            idle: Arc::default(),
        }
    }
}

impl Renderer {
    /// Waits until the app may run a template of the same kind as `source`.
    pub async fn turn(&self, app_id: &str, source: &str) -> Turn {
        let turns = if let Ok(Some(_)) = preset(source) { &self.preset_turns } else { &self.turns };
        Turn { _permit: turns.acquire(app_id, 1).await, idle: self.idle.clone() }
    }
}

pub struct Turn {
    _permit: Permits,
    idle: Arc<Mutex<Vec<Worker>>>,
}

impl Turn {
    /// Finds the faults that a template would have with any event.
    pub async fn check(self, source: &str) -> Result<(), TemplateError> {
        match preset(source)? {
            Some(_) => Ok(()),
            None => self.run(Job { source: source.into(), event: None }, None).await.map(drop),
        }
    }

    pub async fn render(self, source: &str, event: Arc<Event>) -> Result<String, TemplateError> {
        self.run(Job { source: source.into(), event: Some(event) }, preset(source)?).await
    }

    /// The turn lasts until the work has ended, even if the caller has left.
    async fn run(self, job: Job, preset: Option<Preset>) -> Result<String, TemplateError> {
        let work = tokio::task::spawn_blocking(move || match preset.zip(job.event.as_ref()) {
            Some((preset, event)) => Ok(preset.render(event)),
            None => self.ask_a_worker(&job),
        });
        work.await.map_err(|error| TemplateError::NoWorker(io::Error::other(error)))?
    }

    fn ask_a_worker(&self, job: &Job) -> Result<String, TemplateError> {
        loop {
            let idle = lock(&self.idle).pop();
            let is_new = idle.is_none();
            let mut worker = idle.map_or_else(Worker::start, Ok).map_err(TemplateError::NoWorker)?;
            match worker.ask(job) {
                Ok(Answer::Ended(result)) => {
                    lock(&self.idle).push(worker);
                    return result.map_err(TemplateError::Faulty);
                }
                Ok(Answer::TooSlow) => return Err(TemplateError::Faulty("it takes too long".into())),
                Err(_) if is_new => {
                    return Err(TemplateError::Faulty("it crashed the process that ran it".into()));
                }
                // That one may have died while it was idle.
                Err(_) => {}
            }
        }
    }
}

struct Worker {
    process: Child,
    jobs: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Worker {
    fn start() -> io::Result<Self> {
        // Linux's link works even after an upgrade has replaced the file.
        let link = Some(PathBuf::from("/proc/self/exe")).filter(|link| link.exists());
        let mut command = Command::new(link.map_or_else(std::env::current_exe, Ok)?);
        // In a group of its own, Ctrl-C does not end it before the node has finished its deliveries.
        command.arg0("hookladder").arg(worker::ARGUMENT).env_clear().process_group(0);
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (jobs, answers) =
            process.stdin.take().zip(process.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let mut worker = Self { process, jobs, answers: BufReader::new(answers) };
        // Once it has answered this, a crash is the template's doing.
        match worker.ask(&Job { source: String::new(), event: None })? {
            Answer::Ended(_) => Ok(worker),
            Answer::TooSlow => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    fn ask(&mut self, job: &Job) -> io::Result<Answer> {
        let mut line = serde_json::to_vec(job)?;
        line.push(b'\n');
        self.jobs.write_all(&line)?;
        line.clear();
        self.answers.read_until(b'\n', &mut line)?;
        Ok(serde_json::from_slice(&line)?)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
