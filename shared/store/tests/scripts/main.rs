//! Runs the store's Lua scripts on a private Redis. Each test starts its own.

mod apps;
mod backlogs;
mod claims;
mod dead_index;
mod flat_scripts;
mod history;
mod jobs;
mod journal;
mod limits;
mod lines;
mod lint;
mod support;
