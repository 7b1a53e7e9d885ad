//! Finding and replaying single dead letters.

use hookladder_history::archive::{Effort, Lookup, OpenLetter};
use hookladder_model::Invalid;
use hookladder_model::app::App;
use hookladder_model::archive::Selector;
use hookladder_model::delivery::DeliveryRecord;
use hookladder_model::message::Reason;
use hookladder_shared::ids;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::auth::Access;
use crate::problem::{Problem, Result};
use crate::state::Api;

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
    /// What the filter selects among the dead letters of `own_app`, or of all apps for the admin token and keys.
    pub fn selector(self, own_app: Option<&App>) -> Result<Selector> {
        for (field, id) in [("app", &self.app), ("webhook", &self.webhook)] {
            Invalid::unless(id.as_deref().is_none_or(ids::is_name), field, "is not an id")?;
        }
        if self.app.as_deref().zip(own_app).is_some_and(|(asked, own)| asked != own.id) {
            return Err(Problem::not_found("app"));
        }
        let app = self.app.or(own_app.map(|app| app.id.clone()));
        Ok(Selector {
            app,
            webhook: self.webhook,
            reason: self.reason,
            hide_invalid: own_app.is_some(),
            app_epoch: own_app.map(|app| app.created_at),
            ..Selector::default()
        })
    }
}

/// Looks among the dead letters of `own_app`, or of all apps for the admin token and keys.
pub async fn look_up(api: &Api, own_app: Option<&App>, id: &str) -> Result<Lookup> {
    let effort = if own_app.is_some() { Effort::FOR_AN_APP } else { Effort::FOR_THE_ADMIN };
    Ok(api.archive.find(id, &Filter::default().selector(own_app)?, effort).await?)
}

/// The delivery's dead letter, if it has one that is still open.
pub async fn of_delivery<N>(
    api: &Api,
    access: &Access<N>,
    record: &DeliveryRecord,
) -> Result<Option<Box<OpenLetter>>> {
    let Some((_, id)) = record.progress.dead_letter() else { return Ok(None) };
    Ok(look_up(api, access.own_app(), id).await?.found())
}

pub async fn replay(api: &Api, open: &OpenLetter) -> Result<()> {
    api.archive.publisher.publish([api.archive.successor(&open.letter).await?]).await?;
    Ok(api.archive.resolve(vec![open.offset]).await?)
}
