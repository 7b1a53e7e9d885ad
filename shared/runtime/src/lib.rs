//! Small tools that every part of the server needs: retrying, running chores, knowing whether a connection is up, and
//! sharing a resource among apps. Internal to Hookladder.
#![doc(hidden)]

pub mod chores;
pub mod failures;
pub mod intervals;
pub mod link;
pub mod progress;
pub mod retry;
pub mod shares;
pub mod throttle;
pub mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks data that stays valid even if a holder panicked.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Picks AWS-LC for TLS, unless the program has chosen already.
pub fn install_tls_provider() {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
}
