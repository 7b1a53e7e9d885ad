//! Templates, which make a webhook's body from an event.
//!
//! A customer writes them, so they run in a process of their own; see [`worker`]. Presets are our own code, and run here.

mod check;
mod fault;
mod numbers;
mod output;
mod presets;
pub mod worker;

use std::io;
use std::sync::Arc;

pub use fault::Fault;
use hookladder_runtime::shares::{FairSemaphore, Permits};
use hookladder_runtime::worker::{Overrun, Workers};
use hookladder_shared::Event;
use worker::Job;

use crate::chat::ChatService;

const MAX_SOURCE_BYTES: usize = 16 << 10;

/// How many templates a node runs at once, and as many presets again. One app gets one of them.
const WORKERS: usize = 4;

#[derive(Debug, thiserror::Error)]
pub enum TemplateError {
    #[error(transparent)]
    Faulty(#[from] Fault),
    /// This is no fault of the template.
    #[error("cannot start the process that runs templates: {0}")]
    NoWorker(io::Error),
}

/// The preset that `source` names, if it names one.
fn preset(source: &str) -> Result<Option<ChatService>, TemplateError> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(Fault::SourceTooLong.into());
    }
    let unknown = || Fault::UnknownPreset.into();
    source.trim().strip_prefix("preset:").map(|name| ChatService::named(name).ok_or_else(unknown)).transpose()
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
    workers: Arc<Workers>,
}

impl Default for Renderer {
    fn default() -> Self {
        Self {
            turns: FairSemaphore::new(WORKERS, 1),
            preset_turns: FairSemaphore::new(WORKERS, 1),
            workers: Arc::new(Workers::new(worker::ARGUMENT)),
        }
    }
}

impl Renderer {
    /// Waits until the app may run a template of the same kind as `source`.
    pub async fn turn(&self, app_id: &str, source: &str) -> Turn {
        let turns = if let Ok(Some(_)) = preset(source) { &self.preset_turns } else { &self.turns };
        Turn { _permit: turns.acquire(app_id, 1).await, workers: self.workers.clone() }
    }
}

pub struct Turn {
    _permit: Permits,
    workers: Arc<Workers>,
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
    async fn run(self, job: Job, preset: Option<ChatService>) -> Result<String, TemplateError> {
        let work = tokio::task::spawn_blocking(move || match preset.zip(job.event.as_ref()) {
            Some((preset, event)) => Ok(preset.render(event)),
            None => self.ask_a_worker(&job),
        });
        work.await.map_err(|error| TemplateError::NoWorker(io::Error::other(error)))?
    }

    fn ask_a_worker(&self, job: &Job) -> Result<String, TemplateError> {
        let result = self.workers.run(job).map_err(TemplateError::NoWorker)?.unwrap_or_else(|overrun| {
            Err(match overrun {
                Overrun::TooSlow => Fault::TooSlow,
                Overrun::TooLarge => Fault::TooLarge,
                Overrun::Crashed => Fault::Crashed,
            })
        });
        result.map_err(TemplateError::Faulty)
    }
}
