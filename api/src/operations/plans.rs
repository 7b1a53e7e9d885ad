//! Holds an app's own tokens to its `limits`. Dispatchers enforce the rate itself.

use hookladder_model::webhook::Webhook;

use crate::auth::{Access, Writing};
use crate::problem::{Code, Problem, Result};
use crate::state::Api;

/// Checks that the caller may add the webhook. If that depends on the app's others, it returns the version of the app at
/// which it is so.
pub async fn check_room_for(
    api: &Api,
    access: &Access<Writing>,
    webhook: &Webhook,
) -> Result<Option<String>> {
    let Some(most) = access.own_app().and_then(|app| app.limits.webhooks) else { return Ok(None) };
    let view = api.node.registry.reload(&access.app.id).await?.ok_or_else(|| Problem::not_found("app"))?;
    // An earlier try of the same request may have taken the last place.
    if view.targets.len() >= most as usize && view.target(&webhook.id).is_none() {
        let count = view.targets.len();
        return Err(Code::LimitReached
            .because(format!("your plan's limit of webhooks is {most}, and you have {count}")));
    }
    Ok(Some(view.version.clone()))
}

/// A rate that the webhook had `before` may stay, although the plan has been lowered since.
pub fn check_rate(access: &Access<Writing>, rate: Option<f64>, before: Option<f64>) -> Result<()> {
    match access.own_app().and_then(|app| app.limits.rate_limit) {
        Some(most) if rate != before && rate > Some(most) => Err(Code::LimitReached.because(format!(
            "`rate_limit` may be at most {most}, which your plan allows for all webhooks together"
        ))),
        _ => Ok(()),
    }
}
