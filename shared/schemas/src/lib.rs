//! Checks events against the catalogue's schemas, in bounded time and memory.
//!
//! A small schema can take gigabytes to compile, or to explain why it refuses a small event. So only
//! [worker processes](hookladder_runtime::worker) compile them. A worker keeps those that it has compiled.

#![doc(hidden)]

mod openapi;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use hookladder_model::Invalid;
use hookladder_model::event_type::{Catalogue, Entry, Schema};
use hookladder_runtime::lock;
use hookladder_runtime::retry::Retryable;
use hookladder_runtime::shares::FairSemaphore;
use hookladder_runtime::worker::{self, Budget, Overrun, Work, Workers};
use hookladder_shared::event::InvalidEvent;
use hookladder_shared::{Event, text};
use jsonschema::error::ValidationErrorKind;
use jsonschema::{PatternOptions, Validator};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

/// As its only argument, this makes `hookladder` a worker.
pub const ARGUMENT: &str = "check-schemas";

/// How many checks a node runs at once. One app gets half of them.
const WORKERS: usize = 4;

/// For compiling a new schema, and for checking one event.
const BUDGET: Budget = Budget { time: Duration::from_secs(1), bytes: 64 << 20 };

/// If finding the place at which an event breaks its schema takes more than this, the refusal names no place.
const BUDGET_TO_EXPLAIN: Budget = Budget { time: Duration::from_millis(100), bytes: 16 << 20 };

