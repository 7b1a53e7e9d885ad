//! What all dispatchers together did in some span of time.

use std::collections::BTreeMap;

/// Counts by name. A name is one of the constants below, or `le:<seconds>` for the deliveries whose latency was at
/// most that. These are the buckets of a Prometheus histogram, so each includes the ones below it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts(pub BTreeMap<String, u64>);

pub const EVENTS: &str = "events";
pub const SUCCEEDED: &str = "succeeded";
pub const FAILED: &str = "failed";

pub fn latency_bucket(seconds: f64) -> String {
    format!("le:{seconds}")
}

impl Counts {
    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// How much each count has grown.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self(
            self.0
                .iter()
                .map(|(name, count)| (name.clone(), count.saturating_sub(earlier.get(name))))
                .collect(),
        )
    }

    pub fn add(&mut self, other: &Self) {
        for (name, count) in &other.0 {
            *self.0.entry(name.clone()).or_default() += count;
        }
    }

    /// The latency in seconds that `fraction` of the deliveries stayed under; `None` if there were none. It is an
    /// estimate, which takes a bucket's deliveries to be spread evenly over it.
    pub fn latency(&self, fraction: f64) -> Option<f64> {
        let bound_of = |name: &str| name.strip_prefix("le:")?.parse::<f64>().ok();
        let mut buckets =
            Vec::from_iter(self.0.iter().filter_map(|(name, count)| Some((bound_of(name)?, *count as f64))));
        buckets.sort_by(|a, b| a.0.total_cmp(&b.0));
        let rank = buckets.last().map(|(_, all)| all * fraction).filter(|rank| *rank > 0.0)?;
        let index = buckets.iter().position(|(_, count)| *count >= rank)?;
        let ((lower, below), (upper, within)) =
            (index.checked_sub(1).map_or((0.0, 0.0), |it| buckets[it]), buckets[index]);
        Some(lower + (upper - lower) * (rank - below) / (within - below))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latency_is_estimated_within_its_bucket() {
        let buckets = [(0.5, 0), (1.0, 10), (2.0, 90), (10.0, 100)];
        let counts =
            Counts(buckets.into_iter().map(|(bound, count)| (latency_bucket(bound), count)).collect());
        assert_eq!((counts.latency(0.5), counts.latency(0.95)), (Some(1.5), Some(6.0)));
        assert_eq!(counts.since(&counts).latency(0.5), None);
    }
}
