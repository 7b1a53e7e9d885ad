//! Publishes rows in their order, and sorts out those that Hookladder refuses.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::Method;

use super::table::{LARGEST_ROW, Row};
use crate::client::{Client, Refusal};

#[derive(Default)]
pub struct Outcome {
    /// The rows' positions.
    pub published: Vec<i64>,
    pub refused: Vec<(i64, String)>,
    /// Apps that Hookladder cannot serve just now, as when their part of a Redis Cluster is down. Their rows wait.
    pub unavailable_apps: BTreeSet<String>,
}

pub async fn send(client: &Client, rows: &[Row]) -> anyhow::Result<()> {
    let events = Vec::from_iter(rows.iter().filter_map(|row| row.event.as_deref())).join(",");
    let request = client.request(Method::POST, "/events/batch").body(format!(r#"{{"events":[{events}]}}"#));
    let answer: serde_json::Value = client.send(request).await?.json().await.unwrap_or_default();
    // A proxy's own page of success must not cause rows to be deleted.
    let ids = answer["ids"].as_array().map(Vec::len);
    anyhow::ensure!(ids == Some(rows.len()), "the answer is not Hookladder's; check HOOKLADDER_URL");
    Ok(())
}

/// After an error, `outcome` has what is certain. Other rows may have been published too; their ids make it safe to
/// send them again.
pub async fn publish(client: &Client, rows: Vec<Row>, outcome: &mut Outcome) -> anyhow::Result<()> {
    let (rows, too_large): (Vec<Row>, Vec<Row>) = rows.into_iter().partition(|row| row.event.is_some());
    let error = format!("the event is larger than the limit of {LARGEST_ROW} bytes");
    outcome.refused.extend(too_large.iter().map(|row| (row.position, error.clone())));

    // The last of these is the next to go.
    let mut batches = vec![rows];
    while let Some(mut batch) = batches.pop() {
        batch.retain(|row| !outcome.unavailable_apps.contains(&row.app));
        if batch.is_empty() {
            continue;
        }
        let Err(error) = send(client, &batch).await else {
            outcome.published.extend(batch.iter().map(|row| row.position));
            continue;
        };
        match error.downcast::<Refusal>()? {
            Refusal { status, refused, .. } if refused.iter().any(|it| it.index < batch.len()) => {
                let mut errors = BTreeMap::from_iter(refused.into_iter().map(|it| (it.index, it.detail)));
                let mut rest = Vec::new();
                for (index, row) in batch.into_iter().enumerate() {
                    match errors.remove(&index) {
                        Some(_) if status == 503 => outcome.unavailable_apps.extend([row.app]),
                        Some(error) => outcome.refused.push((row.position, error)),
                        None => rest.push(row),
                    }
                }
                batches.push(rest);
            }
            Refusal { status: 413, detail, .. } if batch.len() == 1 => {
                outcome.refused.push((batch[0].position, detail))
            }
            // The server, or a proxy in front of it, takes only smaller batches.
            Refusal { status: 413, .. } => {
                let later_half = batch.split_off(batch.len() / 2);
                batches.extend([later_half, batch]);
            }
            refusal => return Err(refusal.into()),
        }
    }
    Ok(())
}
