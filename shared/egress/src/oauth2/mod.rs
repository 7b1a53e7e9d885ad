//! Sends a request with a bearer token from OAuth 2's client credentials grant.

mod answer;
mod request;

use hookladder_model::delivery::TOKEN_ERROR;
use hookladder_model::oauth2::OAuth2;
use http::header::AUTHORIZATION;
use tokio::time::Instant;

use crate::tokens::{Attempt, Issued, Issuer, NotIssued};
use crate::{Deadline, Failure, Own, Post, Reply, Sender};

const MAX_ANSWER_BYTES: usize = 64 << 10;

struct TokenServer<'a> {
    sender: &'a Sender,
    oauth2: &'a OAuth2,
    /// The request that needs the token.
    delivery: &'a Post,
}

impl Issuer for TokenServer<'_> {
    type Token = String;

    const ERROR: &'static str = TOKEN_ERROR;

    async fn fetch(&self, deadline: Deadline) -> Result<Issued<String>, NotIssued> {
        let (asked_at, post) = (Instant::now(), request::build(self.oauth2, self.delivery)?);
        let reply = self.sender.exchange(&post, deadline, MAX_ANSWER_BYTES).await?;
        answer::read(&reply, asked_at, &request::spellings_of_secret(self.oauth2))
            .map_err(|cause| NotIssued::Refused { cause: cause.to_string(), retry_after: reply.retry_after })
    }
}

impl Sender {
    /// If the receiver refuses the token, it gets the request once more with a new one.
    pub(crate) async fn send_with_token(
        &self,
        post: &Post,
        oauth2: &Own<OAuth2>,
        is_test: bool,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        let server = TokenServer { sender: self, oauth2: &oauth2.value, delivery: post };
        let attempt = Attempt { revision: oauth2.revision, is_test, deadline };
        let send = |token| self.send_as_bearer(post.clone(), token, deadline);
        let refuses_token = |reply: &Reply| matches!(reply.status, 401 | 403);
        self.bearer_tokens.supply(oauth2.cache_key, server, attempt).send(send, refuses_token).await
    }

    async fn send_as_bearer(
        &self,
        mut post: Post,
        token: String,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        post.headers.insert(AUTHORIZATION, crate::sensitive(format!("Bearer {token}"))?);
        let reply = self.exchange(&post, deadline, self.kept_bytes + token.len()).await?;
        Ok(reply.without(&token, self.kept_bytes))
    }
}
