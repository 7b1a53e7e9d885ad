//! How client commands print: tables on a terminal, tab-separated rows in a pipe, or JSON.

use std::io;
use std::io::{IsTerminal, Write};

use comfy_table::{Table, presets};
use hookladder_shared::text;
use serde_json::Value;

#[derive(clap::Args)]
pub struct Output {
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
}

/// Prints text that others wrote, of which nothing may steer a terminal.
pub fn print(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{}", text::for_terminal(text))
}

fn one_line(text: &str) -> String {
    text::for_terminal(&text.replace("\r\n", " ").replace(['\n', '\t'], " "))
}

/// A field on one line. Others wrote it, so nothing in it may steer the terminal.
pub fn cell(field: &str, value: &Value) -> String {
    let moment = value.as_i64().filter(|_| field.ends_with("_at") || field.ends_with("_since"));
    match value {
        _ if let Some(at) = moment => hookladder_shared::time::timestamp(at.saturating_mul(1000)).to_string(),
        Value::Null => "-".into(),
        Value::String(text) => one_line(text),
        Value::Array(items) => items.iter().map(|item| cell("", item)).collect::<Vec<_>>().join(","),
        other => one_line(&other.to_string()),
    }
}

fn print_table(header: Option<Vec<String>>, rows: impl Iterator<Item = Vec<String>>) -> io::Result<()> {
    let mut stdout = io::stdout();
    if !stdout.is_terminal() {
        return rows.into_iter().try_for_each(|row| writeln!(stdout, "{}", row.join("\t")));
    }
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(header.into_iter().chain(rows));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    writeln!(stdout, "{}", table.trim_fmt())
}

impl Output {
    /// `columns` are the fields to show, and `none` is said if there are no rows.
    pub fn list(&self, rows: &[Value], columns: &[&str], none: &str) -> io::Result<()> {
        if self.json {
            return print(&format!("{:#}", Value::from(rows)));
        }
        if rows.is_empty() {
            return writeln!(io::stderr(), "{none}");
        }
        let header = columns.iter().map(|field| field.to_uppercase().replace('_', " ")).collect();
        print_table(
            Some(header),
            rows.iter().map(|row| columns.iter().map(|field| cell(field, &row[field])).collect()),
        )
    }

    /// Says `text`, or gives scripts the `answer`.
    pub fn done(&self, answer: &Value, text: &str) -> io::Result<()> {
        if self.json { self.object(answer) } else { print(text) }
    }

    /// For the answer to sending the thing with this `id` again.
    pub fn sent_again(&self, answer: &Value, id: &str) -> io::Result<()> {
        let text = match answer["held_for"].as_str() {
            None => format!("{id} is being sent again."),
            Some("paused") => format!(
                "{id} is held, because its webhook is paused or not verified. It is sent when that ends."
            ),
            Some(reason) => {
                format!("{id} is held, because its webhook is waiting ({reason}). It is sent when that ends.")
            }
        };
        self.done(answer, &text)
    }

    /// One thing, with a line for each field that has a value.
    pub fn object(&self, object: &Value) -> io::Result<()> {
        if self.json {
            return print(&format!("{object:#}"));
        }
        let rows = object
            .as_object()
            .into_iter()
            .flatten()
            .map(|(field, value)| vec![field.clone(), cell(field, value)]);
        print_table(None, rows.filter(|row| !["", "-", "{}"].contains(&row[1].as_str())))
    }
}

/// Stands before anything that cannot be undone.
#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    pub fn ask(&self, question: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        anyhow::ensure!(io::stdin().is_terminal(), "{question} Add --yes to confirm.");
        eprint!("{question} [y/N] ");
        let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
        anyhow::ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was done");
        Ok(())
    }
}
