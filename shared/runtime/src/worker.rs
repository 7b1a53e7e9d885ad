//! Runs work whose cost a user decides, such as a template or a schema, in a process of its own.
//!
//! Nothing can stop a thread, so a job that overruns its budget ends the whole worker. A worker is this same program with
//! one argument. It reads a job from each line of its input and writes an answer. It has no environment, and so none of
//! the node's secrets.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::lock;

const CHECK_INTERVAL: Duration = Duration::from_millis(2);

/// A worker that has grown to this size is not used again.
const MAX_IDLE_BYTES: usize = 96 << 20;

#[derive(Clone, Copy)]
pub struct Budget {
    /// This is processor time, so that a busy machine does not fail a good job.
    pub time: Duration,
    /// By how much the worker may grow.
    pub bytes: usize,
}

/// Why a job has no result. It is the job's own fault.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Overrun {
    TooSlow,
    TooLarge,
    Crashed,
}

#[derive(Serialize, Deserialize)]
struct Answer<T> {
    result: Result<T, Overrun>,
    is_last: bool,
}

/// The workers of one kind. It starts one whenever all are busy, so its user must limit the jobs that run at once.
pub struct Workers {
    argument: &'static str,
    idle: Mutex<Vec<Worker>>,
}

impl Workers {
    /// With `argument`, the program must call [`serve`].
    pub fn new(argument: &'static str) -> Self {
        Self { argument, idle: Mutex::default() }
    }

    /// This blocks. It fails if no worker can be started, which is no fault of the job.
    pub fn run<T: DeserializeOwned>(&self, job: &impl Serialize) -> io::Result<Result<T, Overrun>> {
        loop {
            let idle = lock(&self.idle).pop();
            let is_new = idle.is_none();
            let mut worker = idle.map_or_else(|| Worker::start(self.argument), Ok)?;
            match worker.ask(job) {
                Ok(Answer { result, is_last }) => {
                    if !is_last {
                        lock(&self.idle).push(worker);
                    }
                    return Ok(result);
                }
                Err(_) if is_new => return Ok(Err(Overrun::Crashed)),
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
    fn start(argument: &str) -> io::Result<Self> {
        // Linux's link works even after an upgrade has replaced the file.
        let link = Some(PathBuf::from("/proc/self/exe")).filter(|link| link.exists());
        let mut command = Command::new(link.map_or_else(std::env::current_exe, Ok)?);
        // In a group of its own, Ctrl-C does not end it before the node has finished its deliveries.
        command.arg0("hookladder").arg(argument).env_clear().process_group(0);
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let (jobs, answers) =
            process.stdin.take().zip(process.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let mut worker = Self { process, jobs, answers: BufReader::new(answers) };
        // Once it has written its first line, a crash is a job's doing.
        match worker.answers.skip_until(b'\n')? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(worker),
        }
    }

    fn ask<T: DeserializeOwned>(&mut self, job: &impl Serialize) -> io::Result<Answer<T>> {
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

pub type Work<T> = Box<dyn FnOnce() -> T + Send>;

fn processor_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

fn resident_bytes() -> usize {
    memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem)
}

/// The worker's side. `prepare` does what needs no budget, and returns the rest of a job's work. This returns when the
/// node closes the input, or after the worker's last answer.
pub fn serve<J: DeserializeOwned, T: Serialize + Send + 'static>(
    prepare: impl Fn(J) -> (Budget, Work<T>),
) -> io::Result<()> {
    let ((work_sender, work), (result_sender, results)) = (mpsc::channel::<Work<T>>(), mpsc::channel());
    std::thread::spawn(move || work.into_iter().try_for_each(|work| result_sender.send(work())));
    writeln!(io::stdout())?;
    for line in io::stdin().lines() {
        let (budget, work) = prepare(serde_json::from_str(&line?)?);
        // Most jobs end before the first check, so the size is not read any earlier.
        let (started, mut bytes_at_start) = (processor_time(), None);
        work_sender.send(work).map_err(|_| io::ErrorKind::BrokenPipe)?;
        let result = loop {
            match results.recv_timeout(CHECK_INTERVAL) {
                Ok(result) => break Ok(result),
                Err(RecvTimeoutError::Timeout) if processor_time() - started > budget.time => {
                    break Err(Overrun::TooSlow);
                }
                Err(RecvTimeoutError::Timeout) => {
                    if *bytes_at_start.get_or_insert_with(resident_bytes) + budget.bytes < resident_bytes() {
                        break Err(Overrun::TooLarge);
                    }
                }
                Err(panicked) => return Err(io::Error::other(panicked)),
            }
        };
        let is_last = result.is_err() || resident_bytes() > MAX_IDLE_BYTES;
        io::stdout().write_all((serde_json::to_string(&Answer { result, is_last })? + "\n").as_bytes())?;
        if is_last {
            break;
        }
    }
    Ok(())
}
