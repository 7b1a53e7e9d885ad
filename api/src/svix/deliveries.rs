//! A message's status at an endpoint, which is a delivery: listing them, counting them and sending them again.

use axum::Json;
use axum::http::StatusCode;
use hookladder_apps::system;
use hookladder_history::{Attempts, HistoryPage};
use hookladder_model::Invalid;
use hookladder_model::delivery::{DeliveryRecord, Status};
use hookladder_model::token::Right;
use hookladder_shared::event::index::IndexedEvent;
use hookladder_shared::time;
use hookladder_shared::time::Millis;
use hookladder_store::Order;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::access::InApp;
use super::endpoints::{self, EndpointOut};
use super::messages::{self, Message, MessageOut};
use super::paging::{ListOut, Paging};
use super::query::{Filter, Query, moment};
use super::rfc3339;
use crate::auth::{Reading, Retrying};
use crate::idempotency::NewId;
use crate::input::Body;
use crate::operations::{deliveries, replays};
use crate::problem::{Code, Result};
use crate::shares::BYTES_PER_REQUEST;
use crate::state::{Api, State};

/// One request looks at this many pages of an endpoint's history, which is all that is kept by default, and reads this
/// much of the log.
const PAGES_PER_REQUEST: usize = 12;
const DELIVERIES_PER_PAGE: usize = 250;
const MESSAGE_BYTES_PER_REQUEST: usize = 4 << 20;

/// Svix's statuses, whose numbers are their positions here.
const STATUS_TEXTS: [&str; 5] = ["success", "pending", "fail", "sending", "canceled"];

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SvixStatus {
    pub status: usize,
    status_text: &'static str,
}

impl SvixStatus {
    pub const SUCCESS: Self = Self::numbered(0);
    const PENDING: Self = Self::numbered(1);
    pub const FAIL: Self = Self::numbered(2);
    const SENDING: Self = Self::numbered(3);
    const CANCELED: Self = Self::numbered(4);

    const fn numbered(status: usize) -> Self {
        Self { status, status_text: STATUS_TEXTS[status] }
    }

    /// Only SDKs that ask for `expanded_statuses` know `canceled`.
    fn of(record: &DeliveryRecord, is_expanded: bool) -> Self {
        match record.status {
            Status::Succeeded => Self::SUCCESS,
            Status::Pending if record.attempt_count == 0 => Self::PENDING,
            Status::Pending => Self::SENDING,
            Status::Cancelled if is_expanded => Self::CANCELED,
            Status::Failed | Status::Cancelled => Self::FAIL,
        }
    }

    /// The number that the query filters by.
    pub fn wanted(query: &Query) -> Result<Option<usize>, Invalid> {
        query.parsed("status", "a number from 0 to 4")
    }
}

/// A message or an endpoint, with how the one stands at the other.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WithStatus<T> {
    #[serde(flatten)]
    thing: T,
    #[serde(flatten)]
    status: SvixStatus,
    next_attempt: Option<String>,
}

/// Goes through the history of the endpoint in the path, until it has a page of the rows that `rows_of` makes of each
/// delivery. Its message is read if `needs_message`, and given beside it.
///
/// A row's position is `<the delivery's position>.<the text that rows_of gives with the row>`, such as `…0042.<attempt's time>`.
/// Nothing after the dot sorts before all of a delivery's rows, and `~` sorts after them.
pub async fn scan_history<T>(
    api: &Api,
    it: &InApp<Reading>,
    paging: &Paging,
    filter: &Filter,
    needs_message: bool,
    rows_of: impl Fn(&DeliveryRecord) -> Vec<(String, T)>,
) -> Result<ListOut<(T, Option<MessageOut>)>> {
    let (history, webhook_id) = (it.history(api).await?, &it.webhook()?.id);
    // The last delivery of the page before may have more rows, so it is read again.
    let step_back = |position: u64| {
        if paging.order == Order::OldestFirst {
            position.saturating_sub(1)
        } else {
            position.saturating_add(1)
        }
    };
    let after = paging.after_number()?.map(step_back);
    let mut page = HistoryPage {
        statuses: Status::ALL,
        order: paging.order,
        after,
        limit: DELIVERIES_PER_PAGE,
        attempts: Attempts::All,
    };
    let (mut rows, mut go_on_from, mut message_bytes) = (Vec::new(), None, 0);
    for _ in 0..PAGES_PER_REQUEST {
        let (records, has_more) = history.deliveries_of_webhook(webhook_id, page).await?;
        it.visit.count_bytes(&api.shares, BYTES_PER_REQUEST);
        for record in &records {
            if rows.len() > paging.limit || message_bytes > MESSAGE_BYTES_PER_REQUEST {
                return Ok(paging.page(rows, go_on_from));
            }
            let mut own = Vec::from_iter(
                rows_of(record).into_iter().map(|(end, row)| (format!("{:020}.{end}", record.position), row)),
            );
            own.retain(|(position, _)| paging.reaches(position));
            own.sort_by(
                |a, b| if paging.order == Order::OldestFirst { a.0.cmp(&b.0) } else { b.0.cmp(&a.0) },
            );
            // This position lies beyond all of the delivery's rows.
            go_on_from = Some(format!(
                "{:020}.{}",
                record.position,
                if paging.order == Order::OldestFirst { "~" } else { "" }
            ));
            page.after = Some(record.position);
            let mut message = None;
            if !own.is_empty() && (needs_message || filter.channel.is_some()) {
                let logged = history.event_at(record.progress.sequence, &record.progress.event_id).await?;
                message_bytes += logged.as_ref().map_or(0, |logged| logged.event.size() * own.len());
                message = Some(match logged {
                    Some(logged) => MessageOut::new(&logged.event, logged.is_erased, filter.with_content),
                    None => MessageOut::forgotten(record),
                });
            }
            if message.as_ref().is_none_or(|message| filter.allows_channels(message.channels())) {
                rows.extend(own.into_iter().map(|(position, row)| (position, (row, message.clone()))));
            }
        }
        if !has_more {
            return Ok(paging.page(rows, None));
        }
    }
    Ok(paging.page(rows, go_on_from))
}

