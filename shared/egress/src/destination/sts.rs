//! Assumes customers' roles, through AWS's Security Token Service (STS).
//!
//! The node's own identity stays in this file, and is shown only to the STS that the settings name. As that is the
//! operator's choice, the address guard does not apply.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use hookladder_model::destination::{AccessKey, RoleArn};
use hookladder_runtime::shares::FairSemaphore;
use hookladder_shared::time::MINUTE;
use hookladder_shared::{ids, text};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use reqwest::Client;
use tokio::time::{Instant, timeout_at};
use url::{Url, form_urlencoded};

use super::answer::{error_code, xml_text};
use super::signature::{self, Keys, Signing};
use crate::body::{PAUSE, SharedBody};
use crate::tokens::{Attempt, Issued, Issuer, NotIssued, Supply, Tokens};
use crate::{Deadline, Failure, Post, Reply, describe, read_reply};

/// The shortest that STS allows. A customer who takes back a role's trust stops our deliveries within this time.
const SESSION_LIFETIME: Duration = MINUTE.saturating_mul(15);

const MAX_ANSWER_BYTES: usize = 64 << 10;

/// All apps share STS's quota of requests, so each may have only one of these open.
const MAX_OPEN_REQUESTS: usize = 16;

/// The node's own identity, from the settings.
pub struct Identity {
    pub proof: Proof,
    pub sts_url: Url,
}

pub enum Proof {
    /// With a role, the node assumes that first.
    AccessKey(AccessKey, Option<RoleArn>),
    /// A file with a token that the role trusts. Kubernetes replaces the token now and then.
    WebIdentity(PathBuf, RoleArn),
}

pub struct Sts {
    proof: Proof,
    url: Url,
    client: Client,
    own_sessions: Tokens<Keys>,
    customers_sessions: Tokens<Keys>,
    open_requests: FairSemaphore,
    /// The ARN of the user whose access key the node has, once STS has told it.
    user_arn: OnceLock<String>,
}

impl Sts {
    pub(crate) fn new(Identity { proof, sts_url }: Identity, client: Client) -> Self {
        Self {
            proof,
            url: sts_url,
            client,
            own_sessions: Tokens::default(),
            customers_sessions: Tokens::default(),
            open_requests: FairSemaphore::new(MAX_OPEN_REQUESTS, 1),
            user_arn: OnceLock::new(),
        }
    }

    pub fn is_own_key(&self, id: &str) -> bool {
        matches!(&self.proof, Proof::AccessKey(key, _) if key.id == id)
    }

    pub fn is_own_role(&self, role: &RoleArn) -> bool {
        match &self.proof {
            Proof::AccessKey(_, Some(own)) | Proof::WebIdentity(_, own) => own.is_same_role(role),
            Proof::AccessKey(_, None) => false,
        }
    }

    /// The ARN that a customer's role must trust. `None` if STS had to be asked and did not tell; the log has the cause.
    pub async fn own_arn(&self, app_id: &str, timeout: Duration) -> Option<&str> {
        let key = match &self.proof {
            Proof::AccessKey(_, Some(role)) | Proof::WebIdentity(_, role) => return Some(role.as_str()),
            Proof::AccessKey(key, None) => key,
        };
        if self.user_arn.get().is_none() {
            let deadline = Deadline { at: Instant::now() + timeout, timeout };
            let _turn = timeout_at(deadline.at, self.open_requests.acquire(app_id, 1)).await.ok()?;
            let reply = self.call(&[("Action", "GetCallerIdentity")], Some(&key.into()), deadline).await;
            let arn = reply.map_err(NotIssued::from).and_then(|reply| {
                xml_text(&reply.body, "Arn").filter(|_| reply.is_accepted()).ok_or_else(|| refusal(&reply))
            });
            let _ = self.user_arn.set(arn.inspect_err(log_own_failure).ok()?);
        }
        self.user_arn.get().map(String::as_str)
    }

    /// All of an app's webhooks that name a role share its session.
    pub(super) fn sessions<'a>(
        &'a self,
        role: &'a RoleArn,
        external_id: &'a str,
        attempt: Attempt,
    ) -> Supply<CustomersRole<'a>> {
        let key = ids::digest(&[external_id.as_bytes(), role.as_str().as_bytes()]);
        self.customers_sessions.supply(key, CustomersRole { sts: self, role, external_id }, attempt)
    }

    async fn own_keys(&self, deadline: Deadline) -> Result<Keys, Failure> {
        // Neither a customer's change nor a customer's test ends the wait after a refusal.
        let attempt = Attempt { revision: 0, is_test: false, deadline };
        self.own_sessions.supply([0; 16], OwnIdentity(self), attempt).token().await
    }

    /// Asks for a session of `role`. The `form` has the action and its own parameters.
    async fn assume(
        &self,
        role: &RoleArn,
        form: &[(&str, &str)],
        keys: Option<&Keys>,
        deadline: Deadline,
    ) -> Result<Issued<Keys>, NotIssued> {
        let (asked_at, seconds) = (Instant::now(), SESSION_LIFETIME.as_secs().to_string());
        let session =
            [("RoleArn", role.as_str()), ("RoleSessionName", "hookladder"), ("DurationSeconds", &seconds)];
        let reply = self.call(&[form, &session].concat(), keys, deadline).await?;
        let field = |name| xml_text(&reply.body, name).filter(|text| reply.is_accepted() && !text.is_empty());
        match ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(field) {
            [Some(id), Some(secret), token @ Some(_)] => {
                Ok(Issued::new(Keys::new(id, secret, token), asked_at, SESSION_LIFETIME))
            }
            _ => Err(refusal(&reply)),
        }
    }

    async fn call(
        &self,
        form: &[(&str, &str)],
        keys: Option<&Keys>,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(form)
            .append_pair("Version", "2011-06-15")
            .finish();
        let mut post = Post {
            method: Method::POST,
            url: self.url.clone().into(),
            headers: HeaderMap::from_iter([(
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            )]),
            lower_case_headers: true,
            body: SharedBody::of_text(body),
            tls: None,
            answer_matters: true,
        };
        if let Some(keys) = keys {
            signature::sign(&mut post, Signing::named("sts"), region_of(&self.url), keys, SystemTime::now())?;
        }
        let (response, _) = timeout_at(deadline.at, crate::post(&self.client, &post, PAUSE))
            .await
            .map_err(|_| deadline.failure())?;
        let response = response.map_err(|error| Failure::Network(format!("STS: {}", describe(error))))?;
        Ok(read_reply(response, &post, deadline, MAX_ANSWER_BYTES).await)
    }
}

