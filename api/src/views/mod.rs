//! How the API shows the things that several routes answer with.

pub mod attempt;
pub mod delivery;
pub mod event;
pub mod webhook;