pub async fn list_by_endpoint(
    api: State,
    it: InApp<Reading>,
    query: Query,
) -> Result<Json<ListOut<WithStatus<Option<MessageOut>>>>> {
    let (paging, filter) = (Paging::new(&query, Order::NewestFirst)?, Filter::new(&query)?);
    it.record_viewing(&api, None).await?;
    let (wanted, is_expanded) = (SvixStatus::wanted(&query)?, query.flag("expanded_statuses", false)?);
    let rows_of = |record: &DeliveryRecord| {
        let status = SvixStatus::of(record, is_expanded);
        let is_wanted = wanted.is_none_or(|wanted| wanted == status.status)
            && filter.allows(record.recorded_at(), &record.progress.event_type);
        Vec::from_iter(
            is_wanted.then(|| ("0".into(), (status, record.progress.next_attempt_at.map(rfc3339)))),
        )
    };
    let page = scan_history(&api, &it, &paging, &filter, true, rows_of).await?;
    page.try_map(|((status, next_attempt), thing)| Ok(WithStatus { thing, status, next_attempt })).map(Json)
}

pub async fn list_by_message(
    api: State,
    it: InApp<Reading>,
    query: Query,
) -> Result<Json<ListOut<WithStatus<EndpointOut>>>> {
    let (paging, message) = (Paging::new(&query, Order::NewestFirst)?, messages::find(&api, &it).await?);
    let is_expanded = query.flag("expanded_statuses", false)?;
    let records = it.history(&api).await?.deliveries_of_event(message.event().key(), Attempts::Last).await?;
    let rows = records.iter().filter_map(|record| {
        let webhook = &it.view.target(&record.progress.webhook_id)?.webhook;
        Some((endpoints::position(webhook), (webhook, record)))
    });
    let page = paging.select(rows.collect()).try_map(|(webhook, record)| {
        Ok(WithStatus {
            thing: endpoints::show(&api, it.access.sight, it.app_id(), webhook)?,
            status: SvixStatus::of(record, is_expanded),
            next_attempt: record.progress.next_attempt_at.map(rfc3339),
        })
    });
    page.map(Json)
}

/// A pending delivery counts as `pending` even between its attempts.
pub async fn stats(api: State, it: InApp<Reading>, query: Query) -> Result<Json<Value>> {
    let (webhook_id, time) =
        (&it.webhook()?.id, query.time("since")?.unwrap_or(0)..=query.time("until")?.unwrap_or(Millis::MAX));
    let history = it.history(&api).await?;
    let count = |status| history.count_deliveries(webhook_id, status, time.clone());
    let (success, pending, fail, canceled) = tokio::try_join!(
        count(Status::Succeeded),
        count(Status::Pending),
        count(Status::Failed),
        count(Status::Cancelled)
    )?;
    Ok(Json(
        json!({"success": success, "pending": pending, "sending": 0, "fail": fail, "canceled": canceled}),
    ))
}

/// Like Svix, it also sends a message to an endpoint that has not had it before.
pub async fn resend(api: State, it: InApp<Retrying>) -> Result<(StatusCode, Json<Value>)> {
    let (webhook, message) = (it.webhook()?, messages::find(&api, &it).await?);
    let Message::Logged(logged) = message else {
        return Err(Code::NotReplayable.because("the message is still queued for its first attempts"));
    };
    // Otherwise support could send any event to a webhook whose requests they can read, such as a chat's.
    let hears_it = || system::hears(it.app_id(), &webhook.subscription, &IndexedEvent::new(&logged.event));
    if !it.caller.has(Right::Write) && logged.went_to(&webhook.id) != Some(true) && !hears_it() {
        return Err(Code::Forbidden
            .because("the endpoint does not take this message; sending it there needs the `manage` scope"));
    }
    deliveries::send_logged(&api, &it.access, &webhook.id, logged).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({}))))
}

#[derive(Deserialize)]
pub struct RecoverIn {
    since: String,
    until: Option<String>,
}

pub async fn recover(
    api: State,
    it: InApp<Retrying>,
    new_id: NewId,
    Body(body): Body<RecoverIn>,
) -> Result<(StatusCode, Json<Value>)> {
    let until = body.until.map(|until| moment("until", &until)).transpose()?;
    let narrowing =
        replays::Narrowing { since: Some(moment("since", &body.since)?), until, event_type: None };
    let job = replays::plan_for_webhook(&api, &it.access, &it.webhook()?.id, new_id, narrowing).await?;
    let job = replays::start(&api, &it.access.actor, job).await?;
    Ok((
        StatusCode::ACCEPTED,
        Json(
            json!({"id": job.id, "status": "running", "task": "endpoint.recover", "updatedAt": rfc3339(time::now())}),
        ),
    ))
}