/// The region follows `sts` in an endpoint's name. The global endpoint has none, and is in us-east-1.
fn region_of(url: &Url) -> &str {
    let mut from_sts =
        url.domain().unwrap_or_default().split('.').skip_while(|it| !["sts", "sts-fips"].contains(it));
    from_sts.nth(1).filter(|label| label.contains('-')).unwrap_or("us-east-1")
}

/// Only the error's code is repeated, as its message tells of the node's identity.
fn refusal(reply: &Reply) -> NotIssued {
    let status = reply.status;
    let cause = match error_code(reply).as_deref() {
        Some("AccessDenied") => format!(
            "STS answered {status} with AccessDenied: check the role's ARN, and that it has the trust policy that the sender gives for it"
        ),
        Some(code @ ("InvalidClientTokenId" | "SignatureDoesNotMatch" | "ExpiredToken")) => {
            format!("STS answered {status} with {code}: the sender's own credentials are at fault")
        }
        Some(code) => format!("STS answered {status} with {code}"),
        None => format!("STS answered {status} with nothing that can be used"),
    };
    NotIssued::Refused { cause, retry_after: reply.retry_after }
}

fn log_own_failure(error: &NotIssued) {
    tracing::error!(%error, "cannot use the node's AWS identity; check the settings that begin with `aws_`");
}

struct OwnIdentity<'a>(&'a Sts);

fn read_token(file: &Path) -> Result<String, NotIssued> {
    let unreadable = |cause: String| NotIssued::Refused {
        cause: format!("`aws_web_identity_token_file` cannot be read: {cause}"),
        retry_after: None,
    };
    let bytes = std::fs::read(file).map_err(|error| unreadable(error.to_string()))?;
    Ok(text::decode(&bytes).map_err(|error| unreadable(error.to_string()))?.trim().to_owned())
}

impl OwnIdentity<'_> {
    async fn session(&self, deadline: Deadline) -> Result<Issued<Keys>, NotIssued> {
        match &self.0.proof {
            Proof::AccessKey(key, None) => Ok(Issued::new(key.into(), Instant::now(), SESSION_LIFETIME)),
            Proof::AccessKey(key, Some(role)) => {
                self.0.assume(role, &[("Action", "AssumeRole")], Some(&key.into()), deadline).await
            }
            Proof::WebIdentity(file, role) => {
                let form =
                    [("Action", "AssumeRoleWithWebIdentity"), ("WebIdentityToken", &read_token(file)?)];
                self.0.assume(role, &form, None, deadline).await
            }
        }
    }
}

impl Issuer for OwnIdentity<'_> {
    type Token = Keys;

    const ERROR: &'static str = "the sender's own AWS identity does not work, so tell the sender";

    async fn fetch(&self, deadline: Deadline) -> Result<Issued<Keys>, NotIssued> {
        self.session(deadline).await.inspect_err(log_own_failure)
    }
}

pub(super) struct CustomersRole<'a> {
    sts: &'a Sts,
    role: &'a RoleArn,
    external_id: &'a str,
}

impl Issuer for CustomersRole<'_> {
    type Token = Keys;

    const ERROR: &'static str = "could not assume the role";

    async fn fetch(&self, deadline: Deadline) -> Result<Issued<Keys>, NotIssued> {
        let Self { sts, role, external_id } = *self;
        let own_keys = sts.own_keys(deadline).await.map_err(|failure| match failure {
            // The webhook then waits, so that its deliveries do not spend their attempts one after another.
            Failure::TokenRefused(refusal) => {
                NotIssued::Refused { cause: refusal.cause, retry_after: Some(refusal.wait) }
            }
            failure => failure.into(),
        })?;
        let turn = timeout_at(deadline.at, sts.open_requests.acquire(external_id, 1));
        let _turn = turn.await.map_err(|_| deadline.failure())?;
        let form = [("Action", "AssumeRole"), ("ExternalId", external_id)];
        sts.assume(role, &form, Some(&own_keys), deadline).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_region_is_read_from_the_endpoints_name() {
        for (host, region) in [
            ("sts.eu-west-1.amazonaws.com", "eu-west-1"),
            ("sts-fips.us-east-2.amazonaws.com", "us-east-2"),
            ("vpce-0a1b.sts.ap-south-1.vpce.amazonaws.com", "ap-south-1"),
            ("sts.cn-north-1.amazonaws.com.cn", "cn-north-1"),
            ("sts.amazonaws.com", "us-east-1"),
            ("127.0.0.1:5000", "us-east-1"),
        ] {
            assert_eq!(region_of(&format!("https://{host}").parse().unwrap()), region);
        }
    }
}
