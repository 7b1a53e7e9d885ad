//! Whether a connection to RabbitMQ or Redis is up. `/readyz` reads it, and it logs each outage.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::throttle::Throttle;

/// The state of one connection to a service.
#[derive(Debug)]
pub struct Link {
    pub service: &'static str,
    pub purpose: String,
    up: AtomicBool,
    failed: AtomicBool,
    warned: AtomicBool,
    throttle: Throttle,
}

impl Link {
    pub fn new(service: &'static str, purpose: impl Into<String>) -> Arc<Self> {
        Arc::new(Self {
            service,
            purpose: purpose.into(),
            up: false.into(),
            failed: false.into(),
            warned: false.into(),
            throttle: Throttle::new(1),
        })
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    /// Whether it has gone down since it was last up.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    pub fn up(&self) {
        self.up.store(true, Ordering::Relaxed);
        self.failed.store(false, Ordering::Relaxed);
        if self.warned.swap(false, Ordering::Relaxed) {
            tracing::info!(service = self.service, purpose = self.purpose, "service is back");
        }
    }

    pub fn down(&self, error: &dyn Display) {
        self.up.store(false, Ordering::Relaxed);
        self.failed.store(true, Ordering::Relaxed);
        self.warn(error);
    }

    /// Reports a failure that leaves the connection standing.
    pub fn warn(&self, error: &dyn Display) {
        if self.throttle.allows() {
            self.warned.store(true, Ordering::Relaxed);
            let (service, purpose) = (self.service, &self.purpose);
            tracing::warn!(service, purpose, %error, "service is unavailable; retrying");
        }
    }
}
