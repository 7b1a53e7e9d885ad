//! Creating app tokens.

use hookladder_model::Invalid;
use hookladder_model::audit::{ActorKind, Fields};
use hookladder_model::token::{Grant, Right, Scope, Token};
use hookladder_model::webhook_change::PeriodSchema;
use hookladder_shared::time::{self, DAY, Period};
use serde::Deserialize;
use utoipa::ToSchema;

use crate::auth::{Access, Managing};
use crate::idempotency::NewId;
use crate::problem::{Code, Problem, Result};
use crate::state::Api;

const MAX_TOKENS: usize = 1000;
const SCOPES: [Scope; 4] = [Scope::Read, Scope::Write, Scope::Publish, Scope::Stream];

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    /// A label, such as the user that it is for. The audit trail shows it.
    #[schema(max_length = 255)]
    pub name: Option<String>,
    #[schema(min_items = 1)]
    pub scopes: Vec<Scope>,
    /// Without it, the token lasts until it is revoked, or the key that made it is.
    #[schema(value_type = Option<PeriodSchema>)]
    pub expires_in: Option<Period>,
}

pub struct Issued {
    pub token: Token,
    /// What its holder sends. It is stored nowhere.
    pub text: String,
    /// Only for a token that may read.
    pub portal_url: Option<String>,
}

pub async fn create(api: &Api, access: &Access<Managing>, new_id: NewId, new: NewToken) -> Result<Issued> {
    let scopes: Vec<Scope> = SCOPES.into_iter().filter(|scope| new.scopes.contains(scope)).collect();
    Invalid::unless(!scopes.is_empty(), "scopes", "must list some of read, write, publish and stream")?;
    // Otherwise someone who leaves could keep their access to a customer.
    let is_staff = access.actor.kind == ActorKind::Staff;
    let is_short = new.expires_in.is_some_and(|Period(lifetime)| lifetime <= DAY);
    Invalid::unless(
        is_short || !is_staff,
        "expires_in",
        "must be at most 1d for staff; only a key can make a token that lasts longer",
    )?;
    let (app, store) = (&access.app, &api.node.store);
    let grant = Grant { id: new_id.with_prefix("tok"), name: new.name, scopes, expires_in: new.expires_in };
    let (mut token, text) = Token::issue(&app.id, grant, time::now())?;
    token.made_by = access.actor.id.clone().filter(|_| !is_staff);
    if store.tokens().list(&app.id).await?.len() >= MAX_TOKENS {
        return Err(Code::LimitReached
            .because(format!("an app may have {MAX_TOKENS} tokens; delete some, or let them expire")));
    }
    api.node.journal.require_broker()?;
    let action = access
        .action("token.created", &token.id)
        .changing(&Fields::default(), &Fields::of_credential(&token));
    if !api.node.audit.record_write(action, store.tokens().create(&app.id, &token)).await? {
        return Err(Problem::not_found("app"));
    }
    // If the key was revoked meanwhile, the search for its tokens may have passed this app already.
    if let Some(key_id) = &token.made_by
        && store.keys().get(key_id).await?.is_none()
    {
        store.tokens().revoke(&app.id, &token.id).await?;
        return Err(Code::Unauthorized.because("the key has been revoked"));
    }
    // A fragment reaches no server, log or `Referer`.
    let portal_url = token.grants(Right::Read).then(|| format!("{}/ui/#token={text}", api.public_url));
    Ok(Issued { token, text, portal_url })
}
