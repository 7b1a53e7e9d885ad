//! Sends a request with a bearer token from OAuth 2's client credentials grant.
//!
//! Some providers count tokens by the month, and others block a client that keeps failing. So a token is used for its
//! whole life, and a server that refuses is asked less and less often.

mod answer;
mod request;

use std::sync::Arc;
use std::time::Duration;

use answer::{NoToken, Token};
use hookladder_model::cooldown;
use hookladder_model::oauth2::OAuth2;
use hookladder_model::sent_request::MASK;
use hookladder_shared::text;
use hookladder_shared::time::Millis;
use http::HeaderValue;
use http::header::AUTHORIZATION;
use moka::policy::EvictionPolicy;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use crate::{Deadline, Failure, Own, Post, Reply, Sender};

const MAX_TOKENS: u64 = 10_000;
const MAX_ANSWER_BYTES: usize = 64 << 10;

/// The token server has answered, but with no token that can be used.
#[derive(Clone, Debug, PartialEq)]
pub struct TokenRefusal {
    pub(crate) cause: NoToken,
    /// The time until it is asked again.
    pub wait: Duration,
    /// This attempt has asked nobody, so it need not count.
    pub is_from_earlier_attempt: bool,
}

/// Waits of 1, 4, 16, 64 and 256 seconds, and then of five minutes.
#[derive(Default)]
struct Backoff {
    failures: u32,
    until: Option<Instant>,
}

impl Backoff {
    fn remaining(&self) -> Duration {
        self.until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    fn note_failure(&mut self, asked_for: Option<Duration>) {
        let wait =
            Duration::from_secs(4_u64.saturating_pow(self.failures)).max(asked_for.unwrap_or_default());
        self.until = Some(Instant::now() + wait.min(cooldown::LONGEST));
        self.failures = self.failures.saturating_add(1);
    }
}

/// What this node knows of one webhook's tokens. Whoever holds its lock may fetch one, and the other attempts wait for that.
#[derive(Default)]
struct State {
    token: Option<Token>,
    /// Why the last request got no token, and when.
    failure: Option<(Failure, Instant)>,
    /// Grows while the token server refuses.
    requests: Backoff,
    /// Grows while the receiver refuses new tokens as it did the old ones.
    replacements: Backoff,
    /// The webhook's `updated_at`.
    revision: Millis,
}

impl State {
    /// A change to the webhook ends the waits, as it may have mended their cause. It keeps the token.
    fn note_revision(&mut self, revision: Millis) {
        if revision > self.revision {
            *self = Self { token: self.token.take(), revision, ..Self::default() };
        }
    }
}

pub struct Tokens(moka::sync::Cache<[u8; 16], Arc<Mutex<State>>>);

impl Default for Tokens {
    fn default() -> Self {
        Self(
            moka::sync::Cache::builder()
                .max_capacity(MAX_TOKENS)
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        )
    }
}

fn refuses_token(reply: &Reply) -> bool {
    matches!(reply.status, 401 | 403)
}

/// One attempt of a webhook that has `oauth2`.
struct Attempt<'a> {
    sender: &'a Sender,
    oauth2: &'a OAuth2,
    state: &'a Mutex<State>,
    post: Post,
    is_test: bool,
    began_at: Instant,
    deadline: Deadline,
}

impl Sender {
    /// If the receiver refuses the token, it gets the request once more with a new one.
    pub(crate) async fn send_with_token(
        &self,
        post: Post,
        oauth2: &Own<OAuth2>,
        is_test: bool,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        let state = &*self.tokens.0.get_with(oauth2.cache_key, Arc::default);
        let mut attempt = Attempt {
            sender: self,
            oauth2: &oauth2.value,
            state,
            post,
            is_test,
            began_at: Instant::now(),
            deadline,
        };
        let token = {
            let mut state = attempt.lock().await?;
            state.note_revision(oauth2.revision);
            attempt.token(&mut state).await?
        };
        let reply = attempt.send(&token).await?;
        if !refuses_token(&reply) {
            return Ok(reply);
        }
        let Some(new_token) = attempt.replace(&token).await? else { return Ok(reply) };
        let reply = attempt.send(&new_token).await?;
        if !refuses_token(&reply)
            && let Ok(mut state) = attempt.lock().await
        {
            state.replacements = Backoff::default();
        }
        Ok(reply)
    }
}

fn no_answer(cause: Failure) -> Failure {
    Failure::Network(format!("could not get an OAuth token: {cause}"))
}