#[derive(Debug, thiserror::Error)]
pub enum SchemaError {
    #[error(transparent)]
    Event(#[from] InvalidEvent),
    #[error(transparent)]
    Schema(Invalid),
    #[error("cannot start the process that checks schemas: {0}")]
    NoWorker(#[from] io::Error),
}

impl Retryable for SchemaError {
    fn is_permanent(&self) -> bool {
        !matches!(self, Self::NoWorker(_))
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Task {
    Compile,
    Check,
    Explain,
}

#[derive(Serialize, Deserialize)]
struct Job {
    task: Task,
    digest: [u8; 16],
    /// It is sent only after a worker has answered that it lacks it.
    schema: Option<Box<RawValue>>,
    data: Box<RawValue>,
}

#[derive(Serialize, Deserialize)]
enum Verdict {
    Valid,
    /// With the place and the rule, if the task was to explain.
    Invalid(String),
    LacksSchema,
    Failed(Fault),
}

/// Why a schema cannot be used. Each message continues a sentence that begins with "the schema".
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
enum Fault {
    #[error("cannot be read: {0}")]
    Unreadable(String),
    #[error("is not a self-contained JSON Schema: {0}")]
    NotSelfContained(String),
    #[error("is not a valid JSON Schema {0}")]
    NoSchema(String),
    #[error("cannot read it: {0}")]
    UnreadableData(String),
    #[error("{}", describe(*.0))]
    Overrun(Overrun),
}

pub struct SchemaChecker {
    turns: FairSemaphore,
    workers: Arc<Workers>,
}

impl Default for SchemaChecker {
    fn default() -> Self {
        Self { turns: FairSemaphore::new(WORKERS, WORKERS / 2), workers: Arc::new(Workers::new(ARGUMENT)) }
    }
}

impl SchemaChecker {
    /// Checks that the entry's schema, if it has one, is valid and can be compiled within the budget.
    pub async fn check_entry(&self, entry: &Entry) -> Result<(), SchemaError> {
        let Some(schema) = entry.schema() else { return Ok(()) };
        match self.run("", Task::Compile, schema, RawValue::NULL).await? {
            Verdict::Failed(cause) => Err(SchemaError::Schema(Invalid::new("schema", cause.to_string()))),
            _ => Ok(()),
        }
    }

    pub async fn check_example(&self, entry: &Entry) -> Result<(), SchemaError> {
        let (Some(schema), Some(example)) = (entry.schema(), &entry.event_type.definition.example) else {
            return Ok(());
        };
        let problem = self.find_problem("", schema, example).await?;
        problem.map_or(Ok(()), |problem| Err(SchemaError::Schema(Invalid::new("example", problem))))
    }

    /// Checks that the catalogue accepts the event. The error does not repeat the event's values.
    pub async fn check(&self, app_id: &str, catalogue: &Catalogue, event: &Event) -> Result<(), SchemaError> {
        let (Some(schema), (data, _)) = (catalogue.schema_for(event)?, event.parts()) else { return Ok(()) };
        let problem = Box::pin(self.find_problem(app_id, schema, data)).await?;
        problem.map_or(Ok(()), |problem| Err(InvalidEvent::field("data", problem).into()))
    }

    async fn find_problem(
        &self,
        app_id: &str,
        schema: &Arc<Schema>,
        data: &RawValue,
    ) -> io::Result<Option<String>> {
        Ok(Some(match self.run(app_id, Task::Check, schema, data).await? {
            Verdict::Valid => return Ok(None),
            Verdict::Failed(cause) => format!("cannot be checked against its schema, which {cause}"),
            _ => match self.run(app_id, Task::Explain, schema, data).await? {
                Verdict::Invalid(place) => format!("breaks its type's schema {place}"),
                _ => {
                    "breaks its type's schema; finding out where takes more than the limit of time or memory"
                        .into()
                }
            },
        }))
    }

    /// The turn lasts until the work has ended, even if the caller has left.
    async fn run(
        &self,
        app_id: &str,
        task: Task,
        schema: &Arc<Schema>,
        data: &RawValue,
    ) -> io::Result<Verdict> {
        let turn = self.turns.acquire(app_id, 1).await;
        let (workers, schema) = (self.workers.clone(), schema.clone());
        let mut job = Job { task, digest: schema.digest, schema: None, data: data.to_owned() };
        let work = move || {
            let _turn = turn;
            let mut result = workers.run(&job)?;
            if matches!(result, Ok(Verdict::LacksSchema)) {
                job.schema = Some(schema.json.clone());
                result = workers.run(&job)?;
            }
            Ok(result.unwrap_or_else(|overrun| Verdict::Failed(Fault::Overrun(overrun))))
        };
        tokio::task::spawn_blocking(work).await?
    }
}

fn describe(overrun: Overrun) -> String {
    match overrun {
        Overrun::TooSlow => format!("takes longer than the limit of {} s", BUDGET.time.as_secs()),
        Overrun::TooLarge => format!(
            "takes more than the limit of {} MiB of memory. In a `pattern`, use `+` and `maxLength` in place of a count like {{0,100}}",
            BUDGET.bytes >> 20
        ),
        Overrun::Crashed => "is past the limit of how deeply a schema may refer to itself".into(),
    }
}

fn compile(schema: &RawValue) -> Result<Validator, Fault> {
    // Built without its resolvers, the library cannot follow a reference to a URL or a file. The budget takes the
    // place of its limit on a pattern's size, whose error would say that the pattern is no regex.
    let options = jsonschema::options()
        .with_pattern_options(PatternOptions::fancy_regex().size_limit(4 * BUDGET.bytes));
    let mut schema: Value =
        serde_json::from_str(schema.get()).map_err(|error| Fault::Unreadable(error.to_string()))?;
    openapi::translate(&mut schema);
    options.build(&schema).map_err(|error| match error.kind() {
        ValidationErrorKind::Referencing(_) => {
            Fault::NotSelfContained(text::clip(&error.to_string(), 300).into())
        }
        _ => Fault::NoSchema(text::clip(&format!("at \"{}\": {error}", error.instance_path()), 300).into()),
    })
}

fn first_fault(validator: &Validator, data: &Value) -> Option<String> {
    validator
        .validate(data)
        .err()
        .map(|error| format!("at \"{}\": {}", error.instance_path(), error.masked()))
}

/// Checks an entry and its example in this process. It is for the operator's own schemas, in the config file.
pub fn check_trusted(entry: &Entry) -> Result<(), Invalid> {
    let Some(schema) = entry.schema() else { return Ok(()) };
    let validator = compile(&schema.json).map_err(|cause| Invalid::new("schema", cause))?;
    let example = entry
        .event_type
        .definition
        .example
        .as_ref()
        .and_then(|example| serde_json::from_str(example.get()).ok());
    match example.and_then(|example| first_fault(&validator, &example)) {
        Some(place) => Err(Invalid::new("example", format!("breaks its type's schema {place}"))),
        None => Ok(()),
    }
}

fn judge(Job { task, digest, schema, .. }: Job, data: &Value) -> Result<Verdict, Fault> {
    static COMPILED: LazyLock<Mutex<HashMap<[u8; 16], Validator>>> = LazyLock::new(Mutex::default);
    let mut compiled = lock(&COMPILED);
    if let Some(schema) = schema {
        compiled.insert(digest, compile(&schema)?);
    }
    let Some(validator) = compiled.get(&digest) else { return Ok(Verdict::LacksSchema) };
    let fault = match task {
        Task::Compile => None,
        Task::Check => (!validator.is_valid(data)).then(String::new),
        Task::Explain => first_fault(validator, data),
    };
    Ok(fault.map_or(Verdict::Valid, |fault| Verdict::Invalid(text::clip(&fault, 300).into())))
}

/// The worker's side.
pub fn serve() -> io::Result<()> {
    worker::serve(|job: Job| {
        let budget = match job.task {
            Task::Explain => BUDGET_TO_EXPLAIN,
            // What was compiled within the budget once must not fail now, however narrowly it passed.
            Task::Check if job.schema.is_some() => Budget { time: 3 * BUDGET.time, bytes: 2 * BUDGET.bytes },
            Task::Check | Task::Compile => BUDGET,
        };
        // The event's size is not the schema's fault, so it is read outside the budget.
        let data =
            serde_json::from_str(job.data.get()).map_err(|error| Fault::UnreadableData(error.to_string()));
        let work: Work<Verdict> =
            Box::new(move || data.and_then(|data| judge(job, &data)).unwrap_or_else(Verdict::Failed));
        (budget, work)
    })
}
