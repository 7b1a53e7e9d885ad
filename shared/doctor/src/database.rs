//! Whether history reaches PostgreSQL, and whether it has gaps.

use hookladder_database::record::Gap;
use hookladder_history::LongHistory;
use hookladder_node::Node;
use hookladder_shared::time::{self, DAY};

use crate::{Check, check};

pub async fn examine_database(node: &Node, long: &LongHistory) -> Vec<Check> {
    let (now, database) = (time::now(), &long.database);
    let gaps = match database.gaps(now - time::millis(node.settings.retention)..=now).await {
        Ok(gaps) => gaps,
        Err(error) => {
            let fix = "Check that it runs, HOOKLADDER_DATABASE_URL, and that its user may create tables. Deliveries go on, and their records wait in RabbitMQ.";
            return vec![check("postgresql", Some(error.to_string()), "", fix)];
        }
    };
    let mut trouble = long.catch_up().await.err().map(|error| error.to_string());
    if let Some(trouble) = &mut trouble
        && let Ok(state) = database.state().await
        && state.written_until > 0
    {
        trouble.push_str(&format!("; its newest record is from {}", moment(state.written_until)));
    }
    let well = match database.state().await {
        Ok(state) if !state.has_copied_redis => {
            "it gets new records, and what Redis had before is still being copied"
        }
        _ => "it has every record up to now",
    };
    let fix = "Check that a retrier is running with the same `database_url` and `history_queue_bytes`, and that PostgreSQL has room on its disk.";
    vec![check("postgresql", trouble, well, fix), judge_gaps(&gaps)]
}

fn moment(at: time::Millis) -> String {
    time::timestamp(time::seconds(at) * 1000).to_string()
}

/// `gaps` are newest first. Nothing can mend one, so it counts as a problem only for a day.
fn judge_gaps(gaps: &[Gap]) -> Check {
    let name = "history_gaps";
    let Some((newest, oldest)) = gaps.first().zip(gaps.last()) else {
        return check(name, None, "history has no gap", "");
    };
    let records: i64 = gaps.iter().map(|gap| gap.records).sum();
    let found = format!(
        "history and usage lack {records} records from between {} and {}",
        moment(oldest.since),
        moment(newest.until)
    );
    let is_recent = time::between(newest.until, time::now()) < DAY;
    check(
        name,
        is_recent.then(|| found.clone()),
        &found,
        "Their queue was full. Raise `history_queue_bytes` so that it outlasts the next outage.",
    )
}