impl<'a> Attempt<'a> {
    async fn lock(&self) -> Result<MutexGuard<'a, State>, Failure> {
        timeout_at(self.deadline.at, self.state.lock()).await.map_err(|_| no_answer(self.deadline.failure()))
    }

    async fn token(&self, state: &mut State) -> Result<String, Failure> {
        // A token that arrived during this attempt is as new as any, however short its life.
        let will_do = |token: &&Token| Instant::now() < token.use_until || token.arrived_at >= self.began_at;
        if let Some(token) = state.token.as_ref().filter(will_do) {
            return Ok(token.text.clone());
        }
        let wait = state.requests.remaining();
        match &state.failure {
            Some((Failure::TokenRefused(refusal), _)) if !wait.is_zero() && !self.is_test => {
                Err(Failure::TokenRefused(TokenRefusal {
                    wait,
                    is_from_earlier_attempt: true,
                    ..refusal.clone()
                }))
            }
            Some((failure, at)) if *at >= self.began_at => Err(failure.clone()),
            _ => {
                let fetched = self.fetch(&mut state.requests).await;
                state.failure = fetched.as_ref().err().map(|failure| (failure.clone(), Instant::now()));
                Ok(state.token.insert(fetched?).text.clone())
            }
        }
    }

    /// A token in place of the one that the receiver has `refused`, unless the last such replacement did not help.
    async fn replace(&self, refused: &str) -> Result<Option<String>, Failure> {
        let mut state = self.lock().await?;
        if state.token.as_ref().is_some_and(|token| token.text == refused) {
            if !self.is_test && !state.replacements.remaining().is_zero() {
                return Ok(None);
            }
            state.replacements.note_failure(None);
            state.token = None;
        }
        match self.token(&mut state).await {
            // The receiver has had a request, so this attempt counts.
            Err(Failure::TokenRefused(refusal)) => {
                Err(Failure::TokenRefused(TokenRefusal { is_from_earlier_attempt: false, ..refusal }))
            }
            token => token.map(Some),
        }
    }

    async fn fetch(&self, backoff: &mut Backoff) -> Result<Token, Failure> {
        let (asked_at, post) = (Instant::now(), request::build(self.oauth2, &self.post).map_err(no_answer)?);
        let reply = self.sender.exchange(&post, self.deadline, MAX_ANSWER_BYTES).await.map_err(no_answer)?;
        match answer::read(&reply, asked_at, &request::spellings_of_secret(self.oauth2)) {
            Ok(token) => {
                *backoff = Backoff::default();
                Ok(token)
            }
            Err(cause) => {
                backoff.note_failure(reply.retry_after);
                Err(Failure::TokenRefused(TokenRefusal {
                    cause,
                    wait: backoff.remaining(),
                    is_from_earlier_attempt: false,
                }))
            }
        }
    }

    async fn send(&mut self, token: &str) -> Result<Reply, Failure> {
        self.post.headers.insert(AUTHORIZATION, request::sensitive(format!("Bearer {token}"))?);
        let kept_bytes = self.sender.kept_bytes;
        // The extra bytes complete a token that the limit would cut, so that it is found and masked.
        let reply = self.sender.exchange(&self.post, self.deadline, kept_bytes + token.len()).await?;
        Ok(without(token, reply, kept_bytes))
    }
}

/// Masks the token in a reply that repeats it, as the history is not encrypted, and keeps at most `kept_bytes` of its body.
fn without(token: &str, mut reply: Reply, kept_bytes: usize) -> Reply {
    let limit = text::clip(&reply.body, kept_bytes).len();
    reply.is_cut |= limit < reply.body.len();
    let across_limit =
        reply.body.match_indices(token).find(|(at, _)| (*at..at + token.len()).contains(&limit));
    reply.body = reply.body[..across_limit.map_or(limit, |(at, _)| at)].replace(token, MASK);
    for value in
        reply.headers.values_mut().filter(|value| value.to_str().is_ok_and(|text| text.contains(token)))
    {
        *value = HeaderValue::from_static(MASK);
    }
    reply
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_repeated_token_is_kept_wherever_the_body_is_cut() {
        for kept_bytes in 0..30 {
            let reply = Reply { body: "a TOKEN é TOKEN and so on".into(), ..Reply::default() };
            let kept = without("TOKEN", reply, kept_bytes).body;
            assert!("a *** é *** and so on".starts_with(&kept) && kept.len() <= kept_bytes, "{kept}");
        }
    }
}
