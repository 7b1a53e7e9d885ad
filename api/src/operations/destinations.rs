//! Keeps the node's own AWS identity out of its customers' destinations.

use hookladder_egress::destination::Sts;
use hookladder_model::Invalid;
use hookladder_model::destination::Credentials;
use hookladder_model::webhook::Webhook;
use hookladder_shared::profile::policy::DEFAULT_TIMEOUT;

use crate::auth::{Access, Writing};
use crate::problem::{Code, Result};
use crate::state::Api;

/// The ARN that a customer's role must trust. `app_id` is the app that asks.
pub async fn own_arn<'a>(sts: &'a Sts, app_id: &str) -> Result<&'a str> {
    let unknown = || {
        Code::Unavailable
            .because("AWS did not confirm the sender's own identity; the sender's log has the cause")
    };
    sts.own_arn(app_id, DEFAULT_TIMEOUT).await.ok_or_else(unknown)
}

/// Checks that the caller may use a destination's credentials, if they or the place that they write to differ from `before`.
pub async fn check_credentials(
    api: &Api,
    access: &Access<Writing>,
    before: Option<&Webhook>,
    after: &Webhook,
) -> Result<()> {
    const NOT_YOURS: &str = "is the sender's own; give one of your account";
    let receiver = |webhook: &Webhook| {
        api.node
            .settings
            .encryption_key
            .open(&access.app.id, &webhook.secrets)
            .map(|it| (it.url, it.destination))
    };
    let (old, new) = (before.map(receiver).transpose()?, receiver(after)?);
    if old.as_ref() == Some(&new) {
        return Ok(());
    }
    let (_, destination) = new;
    match (destination.and_then(|it| it.credentials), &api.node.sender.sts) {
        (Some(Credentials::AccessKey(key)), Some(sts)) => {
            Invalid::unless(!sts.is_own_key(&key.id), "destination.access_key_id", NOT_YOURS)?;
        }
        (Some(Credentials::Role(role)), Some(sts)) => {
            Invalid::unless(!sts.is_own_role(&role), "destination.role_arn", NOT_YOURS)?;
            // Roles often trust their whole account and demand no external id. The node would then act in its own account
            // for a customer.
            Invalid::unless(
                access.is_admin() || !role.is_in_account_of(own_arn(sts, &access.app.id).await?),
                "destination.role_arn",
                "is in the sender's own AWS account, so only the admin may choose it and where it writes",
            )?;
        }
        (Some(Credentials::Role(_)), None) => {
            let problem = "cannot be used, as the sender has no AWS identity; give an access key";
            return Err(Invalid::new("destination.role_arn", problem).into());
        }
        (Some(Credentials::AccessKey(_)), None) | (None, _) => {}
    }
    Ok(())
}
