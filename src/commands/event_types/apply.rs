//! `hookladder event-types apply`. Each type is checked before any is written.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use hookladder_model::event_type::EventType;
use reqwest::Method;
use serde_json::json;
use serde_json::value::RawValue;

use super::files::{self, Source};
use super::{Described, Stored, fetch};
use crate::client::Client;
use crate::output::Output;

/// The API waits a moment after each change, until every node has it.
const WRITES_AT_ONCE: usize = 4;
/// The API's limit on a request.
const MAX_TYPE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// A file or a folder: Hookladder's own JSON or TOML, or an OpenAPI document in JSON or YAML
    path: PathBuf,
    /// Also delete the types that are not in it
    #[arg(long)]
    prune: bool,
    /// Only show what would change
    #[arg(long)]
    dry_run: bool,
}

#[derive(Default)]
struct Plan {
    writes: BTreeMap<String, Described>,
    added: Vec<String>,
    /// The names of the fields that differ, by type.
    changed: BTreeMap<String, Vec<String>>,
    deleted: Vec<String>,
    unchanged: usize,
}

fn differing_fields(old: &Described, new: &Described) -> anyhow::Result<Vec<String>> {
    let [old, new] = [old, new]
        .map(|it| serde_json::from_str::<BTreeMap<String, Box<RawValue>>>(&serde_json::to_string(it)?));
    let (old, new) = (old?, new?);
    let differs = |field: &&String| old.get(*field).map(|it| it.get()) != new.get(*field).map(|it| it.get());
    let fields = std::collections::BTreeSet::from_iter(old.keys().chain(new.keys()).filter(differs));
    Ok(fields.into_iter().cloned().collect())
}

/// Checks a type as the API would.
fn check(name: &str, described: &Described, before: Option<&Described>) -> anyhow::Result<()> {
    let as_type = |described: &Described| {
        let mut event_type = EventType::new(name, 0);
        event_type.define(serde_json::from_str(&serde_json::to_string(described)?)?);
        anyhow::Ok(event_type)
    };
    anyhow::ensure!(
        serde_json::to_vec(described)?.len() <= MAX_TYPE_BYTES,
        "it has more than the limit of {MAX_TYPE_BYTES} bytes"
    );
    let event_type = as_type(described)?;
    event_type.check_change(before.map(as_type).transpose()?.as_ref())?;
    Ok(hookladder_schemas::check_trusted(&event_type.into_entry(false)?)?)
}

fn plan(
    wanted: BTreeMap<String, Source>,
    stored: &BTreeMap<String, Stored>,
    prune: bool,
) -> anyhow::Result<Plan> {
    let is_pruned = |(name, stored): &(&String, &Stored)| {
        prune && !stored.is_fixed && !stored.is_archived && !wanted.contains_key(*name)
    };
    let mut plan = Plan {
        deleted: stored.iter().filter(is_pruned).map(|(name, _)| name.clone()).collect(),
        ..Plan::default()
    };
    if let Some(name) =
        plan.deleted.iter().find(|name| stored[*name].described.redact.iter().flatten().count() > 0)
    {
        anyhow::bail!(
            "pruning {name} would let through what it redacts; to mean that, first apply it with `redact = []`"
        );
    }
    for (name, Source { path, mut described, is_from_openapi }) in wanted {
        let place = || format!("{}: {name}", path.display());
        let before = stored.get(&name).map(|stored| &stored.described);
        described.redact = Some(described.redact.or_else(|| before?.redact.clone()).unwrap_or_default());
        described.refs = Some(described.refs.or_else(|| before?.refs.clone()).unwrap_or_default());
        let differences =
            |described: &Described| before.map(|before| differing_fields(before, described)).transpose();
        if differences(&described)? != Some(Vec::new())
            && let Err(error) = check(&name, &described, before)
        {
            // The examples of published documents are often out of date, and are not worth stopping for.
            if !is_from_openapi || described.example.take().is_none() {
                return Err(error.context(place()));
            }
            check(&name, &described, before).with_context(place)?;
            eprintln!(
                "{name} gets no example: {}",
                hookladder_shared::text::for_terminal(&error.to_string())
            );
        }
        match differences(&described)? {
            Some(fields) if fields.is_empty() => {
                plan.unchanged += 1;
                continue;
            }
            Some(_) if stored[&name].is_fixed => anyhow::bail!(
                "{}: the server's config file defines it differently; take it out of that file",
                place()
            ),
            Some(fields) => drop(plan.changed.insert(name.clone(), fields)),
            None => plan.added.push(name.clone()),
        }
        plan.writes.insert(name, described);
    }
    Ok(plan)
}

impl Plan {
    fn describe(&self, is_done: bool) -> String {
        let added = self.added.iter().map(|name| format!("+ {name}"));
        let changed = self.changed.iter().map(|(name, fields)| format!("~ {name}: {}", fields.join(", ")));
        let deleted = self.deleted.iter().map(|name| format!("- {name}"));
        let counts = format!(
            "{} added, {} changed, {} deleted, {} unchanged.",
            self.added.len(),
            self.changed.len(),
            self.deleted.len(),
            self.unchanged
        );
        let summary = if is_done { counts } else { format!("Dry run, so nothing was written: {counts}") };
        Vec::from_iter(added.chain(changed).chain(deleted).chain([summary])).join("\n")
    }

    /// Deleting comes last, so that a type that is renamed is never missing under both names.
    async fn carry_out(&self, client: &Client) -> anyhow::Result<()> {
        let path = |name: &str| format!("/event-types/{}", name.replace('/', "%2F"));
        let put = async |(name, described): (&String, &Described)| {
            let request = client.request(Method::PUT, &path(name)).json(described);
            client
                .send(request)
                .await
                .map(drop)
                .with_context(|| format!("stopped at {name}, with only some types written"))
        };
        stream::iter(&self.writes).map(put).buffer_unordered(WRITES_AT_ONCE).try_collect::<()>().await?;
        let delete = async |name: &String| client.delete(&path(name)).await;
        stream::iter(&self.deleted).map(delete).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }
}

pub async fn run(
    client: &Client,
    output: &Output,
    Arguments { path, prune, dry_run }: Arguments,
) -> anyhow::Result<()> {
    let wanted = files::read(&path)?;
    anyhow::ensure!(!wanted.is_empty(), "{} has no event types", path.display());
    let plan = plan(wanted, &fetch(client).await?, prune)?;
    if !dry_run {
        plan.carry_out(client).await?;
    }
    let Plan { added, changed, deleted, unchanged, .. } = &plan;
    let answer = json!({"added": added, "changed": changed, "deleted": deleted, "unchanged": unchanged, "dry_run": dry_run});
    Ok(output.done(&answer, &plan.describe(!dry_run))?)
}
