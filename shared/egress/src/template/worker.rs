//! What a [worker process](hookladder_runtime::worker) does with a template.
//!
//! MiniJinja's fuel bounds a template's steps and its memory. It does not bound one comparison of two deeply nested lists,
//! which can take hours.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hookladder_runtime::worker::{self, Budget, Work};
use hookladder_shared::Event;
use minijinja::value::Serde;
use minijinja::{AutoEscape, Environment, Value};
use serde::{Deserialize, Serialize};

use super::check::check;
use super::fault::Fault;
use super::numbers::LongNumbers;
use super::output;

/// As its only argument, this makes `hookladder` a worker.
pub const ARGUMENT: &str = "run-templates";

/// A step costs 1, and so do about 64 bytes of memory. This is enough to print an event of 1 MiB.
const FUEL: u64 = 300_000;

const BUDGET: Budget = Budget { time: Duration::from_millis(30), bytes: 128 << 20 };

/// Its priority is lower than the node's, so that one app's templates do not slow the others' deliveries.
const NICENESS: i32 = 10;

pub(super) const VARIABLES: [&str; 5] = ["id", "type", "data", "attributes", "occurred_at"];

pub(super) static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_fuel(Some(FUEL));
    environment.set_auto_escape_callback(|_| AutoEscape::Json);
    environment.set_debug(false);
    environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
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

pub(super) fn variables(event: &Event) -> (Value, LongNumbers) {
    let (data, numbers) = LongNumbers::read(event.data());
    let values = [
        event.key().into(),
        event.event_type().into(),
        data,
        Serde(event.parts().1).into(),
        event.occurred_at().to_string().into(),
    ];
    (Value::from_pairs(VARIABLES.into_iter().zip(values)), numbers)
}

fn render(source: &str, (variables, numbers): (Value, LongNumbers)) -> Result<String, Fault> {
    let rendered =
        ENVIRONMENT.template_from_str(source).and_then(|template| template.render_with_spans(variables));
    let (printed, spans) = rendered.map_err(|error| Fault::of(&error, source))?;
    output::assemble(&printed, &spans, &numbers)
}

impl Job {
    /// Reads the event, whose size is not the template's fault, and returns the rest of the work.
    fn prepare(self) -> Work<Result<String, Fault>> {
        match self.event.as_deref().map(variables) {
            Some(variables) => Box::new(move || render(&self.source, variables)),
            None => Box::new(move || check(&self.source).map(|()| String::new())),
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
