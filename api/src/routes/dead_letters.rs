//! Dead letters, one at a time.

use axum::Json;
use axum::http::StatusCode;
use base64::prelude::*;
use hookladder_shared::archive::{Found, Selector};
use hookladder_shared::ids;
use hookladder_shared::message::{DeadLetter, Reason, Summary};
use hookladder_shared::model::Invalid;
use hookladder_shared::model::token::Scope;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::log::EventView;
use crate::auth::Caller;
use crate::input::{Id, Params};
use crate::paging::{self, Page};
use crate::problem::{Code, Problem, Result};
use crate::{Api, State};

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// An app token always has its own.
    pub app: Option<String>,
    pub webhook: Option<String>,
    #[param(inline)]
    pub reason: Option<Reason>,
}

impl Filter {
    /// What the filter selects among the dead letters of `own_app`, or of all apps for the admin.
    pub fn selector(self, own_app: Option<&str>) -> Result<Selector> {
        for (field, id) in [("app", &self.app), ("webhook", &self.webhook)] {
            Invalid::unless(id.as_deref().is_none_or(ids::is_name), field, "is not an id")?;
        }
        if self.app.as_deref().zip(own_app).is_some_and(|(asked, own)| asked != own) {
            return Err(Problem::not_found("app"));
        }
        let app = self.app.or(own_app.map(str::to_owned));
        Ok(Selector {
            app,
            webhook: self.webhook,
            reason: self.reason,
            hide_invalid: own_app.is_some(),
            ..Selector::default()
        })
    }
}

#[derive(Serialize, ToSchema)]
pub struct DeadLetterPage {
    dead_letters: Vec<Summary>,
    next_cursor: Option<String>,
}

/// List dead letters
///
/// A search far into the archive may answer with a short page and a cursor.
#[utoipa::path(get, path = "/dead-letters", tag = "Dead letters", params(Filter, Page), responses((status = 200, body = DeadLetterPage)))]
pub async fn list_dead_letters(
    api: State,
    caller: Caller,
    Params(filter): Params<Filter>,
    Params(page): Params<Page>,
) -> Result<Json<DeadLetterPage>> {
    let selector = filter.selector(caller.confined_to(Scope::Read)?)?;
    let (dead_letters, next) = api.archive.list(&selector, page.position()?, page.limit()).await?;
    Ok(Json(DeadLetterPage { dead_letters, next_cursor: next.map(paging::cursor) }))
}

async fn find(api: &Api, caller: &Caller, scope: Scope, id: &str) -> Result<Found<DeadLetter>> {
    let selector = Filter::default().selector(caller.confined_to(scope)?)?;
    let found = api.archive.find(id).await?.filter(|(_, letter)| selector.selects(&letter.summary));
    found.ok_or_else(|| Problem::not_found("dead letter"))
}

#[derive(Serialize, ToSchema)]
#[schema(as = DeadLetter)]
pub struct DeadLetterView {
    #[serde(flatten)]
    summary: Summary,
    #[serde(skip_serializing_if = "Option::is_none")]
    event: Option<EventView>,
    /// For the admin alone: the bytes published, of an event that was invalid or had no app.
    #[serde(skip_serializing_if = "Option::is_none")]
    original_base64: Option<String>,
}

/// Get a dead letter, with its event
#[utoipa::path(get, path = "/dead-letters/{id}", tag = "Dead letters", responses((status = 200, body = DeadLetterView)))]
pub async fn get_dead_letter(api: State, caller: Caller, Id(id): Id) -> Result<Json<DeadLetterView>> {
    let (_, DeadLetter { summary, mut content }) = find(&api, &caller, Scope::Read, &id).await?;
    if let Some(event) = &mut content.event {
        api.node.registry.catalogue().await?.redact_shared(event);
    }
    let original = content.original.filter(|_| matches!(caller, Caller::Admin));
    let original_base64 = original.map(|original| BASE64_STANDARD.encode(original.0));
    Ok(Json(DeadLetterView { summary, event: content.event.as_deref().map(Into::into), original_base64 }))
}

/// Delete a dead letter
#[utoipa::path(delete, path = "/dead-letters/{id}", tag = "Dead letters", responses((status = 204, description = "Deleted")))]
pub async fn delete_dead_letter(api: State, caller: Caller, Id(id): Id) -> Result<StatusCode> {
    let (offset, _) = find(&api, &caller, Scope::Write, &id).await?;
    api.archive.resolve(vec![offset]).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn replay(api: &Api, offset: u64, letter: &DeadLetter) -> Result<()> {
    let nowhere = || {
        Code::NotReplayable
            .because("its routing key was no app's id; publish its bytes again with the right one")
    };
    api.archive.publisher.publish([api.archive.successor(letter).ok_or_else(nowhere)?]).await?;
    Ok(api.archive.resolve(vec![offset]).await?)
}

/// Replay a dead letter
///
/// The ids stay the same and the schedule starts afresh. If it fails again, there is a new dead letter.
#[utoipa::path(post, path = "/dead-letters/{id}/replay", tag = "Dead letters", responses((status = 202, body = Summary)))]
pub async fn replay_dead_letter(
    api: State,
    caller: Caller,
    Id(id): Id,
) -> Result<(StatusCode, Json<Summary>)> {
    let (offset, letter) = find(&api, &caller, Scope::Write, &id).await?;
    replay(&api, offset, &letter).await?;
    Ok((StatusCode::ACCEPTED, Json(letter.summary)))
}
