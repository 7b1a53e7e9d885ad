//! What a [worker process](hookladder_runtime::worker) does with a template.
//!
//! MiniJinja's fuel bounds a template's steps and its memory. It does not bound one comparison of two deeply nested lists,
//! which can take hours.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hookladder_runtime::worker::{self, Budget, Work};
use hookladder_shared::{Event, text};
use minijinja::value::Serde;
use minijinja::{AutoEscape, Environment, Error, ErrorKind, UndefinedBehavior, Value};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::fault::Fault;

/// As its only argument, this makes `hookladder` a worker.
pub const ARGUMENT: &str = "run-templates";

/// A step costs 1, and so do about 64 bytes of memory. This is enough to print an event of 1 MiB.
const FUEL: u64 = 300_000;
const MAX_BODY_BYTES: usize = 1 << 20;

const BUDGET: Budget = Budget { time: Duration::from_millis(30), bytes: 128 << 20 };

/// Its priority is lower than the node's, so that one app's templates do not slow the others' deliveries.
const NICENESS: i32 = 10;

const VARIABLES: [&str; 5] = ["id", "type", "data", "attributes", "occurred_at"];

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_fuel(Some(FUEL));
    environment.set_auto_escape_callback(|_| AutoEscape::Json);
    // A namespace can contain itself, and would then never be freed.
    environment.remove_global("namespace");
    environment.remove_global("debug");
    environment
});

#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub source: String,
    /// Without one, the template is only checked.
    pub event: Option<Arc<Event>>,
}

fn explain(error: &Error) -> Fault {
    let what = match (error.kind(), error.detail()) {
        (ErrorKind::OutOfFuel, _) => "it takes too many steps or too much memory".into(),
        (kind, Some(detail)) => format!("{kind}: {}", text::readable(detail.as_bytes(), 200)),
        (kind, None) => kind.to_string(),
    };
    Fault::Refused { line: error.line(), what }
}

fn check_body(body: String) -> Result<String, Fault> {
    if body.len() > MAX_BODY_BYTES {
        return Err(Fault::OutputTooLong);
    }
    match serde_json::from_str::<IgnoredAny>(&body) {
        Ok(_) => Ok(body),
        Err(error) => Err(Fault::OutputNotJson(error.to_string())),
    }
}

fn variables(event: &Event) -> Result<Value, Fault> {
    let data: Value =
        serde_json::from_str(event.data()).map_err(|error| Fault::UnreadableData(error.to_string()))?;
    let values = [
        event.key().into(),
        event.event_type().into(),
        data,
        Serde(event.parts().1).into(),
        event.occurred_at().to_string().into(),
    ];
    Ok(Value::from_pairs(VARIABLES.into_iter().zip(values)))
}

fn render(source: &str, variables: Value) -> Result<String, Fault> {
    check_body(ENVIRONMENT.render_str(source, variables).map_err(|error| explain(&error))?)
}

/// Tries the template on an event with empty data, and reports only what other data would not mend.
fn check(source: &str) -> Result<String, Fault> {
    // The trial must get past `data.user.name`, although this event has no `user`.
    let mut lenient = ENVIRONMENT.clone();
    lenient.set_undefined_behavior(UndefinedBehavior::Chainable);
    let template = lenient.template_from_str(source).map_err(|error| explain(&error))?;
    let is_known =
        |name: &String| VARIABLES.contains(&name.as_str()) || ENVIRONMENT.globals().any(|(it, _)| it == name);
    if let Some(unknown) =
        template.undeclared_variables(false).into_iter().filter(|name| !is_known(name)).min()
    {
        return Err(Fault::UnknownVariable {
            name: text::clip(&unknown, 100).into(),
            known: VARIABLES.join(", "),
        });
    }
    let sample = Event::from_json("sample.event", "{}")
        .map_err(|error| Fault::UnreadableData(error.to_string()))?
        .with_id("evt_sample");
    match template.render(variables(&sample)?) {
        Ok(body) if body.trim().is_empty() => Ok(body),
        Ok(body) => check_body(body),
        Err(error) => match error.kind() {
            ErrorKind::UnknownFilter
            | ErrorKind::UnknownTest
            | ErrorKind::UnknownFunction
            | ErrorKind::OutOfFuel => Err(explain(&error)),
            _ => Ok(String::new()),
        },
    }
}

impl Job {
    /// Reads the event, whose size is not the template's fault, and returns the rest of the work.
    fn prepare(self) -> Work<Result<String, Fault>> {
        match self.event.as_deref().map(variables) {
            Some(variables) => Box::new(move || render(&self.source, variables?)),
            None => Box::new(move || check(&self.source)),
        }
    }

    /// The body, or what is wrong with the template.
    pub fn run(self) -> Result<String, Fault> {
        self.prepare()()
    }
}

pub fn serve() -> io::Result<()> {
    let _ = rustix::process::nice(NICENESS);
    worker::serve(|job: Job| (BUDGET, job.prepare()))
}
