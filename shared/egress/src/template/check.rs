//! Finds what is wrong with a template whatever the event, so that it is refused when it is saved.

use hookladder_shared::{Event, text};
use minijinja::machinery::{Instruction, get_compiled_template};
use minijinja::{ErrorKind, Template, UndefinedBehavior};

use super::fault::Fault;
use super::output;
use super::worker::{ENVIRONMENT, VARIABLES, variables};

pub fn check(source: &str) -> Result<(), Fault> {
    // The trial must get past `data.user.name`, although its event has no `user`.
    let mut lenient = ENVIRONMENT.clone();
    lenient.set_undefined_behavior(UndefinedBehavior::Chainable);
    let template = lenient.template_from_str(source).map_err(|error| Fault::of(&error, source))?;
    check_variables(&template)?;
    check_calls(&template)?;
    let sample =
        Event::from_json("sample.event", "{}").map_err(|error| Fault::UnreadableData(error.to_string()))?;
    let (variables, numbers) = variables(&sample.with_id("evt_sample"));
    match template.render_with_spans(variables) {
        Ok((printed, _)) if printed.trim().is_empty() => Ok(()),
        Ok((printed, spans)) => match output::assemble(&printed, &spans, &numbers) {
            Err(fault) if source.contains("{%") => Err(Fault::WithEmptyData(Box::new(fault))),
            assembled => assembled.map(drop),
        },
        Err(error) if [ErrorKind::UnknownFunction, ErrorKind::OutOfFuel].contains(&error.kind()) => {
            Err(Fault::of(&error, source))
        }
        // Other data may mend it.
        Err(_) => Ok(()),
    }
}

/// Each with its line in the source.
fn instructions<'a, 'source>(
    template: &'a Template<'source, 'source>,
) -> impl Iterator<Item = (Option<usize>, &'a Instruction<'source>)> {
    let all = &get_compiled_template(template).instructions;
    (0..).map_while(|index| Some((all.get_line(index), all.get(index)?)))
}

fn check_variables<'a>(template: &Template<'a, 'a>) -> Result<(), Fault> {
    // MiniJinja takes a variable for undeclared if it is set within the branches of an `if`.
    let is_set = |name: &str| {
        instructions(template).any(|(_, it)| matches!(it, Instruction::StoreLocal(set) if *set == name))
    };
    let is_known = |name: &String| {
        VARIABLES.contains(&name.as_str()) || ENVIRONMENT.globals().any(|(it, _)| it == name) || is_set(name)
    };
    match template.undeclared_variables(false).into_iter().filter(|name| !is_known(name)).min() {
        Some(name) => {
            Err(Fault::UnknownVariable { name: text::clip(&name, 100).into(), known: VARIABLES.join(", ") })
        }
        None => Ok(()),
    }
}

/// Whether running `source` fails with an error of this kind.
fn fails_with(kind: ErrorKind, source: String) -> bool {
    ENVIRONMENT.render_str(&source, ()).is_err_and(|error| error.kind() == kind)
}

fn is_method(name: &str) -> bool {
    let exists_for = |value| {
        !fails_with(
            ErrorKind::UnknownMethod,
            format!("{{% for _ in [1] %}}{{{{ ({value}).{name}() }}}}{{% endfor %}}"),
        )
    };
    ["''", "[]", "{}", "loop"].into_iter().any(exists_for)
}

/// Looks at every filter, test and method, also in the branches that a trial would not take.
fn check_calls<'a>(template: &Template<'a, 'a>) -> Result<(), Fault> {
    for (line, instruction) in instructions(template) {
        let unknown = |kind, name| {
            Err(Fault::Refused { line, what: format!("unknown {kind} `{}`", text::clip(name, 100)) })
        };
        match *instruction {
            Instruction::ApplyFilter(name, ..)
                if fails_with(ErrorKind::UnknownFilter, format!("{{{{ 1 | {name} }}}}")) =>
            {
                return unknown("filter", name);
            }
            Instruction::PerformTest(name, ..)
                if fails_with(ErrorKind::UnknownTest, format!("{{{{ 1 is {name} }}}}")) =>
            {
                return unknown("test", name);
            }
            Instruction::CallMethod(name, _) if !is_method(name) => {
                return Err(Fault::UnknownMethod {
                    line: line.unwrap_or(1),
                    name: text::clip(name, 100).into(),
                });
            }
            _ => {}
        }
    }
    Ok(())
}
