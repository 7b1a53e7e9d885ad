//! Adds the config file's profiles, apps and event types to the settings.

use std::collections::BTreeSet;
use std::sync::Arc;

use hookladder_shared::Profile;
use toml::Value;

use crate::file::{ConfigFile, read_table};
use crate::fixed;
use crate::mistake::{Mistake, Problems};
use crate::sources::Sources;
use crate::table::Settings;

pub fn add(file: &ConfigFile, sources: &Sources, settings: &mut Settings, problems: &mut Problems) {
    let mut report = |mistake: Mistake| problems.0.push(mistake.at(file.path.display()));
    // These were free in an earlier version, so a file may have a profile of its own with such a name. That one then counts.
    let mut replaceable = BTreeSet::from(["cloudevents", "svix", "svix-webhook"]);
    for (index, entry) in list("profiles", file.profiles.as_ref(), &mut report).iter().enumerate() {
        let place = format!("profiles[{index}]");
        match profile(file, entry) {
            Ok(profile)
                if settings.profiles.contains_key(profile.name()) && !replaceable.remove(profile.name()) =>
            {
                report(Mistake::NameTaken(profile.name().to_owned()).at("name").at(place));
            }
            Ok(profile) => drop(settings.profiles.insert(profile.name().to_owned(), Arc::new(profile))),
            Err(mistake) => report(mistake.at(place)),
        }
    }
    for (index, entry) in list("apps", file.apps.as_ref(), &mut report).iter().enumerate() {
        let place = format!("apps[{index}]");
        match (fixed::Reader { file, sources, rules: settings.rules() }).app(entry.clone(), &place) {
            Ok((id, _)) if settings.fixed.apps.contains_key(&id) => report(fixed::ID_TAKEN.at(place)),
            Ok((id, app)) => drop(settings.fixed.apps.insert(id, app)),
            Err(Problems(mistakes)) => mistakes.into_iter().for_each(&mut report),
        }
    }
    match &file.event_types {
        Some(Value::Table(types)) => {
            for (name, entry) in types {
                match fixed::event_type(file, name, entry.clone()) {
                    Ok(entry) => drop(settings.fixed.event_types.insert(name.clone(), Arc::new(entry))),
                    Err(mistake) => report(mistake.at(format!("event_types.{name:?}"))),
                }
            }
        }
        Some(_) => report(Mistake::Rule("write each event type as [event_types.\"its.name\"]")),
        None => {}
    }
}

/// A profile is written in place, or is the path of a file of its own.
fn profile(file: &ConfigFile, entry: &Value) -> Result<Profile, Mistake> {
    match entry {
        Value::Table(table) => Profile::from_table(table.clone()).map_err(Mistake::refused),
        Value::String(path) => {
            let path = file.beside(path);
            Profile::from_table(read_table(&path)?)
                .map_err(|error| Mistake::refused(error).at(path.display()))
        }
        _ => Err(Mistake::expected("a table or the path of a profile file")),
    }
}

fn list<'a>(key: &'static str, value: Option<&'a Value>, report: &mut impl FnMut(Mistake)) -> &'a [Value] {
    match value {
        Some(Value::Array(entries)) => return entries,
        Some(_) => report(Mistake::NotAList(key)),
        None => {}
    }
    &[]
}
