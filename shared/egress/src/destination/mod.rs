//! Delivers to a cloud service in place of an HTTP endpoint.
//!
//! The webhook's request is built and signed as always. A [`Service`] then wraps its body and headers in a request of
//! the service's own, and reads the answer. That request goes through the guarded client like any other.
//!
//! To add a service, give it a file like `sqs.rs`, a [`Kind`], and an arm in [`Target::new`].

mod answer;
mod eventbridge;
mod message;
mod s3;
mod signature;
mod sqs;
mod sts;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use answer::Advice;
use hookladder_model::app::App;
use hookladder_model::destination::{Credentials, Destination, Kind};
use hookladder_model::webhook::Webhook;
use hookladder_shared::ids;
use hookladder_shared::time::{MINUTE, Millis};
use message::Message;
pub use message::Unsendable;
use signature::{Keys, Signing};
pub use sts::{Identity, Proof, Sts};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::tokens::Attempt;
use crate::{Deadline, Failure, Meaning, Post, Reply, Request, Sender};

/// Enough for the code in any of their errors, however little of a response the history keeps.
const ANSWER_BYTES: usize = 4096;

/// How long an [existence check](Service::existence_check) counts.
const EXISTENCE_LASTS: Duration = MINUTE;

/// What is particular to one kind of destination.
trait Service: Send + Sync {
    /// For errors, such as `SQS`.
    fn name(&self) -> &'static str;

    fn signing(&self) -> Signing;

    /// The request that stores `message`, without AWS's signature.
    fn encode(&self, message: &Message<'_>) -> Result<Post, Unsendable>;

    /// For a service that accepts messages for a place that does not exist: a request that fails in that case.
    fn existence_check(&self, _message: &Message<'_>) -> Option<Post> {
        None
    }

    /// Whether a reply with a status of 2xx confirms that the message is stored.
    fn confirms(&self, reply: &Reply) -> bool;

    fn error_code(&self, reply: &Reply) -> Option<String> {
        answer::error_code(reply)
    }

    /// What an error code means. Those that all services share are in `answer.rs`.
    fn advice(&self, code: &str) -> Option<Advice>;
}

/// One webhook's destination.
pub(crate) struct Target {
    service: Box<dyn Service>,
    region: String,
    credentials: Option<Credentials>,
    external_id: String,
    /// Tells the webhook from every other, in any app.
    webhook_digest: [u8; 16],
    /// The webhook's `updated_at`.
    revision: Millis,
    /// When the last existence check passed. Whoever holds the lock makes the next one, and the other attempts wait for that.
    seen_to_exist_at: Mutex<Option<Instant>>,
}

impl Target {
    pub fn new(app: &App, webhook: &Webhook, destination: Destination) -> Self {
        let Destination { kind, region, bus, credentials } = destination;
        Self {
            service: match kind {
                Kind::Sqs => Box::new(sqs::Sqs),
                Kind::EventBridge => Box::new(eventbridge::EventBridge { bus: bus.unwrap_or_default() }),
                Kind::S3 => Box::new(s3::S3),
            },
            region,
            credentials,
            webhook_digest: ids::digest(&[
                app.id.as_bytes(),
                &app.created_at.to_be_bytes(),
                webhook.id.as_bytes(),
            ]),
            external_id: app.external_id(),
            revision: webhook.updated_at,
            seen_to_exist_at: Mutex::default(),
        }
    }
}

impl Sender {
    pub(crate) async fn send_to_destination(
        &self,
        request: Request,
        target: Arc<Target>,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        let service = &*target.service;
        let attempt = Attempt { revision: target.revision, is_test: request.is_test, deadline };
        let message = Message::new(&request, target.webhook_digest);
        let post = service.encode(&message)?;
        let with_meaning = |mut reply: Reply, meaning| {
            reply.meaning = Some(meaning);
            answer::without_request_bytes(reply).cut_to(self.kept_bytes)
        };

        if let Some(reply) = self.check_existence(&target, &message, attempt).await? {
            let meaning = match answer::meaning(service, &reply) {
                // The service has not seen the event, so that cannot be the cause.
                Meaning::Rejected(why) => Meaning::Failed(why),
                meaning => meaning,
            };
            return Ok(with_meaning(reply, meaning));
        }
        drop(request);
        let reply = self.call(&target, &post, attempt).await?;
        let meaning = answer::meaning(service, &reply);
        Ok(with_meaning(reply, meaning))
    }

    /// Returns the service's reply if the check has failed.
    async fn check_existence(
        &self,
        target: &Target,
        message: &Message<'_>,
        attempt: Attempt,
    ) -> Result<Option<Reply>, Failure> {
        let deadline = attempt.deadline;
        let mut seen_at =
            timeout_at(deadline.at, target.seen_to_exist_at.lock()).await.map_err(|_| deadline.failure())?;
        if !attempt.is_test && seen_at.is_some_and(|at| at.elapsed() < EXISTENCE_LASTS) {
            return Ok(None);
        }
        let Some(check) = target.service.existence_check(message) else { return Ok(None) };
        let reply = self.call(target, &check, attempt).await?;
        *seen_at = reply.is_accepted().then(Instant::now);
        Ok((!reply.is_accepted()).then_some(reply))
    }

    /// Sends `post` with the customer's credentials, and never with the node's.
    async fn call(&self, target: &Target, post: &Post, attempt: Attempt) -> Result<Reply, Failure> {
        let send = |keys| self.sign_and_send(target, post.clone(), keys, attempt.deadline);
        let problem = match (&target.credentials, &self.sts) {
            (Some(Credentials::AccessKey(key)), Some(sts)) if sts.is_own_key(&key.id) => {
                "the access key is the sender's own; enter one of your account"
            }
            (Some(Credentials::Role(role)), Some(sts)) if sts.is_own_role(role) => {
                "the role is the sender's own; enter one of your account"
            }
            (Some(Credentials::AccessKey(key)), _) => return send(Keys::from(key)).await,
            (Some(Credentials::Role(role)), Some(sts)) => {
                let sessions = sts.sessions(role, &target.external_id, attempt);
                return sessions.send(send, answer::says_session_has_ended).await;
            }
            (Some(Credentials::Role(_)), None) => {
                "the sender has no AWS identity with which to assume a role; use an access key"
            }
            (None, _) => "the destination lost its credentials when its URL moved; enter them again",
        };
        Err(Failure::Network(problem.into()))
    }

    async fn sign_and_send(
        &self,
        target: &Target,
        mut post: Post,
        keys: Keys,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        signature::sign(&mut post, target.service.signing(), &target.region, &keys, SystemTime::now())?;
        let kept_bytes = self.kept_bytes.max(ANSWER_BYTES);
        let Some(token) = keys.session_token() else {
            return self.exchange(&post, deadline, kept_bytes).await;
        };
        // An error about a signature repeats the request's headers.
        Ok(self.exchange(&post, deadline, kept_bytes + token.len()).await?.without(token, kept_bytes))
    }
}
