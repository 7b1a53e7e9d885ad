//! What each app has used, to bill by.

use axum::Json;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use hookladder_database::day_of;
use hookladder_database::usage::{Counts, Grouping, Usage};
use hookladder_history::LongHistory;
use hookladder_model::Invalid;
use hookladder_shared::time::{self, DAY, Millis, Moment};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::search_params::app_id;
use crate::auth::{Observing, Operator};
use crate::params::{Params, given};
use crate::problem::{Code, Result};
use crate::state::State;
use hookladder_shared::text;

const MOST_ROWS: usize = 400_000;

#[derive(Clone, Copy, Deserialize, PartialEq, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Json,
    Csv,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Question {
    /// Only this app, which may have been deleted.
    app: Option<String>,
    /// The first day, in UTC: a date such as 2026-03-01, or any time on that day.
    since: Option<String>,
    /// The last day, which counts in full.
    until: Option<String>,
    /// Any of `app`, `type` and `day`, separated by commas.
    group_by: Option<String>,
    #[param(inline)]
    format: Option<Format>,
}

fn day(field: &'static str, parameter: &Option<String>) -> Result<Option<i32>, Invalid> {
    let Some(text) = given(parameter) else { return Ok(None) };
    let moment = text.parse::<Moment>().or_else(|_| format!("{text}T00:00:00Z").parse());
    let Moment(at) =
        moment.map_err(|_| Invalid::new(field, "must be a date such as 2026-03-01, or a time"))?;
    Ok(Some(day_of(at.as_millisecond())))
}

fn start_of(day: i32) -> Millis {
    i64::from(day) * time::millis(DAY)
}

fn grouping(names: &str) -> Result<Grouping, Invalid> {
    let mut grouping = Grouping::default();
    for name in names.split([',', ' ']).filter(|name| !name.is_empty()) {
        match name {
            "app" => grouping.by_app = true,
            "type" => grouping.by_type = true,
            "day" => grouping.by_day = true,
            _ => return Err(Invalid::new("group_by", "takes any of app, type and day, separated by commas")),
        }
    }
    Ok(grouping)
}

/// It has the fields that it is grouped by.
#[derive(Serialize, ToSchema)]
pub struct UsageRow {
    #[serde(skip_serializing_if = "Option::is_none")]
    app_id: Option<String>,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    event_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(example = "2026-03-01")]
    day: Option<String>,
    events: i64,
    /// Deliveries, each counted once, on the day on which it first succeeded.
    succeeded: i64,
    /// Deliveries, each counted once, on the day on which it first became a dead letter.
    failed: i64,
    attempts: i64,
    /// Of the events' `data`.
    bytes: i64,
}

impl From<Usage> for UsageRow {
    fn from(Usage { app_id, event_type, day, counts }: Usage) -> Self {
        let Counts { events, succeeded, failed, attempts, bytes } = counts;
        let day = day.map(|day| time::timestamp(start_of(day)).strftime("%F").to_string());
        Self { app_id, event_type, day, events, succeeded, failed, attempts, bytes }
    }
}

/// A time from which records are missing, because the history queue was full.
#[derive(Serialize, ToSchema)]
pub struct UsageGap {
    since: i64,
    until: i64,
    records: i64,
}

#[derive(Serialize, ToSchema)]
pub struct UsageReport {
    usage: Vec<UsageRow>,
    /// Unless this is empty, the counts are too low.
    gaps: Vec<UsageGap>,
}

fn as_csv(grouping: Grouping, rows: Vec<UsageRow>) -> Result<Vec<u8>, csv::Error> {
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    let groups = [(grouping.by_app, "app_id"), (grouping.by_type, "type"), (grouping.by_day, "day")];
    let groups = groups.into_iter().filter(|(is_wanted, _)| *is_wanted).map(|(_, name)| name);
    writer.write_record(groups.chain(["events", "succeeded", "failed", "attempts", "bytes"]))?;
    for row in rows {
        writer.serialize(UsageRow {
            app_id: row.app_id.map(text::for_spreadsheet),
            event_type: row.event_type.map(text::for_spreadsheet),
            ..row
        })?;
    }
    writer.into_inner().map_err(|error| error.into_error().into())
}

/// Count events and deliveries
///
/// Needs a database. The counts outlive `retention`, and the app. While records of these days are still queued, it answers 503.
#[utoipa::path(
    get, path = "/usage", tag = "Operations", params(Question),
    responses((status = 200, content((UsageReport = "application/json"), (String = "text/csv"))))
)]
pub async fn get_usage(
    api: State,
    _: Operator<Observing>,
    Params(question): Params<Question>,
) -> Result<Response> {
    let long @ LongHistory { database, .. } = api.long_history()?;
    let first = day("since", &question.since)?.unwrap_or(0);
    let last = day("until", &question.until)?.unwrap_or(i32::MAX - 1);
    Invalid::unless(first <= last, "until", "must not be before `since`")?;
    let grouping = grouping(question.group_by.as_deref().unwrap_or_default())?;
    if database.state().await?.written_until < start_of(last + 1) {
        long.catch_up().await?;
    }
    let usage = database.usage(app_id(&question.app)?, first..=last, grouping, MOST_ROWS + 1).await?;
    if usage.len() > MOST_ROWS {
        return Err(Code::LimitReached
            .because(format!("the answer would have over {MOST_ROWS} rows; ask for fewer days")));
    }
    let usage = Vec::from_iter(usage.into_iter().map(UsageRow::from));
    if question.format == Some(Format::Csv) {
        let headers = [
            (CONTENT_TYPE, "text/csv; charset=utf-8"),
            (CONTENT_DISPOSITION, r#"attachment; filename="usage.csv""#),
        ];
        return Ok((headers, as_csv(grouping, usage).map_err(|error| Code::Unavailable.because(error))?)
            .into_response());
    }
    let gaps = database.gaps(start_of(first)..=start_of(last + 1) - 1).await?.into_iter();
    let gaps = gaps.map(|gap| UsageGap {
        since: time::seconds(gap.since),
        until: time::seconds(gap.until),
        records: gap.records,
    });
    Ok(Json(UsageReport { usage, gaps: gaps.collect() }).into_response())
}
