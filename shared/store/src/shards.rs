//! Which part of a Redis Cluster is down, by the verdict of the Cluster's own nodes. Nobody can change a key there.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use redis::cluster_routing::Slot;

/// The slots of the primaries that have failed and have not been replaced.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DownSlots(Arc<HashSet<Slot>>);

impl DownSlots {
    /// Reads the reply to `CLUSTER NODES`. Each line is a node, with its flags third and its slots from the ninth word on.
    pub fn parse(nodes: &str) -> Self {
        let has_failed =
            |words: &Vec<&str>| words.get(2).is_some_and(|flags| flags.split(',').any(|flag| flag == "fail"));
        let failed = nodes.lines().map(|line| Vec::from_iter(line.split(' '))).filter(has_failed);
        let slots = HashSet::from_iter(
            failed
                .flat_map(|words| words.into_iter().skip(8))
                .filter_map(range)
                .flatten()
                .filter_map(Slot::new),
        );

        Self(slots.into())
    }

    pub fn has_key(&self, key: &str) -> bool {
        !self.0.is_empty() && self.0.contains(&Slot::for_key(key))
    }
}

/// Reads `7` or `0-5000`.
fn range(word: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    Some(first.parse().ok()?..=last.parse().ok()?)
}
