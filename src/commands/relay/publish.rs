//! Publishes rows in their order, and sorts out those that Hookladder refuses.

use std::collections::BTreeMap;

use reqwest::Method;

use super::table::{LARGEST_ROW, Row};
use crate::client::{Client, Refusal};

/// By the rows' positions.
#[derive(Default)]
pub struct Outcome {
    pub published: Vec<i64>,
    pub refused: Vec<(i64, String)>,
}

pub async fn send(client: &Client, events: &[(i64, String)]) -> anyhow::Result<()> {
    let body = format!(
        r#"{{"events":[{}]}}"#,
        Vec::from_iter(events.iter().map(|(_, event)| event.as_str())).join(",")
    );
    let answer = client.send(client.request(Method::POST, "/events/batch").body(body)).await?;
    // A proxy's own page of success must not cause rows to be deleted.
    let ids = answer
        .json::<serde_json::Value>()
        .await
        .ok()
        .and_then(|answer| answer["ids"].as_array().map(Vec::len));
    anyhow::ensure!(ids == Some(events.len()), "the answer is not Hookladder's; check HOOKLADDER_URL");
    Ok(())
}

/// After an error, any of the rows may have been published. Their ids make it safe to send them again.
pub async fn publish(client: &Client, rows: Vec<Row>) -> anyhow::Result<Outcome> {
    let (mut outcome, mut events) = (Outcome::default(), Vec::new());
    for Row { position, event } in rows {
        match event {
            Some(event) => events.push((position, event)),
            None => outcome
                .refused
                .push((position, format!("the event is larger than the limit of {LARGEST_ROW} bytes"))),
        }
    }
    // The last of these is the next to go.
    let mut batches = vec![events];
    while let Some(mut batch) = batches.pop() {
        if batch.is_empty() {
            continue;
        }
        let Err(error) = send(client, &batch).await else {
            outcome.published.extend(batch.iter().map(|(position, _)| position));
            continue;
        };
        match error.downcast::<Refusal>()? {
            Refusal { refused, .. } if refused.iter().any(|it| it.index < batch.len()) => {
                let (mut errors, mut rest) =
                    (BTreeMap::from_iter(refused.into_iter().map(|it| (it.index, it.detail))), Vec::new());
                for (index, (position, event)) in batch.into_iter().enumerate() {
                    match errors.remove(&index) {
                        Some(error) => outcome.refused.push((position, error)),
                        None => rest.push((position, event)),
                    }
                }
                batches.push(rest);
            }
            // The server, or a proxy in front of it, takes only smaller batches.
            Refusal { status: 413, detail, .. } if batch.len() == 1 => {
                outcome.refused.push((batch[0].0, detail))
            }
            Refusal { status: 413, .. } => batches.extend([batch.split_off(batch.len() / 2), batch]),
            refusal => return Err(refusal.into()),
        }
    }
    Ok(outcome)
}
