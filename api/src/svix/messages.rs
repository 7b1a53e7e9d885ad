//! Reading and erasing messages, and sending an example.

use std::collections::HashSet;

use axum::Json;
use axum::http::StatusCode;
use hookladder_history::Criteria;
use hookladder_history::search::{Findings, Search};
use hookladder_history::{Attempts, Direction, Logged, PageSize, QueuedEvent};
use hookladder_model::delivery::DeliveryRecord;
use hookladder_shared::{Event, ids};
use hookladder_store::Order;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::access::InApp;
use super::paging::{ListOut, Paging};
use super::query::{Filter, Query};
use super::rfc3339;
use crate::auth::{Managing, Reading, Writing};
use crate::input::Body;
use crate::operations::erasure;
use crate::operations::test_sends::{Sample, TestSend};
use crate::problem::{Code, Result};
use crate::state::{Api, State};

/// The id of the message that has this `eventId`. As it is derived, finding the message needs no index.
pub fn id_of_alias(app_id: &str, alias: &str) -> String {
    ids::derive("msg", &[b"alias", app_id.as_bytes(), alias.as_bytes()])
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MessageOut {
    id: String,
    event_id: Option<String>,
    event_type: String,
    channels: Option<Vec<String>>,
    pub payload: Box<RawValue>,
    timestamp: String,
}

fn raw(value: &impl Serialize) -> Box<RawValue> {
    to_raw_value(value).unwrap_or_default()
}

/// The SDKs insist on an object, so any other payload is put into one.
fn payload_of(event: &Event) -> Box<RawValue> {
    let data = event.parts().0;
    let as_object =
        |text: &str| RawValue::from_string(text.into()).ok().filter(|json| json.get().starts_with('{'));
    match event.text() {
        Some(text) => as_object(&text).unwrap_or_else(|| raw(&json!({"raw": text}))),
        None if data.get().starts_with('{') => data.to_owned(),
        None => raw(&std::collections::BTreeMap::from([("data", data)])),
    }
}

impl MessageOut {
    pub fn new(event: &Event, is_erased: bool, with_content: bool) -> Self {
        Self {
            id: event.key().into(),
            event_id: event.alias().map(str::to_owned),
            event_type: event.event_type().into(),
            channels: Some(event.channels().to_vec()).filter(|channels| !channels.is_empty()),
            payload: match (with_content, is_erased) {
                (false, _) => raw(&json!({})),
                (true, true) => raw(&json!({"expired": true})),
                (true, false) => payload_of(event),
            },
            timestamp: event.occurred_at().to_string(),
        }
    }

    /// For a delivery whose event has left the log.
    pub fn forgotten(record: &DeliveryRecord) -> Self {
        Self {
            id: record.progress.event_id.clone(),
            event_id: None,
            event_type: record.progress.event_type.clone(),
            channels: None,
            payload: raw(&json!({"expired": true})),
            timestamp: rfc3339(record.recorded_at()),
        }
    }

    pub fn channels(&self) -> &[String] {
        self.channels.as_deref().unwrap_or_default()
    }
}

pub enum Message {
    Queued(QueuedEvent),
    Logged(Logged),
}

impl Message {
    pub fn event(&self) -> &Event {
        match self {
            Self::Queued(QueuedEvent { event, .. }) | Self::Logged(Logged { event, .. }) => event,
        }
    }

    fn show(&self, with_content: bool) -> MessageOut {
        let (Self::Queued(QueuedEvent { is_erased, .. }) | Self::Logged(Logged { is_erased, .. })) = self;
        MessageOut::new(self.event(), *is_erased, with_content)
    }
}

/// The message in the path.
pub async fn find<N>(api: &Api, it: &InApp<N>) -> Result<Message> {
    let (history, name) = (it.history(api).await?, it.name("msg"));
    for id in [name, &id_of_alias(it.app_id(), name)] {
        // A message moves from the first of these to the second in one step, so in this order it is in one of them.
        if let Some(queued) = history.queued_event(id).await? {
            return Ok(Message::Queued(queued));
        }
        if let Some(logged) = history.event_with_id(id).await? {
            return Ok(Message::Logged(logged));
        }
    }
    let has_name = |entry: &Logged| entry.event.key() == name || entry.event.alias() == Some(name);
    let mut findings = history.search_by_name(name, has_name, it.visit.page_counter(&api.shares)).await?;
    let absent = || {
        Code::NotFound
            .because("there is no such message in the application's log, which keeps only recent ones")
    };
    findings.entries.pop().map(Message::Logged).ok_or_else(absent)
}

pub async fn get(api: State, it: InApp<Reading>, query: Query) -> Result<Json<MessageOut>> {
    let message = find(&api, &it).await?;
    it.record_viewing(&api, Some(message.event().key())).await?;
    Ok(Json(message.show(query.flag("with_content", true)?)))
}

pub async fn list(api: State, it: InApp<Reading>, query: Query) -> Result<Json<ListOut<MessageOut>>> {
    it.record_viewing(&api, None).await?;
    let (paging, filter, history) =
        (Paging::new(&query, Order::NewestFirst)?, Filter::new(&query)?, it.history(&api).await?);
    let is_wanted = |event: &Event| {
        filter.allows(event.occurred_at().as_millisecond(), event.event_type())
            && filter.allows_channels(event.channels())
    };
    let (after, size) = (paging.after_number()?, PageSize::of_entries(paging.limit));
    // These are read first, so that one which is logged meanwhile is not missed.
    let mut queued = if after.is_none() { history.some_queued_events().await? } else { Vec::new() };
    let findings = match after {
        Some(after) if paging.order == Order::OldestFirst => {
            let (mut findings, direction) = (Findings::new(size), Direction::After(after));
            findings.look_through(history.events_after(after, size).await?, direction, |entry| {
                is_wanted(&entry.event)
            });
            findings
        }
        _ => {
            let criteria = Criteria { since: filter.after, ..Criteria::default() };
            let search = Search { before: after, criteria: &criteria, most: size };
            history
                .search(search, |entry| is_wanted(&entry.event), it.visit.page_counter(&api.shares))
                .await?
        }
    };
    let logged_ids: HashSet<&str> = findings.entries.iter().map(|entry| entry.event.key()).collect();
    queued.retain(|it| is_wanted(&it.event) && !logged_ids.contains(it.event.key()));
    queued.sort_by_key(|it| std::cmp::Reverse(it.event.occurred_at()));
    let queued = queued.into_iter().map(|it| (findings.newest_sequence + 1, Message::Queued(it)));
    let logged = findings.entries.into_iter().map(|entry| (entry.sequence, Message::Logged(entry)));
    let rows = queued
        .chain(logged)
        .map(|(sequence, message)| (sequence.to_string(), message.show(filter.with_content)))
        .collect();
    Ok(Json(paging.page(rows, findings.go_on_from.map(|sequence| sequence.to_string()))))
}

/// The id of the message in the path, if it has a delivery. A retry or a dead letter can outlive the log's entry.
async fn id_in_history<N>(api: &Api, it: &InApp<N>) -> Result<Option<String>> {
    for id in [it.name("msg").to_owned(), id_of_alias(it.app_id(), it.name("msg"))] {
        if !it.history(api).await?.deliveries_of_event(&id, Attempts::Last).await?.is_empty() {
            return Ok(Some(id));
        }
    }
    Ok(None)
}

pub async fn erase(api: State, it: InApp<Managing>) -> Result<StatusCode> {
    let event_id = match find(&api, &it).await {
        Ok(message) => message.event().key().to_owned(),
        Err(problem) if problem.code == Code::NotFound => id_in_history(&api, &it).await?.ok_or(problem)?,
        Err(problem) => return Err(problem),
    };
    erasure::erase(&api, &it.access, &event_id).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ExampleIn {
    event_type: String,
    payload: Option<Box<RawValue>>,
}

/// As with Svix, the answer does not wait for the receiver.
pub async fn send_example(
    api: State,
    it: InApp<Writing>,
    Body(body): Body<ExampleIn>,
) -> Result<Json<MessageOut>> {
    let sample = Sample { event_type: Some(body.event_type), data: body.payload };
    let test = TestSend::prepare(&api, &it.access, &it.webhook()?.id, sample).await?;
    let message = MessageOut::new(&test.event, false, true);
    tokio::spawn(async move { test.send(&api).await });
    Ok(Json(message))
}
