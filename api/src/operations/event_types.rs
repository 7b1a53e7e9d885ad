//! Changing the catalogue.

use hookladder_model::audit::{Action, Actor, Fields};
use hookladder_model::event_type::{Catalogue, Entry, EventType, Size};
use hookladder_runtime::shares;
use hookladder_shared::time;

use crate::auth::Caller;
use crate::problem::{Code, Problem, Result};
use crate::state::{Api, wait_for_caches};

const MAX_TYPES: usize = 10_000;

/// Every node holds the whole catalogue in memory, where a small value takes far more than its text.
const MAX_BYTES: usize = 16 << 20;
const MAX_VALUES: usize = 300_000;

/// A catalogue that is over a limit already, as after an import, may still get smaller.
fn check_room(catalogue: &Catalogue, new: &Entry) -> Result<()> {
    let (name, Size { bytes, values }) = (&new.event_type.name, new.size);
    if catalogue.entries.get(name).is_some_and(|old| bytes <= old.size.bytes && values <= old.size.values) {
        return Ok(());
    }
    let others = catalogue.entries.values().filter(|entry| !entry.fixed && entry.event_type.name != *name);
    match others.fold([bytes, values], |[bytes, values], entry| [bytes + entry.size.bytes, values + entry.size.values]) {
        [..=MAX_BYTES, ..=MAX_VALUES] => Ok(()),
        _ => Err(Code::LimitReached.because(format!(
            "the catalogue's limit is {} MiB of JSON with {MAX_VALUES} values and keys outside `schema`; shorten its examples or schemas",
            MAX_BYTES >> 20
        ))),
    }
}

pub fn refuse_fixed(api: &Api, name: &str) -> Result<()> {
    if api.node.settings.fixed.event_types.contains_key(name) {
        Err(Problem::fixed("event type"))
    } else {
        Ok(())
    }
}

/// Applies `change` to the type, or to an empty one if there is none yet. Also returns whether there was one.
pub async fn write(
    api: &Api,
    actor: &Actor,
    name: &str,
    change: impl FnOnce(&mut EventType),
) -> Result<(Entry, bool)> {
    refuse_fixed(api, name)?;
    let (node, catalogue, now) = (&api.node, api.node.registry.catalogue().await?, time::now());
    let before = catalogue.entries.get(name).map(|entry| &entry.event_type);
    let mut event_type = match before {
        Some(before) => EventType { updated_at: Some(now), ..before.clone() },
        None if catalogue.entries.len() < MAX_TYPES => EventType::new(name, now),
        None => return Err(Code::LimitReached.because(format!("the catalogue may have {MAX_TYPES} types"))),
    };
    change(&mut event_type);
    event_type.check_change(before)?;
    let entry = shares::compute(MAX_BYTES, || event_type.into_entry(false))?;
    check_room(&catalogue, &entry)?;
    node.schemas.check_entry(&entry).await?;
    // A pair that was stored before may disagree, and must not stop other changes.
    let pair = |it: &EventType| {
        (
            it.definition.schema.as_ref().map(|schema| schema.digest),
            it.definition.example.as_ref().map(ToString::to_string),
        )
    };
    if before.is_none_or(|before| pair(before) != pair(&entry.event_type)) {
        node.schemas.check_example(&entry).await?;
    }
    let action = Action::new(
        actor,
        if before.is_some() { "event_type.updated" } else { "event_type.created" },
        None,
        name,
    );
    let action = action.changing(
        &before.map(Fields::of_event_type).unwrap_or_default(),
        &Fields::of_event_type(&entry.event_type),
    );
    let mut existed = false;
    let write = async {
        node.store.catalogue().write_event_type(name, Some(&entry.event_type)).await.map(|it| existed = it)
    };
    node.audit.record_write(action, write).await?;
    wait_for_caches().await;
    Ok((entry, existed))
}

pub async fn delete(api: &Api, actor: &Actor, name: &str) -> Result<()> {
    refuse_fixed(api, name)?;
    let catalogue = api.node.registry.catalogue().await?;
    let before = catalogue.entries.get(name).map(|entry| Fields::of_event_type(&entry.event_type));
    let action = Action::new(actor, "event_type.deleted", None, name)
        .changing(&before.unwrap_or_default(), &Fields::default());
    if !api.node.audit.record_write(action, api.node.store.catalogue().write_event_type(name, None)).await? {
        return Err(Problem::not_found("event type"));
    }
    wait_for_caches().await;
    Ok(())
}

pub fn is_shown_to(caller: &Caller, event_type: &EventType) -> bool {
    !event_type.listing.archived || caller.app_id().is_none()
}
