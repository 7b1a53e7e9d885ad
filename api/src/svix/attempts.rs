//! Attempts.

use axum::Json;
use axum::http::StatusCode;
use hookladder_history::Attempts;
use hookladder_model::Invalid;
use hookladder_model::delivery::{Attempt, DeliveryRecord};
use hookladder_shared::ids;
use hookladder_store::Order;
use serde::Serialize;

use super::access::InApp;
use super::deliveries::{SvixStatus, scan_history};
use super::messages::{self, MessageOut};
use super::paging::{ListOut, Paging};
use super::query::{Filter, Query};
use super::rfc3339;
use crate::auth::{Managing, Reading};
use crate::problem::{Problem, Result};
use crate::state::{Api, State};
use crate::views::webhook::shown_url;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AttemptOut {
    id: String,
    msg_id: String,
    endpoint_id: String,
    url: String,
    /// The start of the response's body, or why there was none.
    response: String,
    /// 0 if there was no response.
    response_status_code: u16,
    response_duration_ms: u64,
    #[serde(flatten)]
    status: SvixStatus,
    /// 1 if someone asked for it, and otherwise 0.
    trigger_type: u8,
    timestamp: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    msg: Option<MessageOut>,
}

fn id_of(record: &DeliveryRecord, attempt: &Attempt) -> String {
    ids::derive("atmpt", &[record.id.as_bytes(), &attempt.at.to_be_bytes()])
}

fn status_of(attempt: &Attempt) -> SvixStatus {
    if attempt.error.is_none() { SvixStatus::SUCCESS } else { SvixStatus::FAIL }
}

fn show<N>(
    api: &Api,
    it: &InApp<N>,
    record: &DeliveryRecord,
    attempt: &Attempt,
    with_content: bool,
) -> AttemptOut {
    let (app_id, progress) = (it.app_id(), &record.progress);
    let sent_to = attempt
        .request
        .as_ref()
        .and_then(|request| api.node.settings.encryption_key.open(app_id, &request.url).ok());
    let (sight, webhook) =
        (it.access.sight, it.view.target(&progress.webhook_id).map(|target| &target.webhook));
    let sent_to = sent_to.map(|url| sight.url(url, webhook.is_none_or(|webhook| webhook.fixed)));
    let present_url = || shown_url(api, sight, app_id, webhook?);
    AttemptOut {
        id: id_of(record, attempt),
        msg_id: progress.event_id.clone(),
        endpoint_id: progress.webhook_id.clone(),
        url: sent_to.or_else(present_url).unwrap_or_default(),
        response: match attempt.status {
            _ if !with_content || record.is_erased => String::new(),
            Some(_) => attempt.response.clone(),
            None => attempt.error.clone().unwrap_or_default(),
        },
        response_status_code: attempt.status.unwrap_or(0),
        response_duration_ms: attempt.duration_ms,
        status: status_of(attempt),
        trigger_type: attempt.is_manual.into(),
        timestamp: rfc3339(attempt.at),
        msg: None,
    }
}

struct AttemptFilter {
    common: Filter,
    status: Option<usize>,
    /// Such as 500 for any 5xx, or 0 for no response.
    status_code_class: Option<u16>,
}

impl AttemptFilter {
    fn new(query: &Query) -> Result<Self, Invalid> {
        let status_code_class = query.parsed("status_code_class", "one of 0, 100, 200, 300, 400 and 500")?;
        Ok(Self { common: Filter::new(query)?, status: SvixStatus::wanted(query)?, status_code_class })
    }

    fn select<'a>(&self, record: &'a DeliveryRecord) -> impl Iterator<Item = &'a Attempt> {
        record.attempts.iter().filter(|attempt| {
            self.common.allows(attempt.at, &record.progress.event_type)
                && self.status.is_none_or(|wanted| wanted == status_of(attempt).status)
                && self.status_code_class.is_none_or(|class| class == attempt.status.unwrap_or(0) / 100 * 100)
        })
    }
}

/// The attempts of one message stay together, so the list is in the order of the messages.
pub async fn list_by_endpoint(
    api: State,
    it: InApp<Reading>,
    query: Query,
) -> Result<Json<ListOut<AttemptOut>>> {
    let (paging, filter) = (Paging::new(&query, Order::NewestFirst)?, AttemptFilter::new(&query)?);
    it.record_viewing(&api, None).await?;
    let with_msg = query.flag("with_msg", false)?;
    let rows_of = |record: &DeliveryRecord| {
        let row = |attempt: &Attempt| {
            (format!("{:015}", attempt.at), show(&api, &it, record, attempt, filter.common.with_content))
        };
        filter.select(record).map(row).collect()
    };
    let page = scan_history(&api, &it, &paging, &filter.common, with_msg, rows_of).await?;
    page.try_map(|(attempt, message)| Ok(AttemptOut { msg: message.filter(|_| with_msg), ..attempt }))
        .map(Json)
}

pub async fn list_by_message(
    api: State,
    it: InApp<Reading>,
    query: Query,
) -> Result<Json<ListOut<AttemptOut>>> {
    let (paging, filter) = (Paging::new(&query, Order::NewestFirst)?, AttemptFilter::new(&query)?);
    let endpoint = Some(it.name("endpoint")).filter(|name| !name.is_empty()).or(query.get("endpoint_id"));
    let webhook = endpoint.map(|name| it.webhook_called(name)).transpose()?;
    let message = messages::find(&api, &it).await?;
    it.record_viewing(&api, Some(message.event().key())).await?;
    let mut records =
        it.history(&api).await?.deliveries_of_event(message.event().key(), Attempts::All).await?;
    records.retain(|record| {
        filter.common.allows_channels(message.event().channels())
            && webhook.is_none_or(|webhook| webhook.id == record.progress.webhook_id)
    });
    let rows = records.iter().flat_map(|record| {
        filter
            .select(record)
            .map(move |attempt| (format!("{:015}:{}", attempt.at, record.id), (record, attempt)))
    });
    let page = paging.select(rows.collect());
    page.try_map(|(record, attempt)| Ok(show(&api, &it, record, attempt, filter.common.with_content)))
        .map(Json)
}

/// The attempt in the path, and its delivery.
async fn find<N>(api: &Api, it: &InApp<N>) -> Result<(DeliveryRecord, Attempt)> {
    let message = messages::find(api, it).await?;
    let records = it.history(api).await?.deliveries_of_event(message.event().key(), Attempts::All).await?;
    let with_attempt = |record: DeliveryRecord| {
        let attempt =
            record.attempts.iter().find(|attempt| id_of(&record, attempt) == it.name("attempt"))?.clone();
        Some((record, attempt))
    };
    records.into_iter().find_map(with_attempt).ok_or_else(|| Problem::not_found("attempt"))
}

pub async fn get(api: State, it: InApp<Reading>) -> Result<Json<AttemptOut>> {
    let (record, attempt) = find(&api, &it).await?;
    it.record_viewing(&api, Some(&record.progress.event_id)).await?;
    Ok(Json(show(&api, &it, &record, &attempt, true)))
}

pub async fn erase_response(api: State, it: InApp<Managing>) -> Result<StatusCode> {
    let (record, attempt) = find(&api, &it).await?;
    let history = it.history(&api).await?;
    let erase = history.erase_response(&record.id, attempt.at);
    api.node.audit.record_write(it.access.action("delivery.response_erased", &record.id), erase).await?;
    Ok(StatusCode::NO_CONTENT)
}
