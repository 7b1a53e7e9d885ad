//! The keys of a webhook's `v2a` signatures.

use std::time::Duration;

use hookladder_shared::ids;
use hookladder_shared::profile::KeyPair;
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{self, Millis};
use serde::{Deserialize, Serialize};

use crate::rotation::Previous;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyPairs {
    /// It is part of what is signed. A webhook's id would not do, as an operator can choose that and use it again.
    pub endpoint_id: String,
    seed: Secret,
    pub previous: Option<Previous>,
    /// The request that last rotated them.
    rotated_by: Option<String>,
}

fn new_seed() -> Secret {
    Secret::new(rand::random::<[u8; 32]>())
}

impl KeyPairs {
    pub fn generate() -> Self {
        Self { endpoint_id: ids::generate("ep"), seed: new_seed(), previous: None, rotated_by: None }
    }

    /// Each key pair with the time at which it stops signing, newest first.
    pub fn all(&self) -> impl Iterator<Item = (KeyPair, Millis)> {
        let previous = self.previous.iter().map(|previous| (&previous.secret, previous.expires_at));
        let seeds = [(&self.seed, Millis::MAX)].into_iter().chain(previous);
        seeds.filter_map(|(seed, until)| Some((KeyPair::from_seed(seed.bytes())?, until)))
    }

    /// Those that sign at `now`, newest first.
    pub fn public_keys(&self, now: Millis) -> Vec<String> {
        self.all().filter(|(_, until)| now < *until).map(|(pair, _)| pair.public_key()).collect()
    }

    /// The old key pair also signs for `grace`. A repeat of the last request changes nothing.
    pub fn rotate(&mut self, request_id: &str, grace: Duration, now: Millis) {
        if self.rotated_by.replace(request_id.into()).is_none_or(|last| last != request_id) {
            let secret = std::mem::replace(&mut self.seed, new_seed());
            self.previous =
                (!grace.is_zero()).then(|| Previous { secret, expires_at: now + time::millis(grace) });
        }
    }
}
