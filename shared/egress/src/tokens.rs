//! Keeps the short-lived credentials that requests need: OAuth's bearer tokens, and the sessions of AWS roles.
//!
//! Some issuers count tokens by the month, and others block a client that keeps failing. So a token is used for its
//! whole life, and an issuer that refuses is asked less and less often.

use std::sync::Arc;
use std::time::Duration;

use hookladder_model::cooldown;
use hookladder_shared::time::{MINUTE, Millis};
use moka::policy::EvictionPolicy;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use crate::{Deadline, Failure, Reply};

const MAX_TOKENS: u64 = 10_000;

/// A server that gives out tokens.
pub trait Issuer: Sync {
    type Token: Clone + PartialEq + Send + Sync;

    /// How an attempt's error begins if it got no token.
    const ERROR: &'static str;

    fn fetch(
        &self,
        deadline: Deadline,
    ) -> impl Future<Output = Result<Issued<Self::Token>, NotIssued>> + Send;
}

pub struct Issued<T> {
    pub token: T,
    arrived_at: Instant,
    pub use_until: Instant,
}

impl<T> Issued<T> {
    pub fn new(token: T, asked_at: Instant, lifetime: Duration) -> Self {
        // No token may expire on its way to the receiver.
        let margin = MINUTE.min(lifetime / 10);
        Self { token, arrived_at: Instant::now(), use_until: asked_at + lifetime - margin }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum NotIssued {
    /// The issuer has answered, but with no token that can be used.
    #[error("{cause}")]
    Refused { cause: String, retry_after: Option<Duration> },
    #[error(transparent)]
    NoAnswer(#[from] Failure),
}

/// An issuer's refusal, as an attempt meets it.
#[derive(Clone, Debug, PartialEq)]
pub struct TokenRefusal {
    pub(crate) cause: String,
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

/// What this node knows of one client's tokens. Whoever holds its lock may fetch one, and the other attempts wait for that.
struct State<T> {
    issued: Option<Issued<T>>,
    /// Why the last request got no token, and when.
    failure: Option<(Failure, Instant)>,
    /// Grows while the issuer refuses.
    requests: Backoff,
    /// Grows while the receiver refuses new tokens as it did the old ones.
    replacements: Backoff,
    /// The webhook's `updated_at`.
    revision: Millis,
}

impl<T> State<T> {
    fn new(issued: Option<Issued<T>>, revision: Millis) -> Self {
        Self {
            issued,
            failure: None,
            requests: Backoff::default(),
            replacements: Backoff::default(),
            revision,
        }
    }

    /// A change to the webhook ends the waits, as it may have mended their cause. It keeps the token.
    fn note_revision(&mut self, revision: Millis) {
        if revision > self.revision {
            *self = Self::new(self.issued.take(), revision);
        }
    }
}

pub struct Tokens<T>(moka::sync::Cache<[u8; 16], Arc<Mutex<State<T>>>>);

impl<T: Send + 'static> Default for Tokens<T> {
    fn default() -> Self {
        let cache = moka::sync::Cache::builder().max_capacity(MAX_TOKENS);
        Self(cache.eviction_policy(EvictionPolicy::lru()).build())
    }
}

/// The attempt that needs a token.
#[derive(Clone, Copy)]
pub struct Attempt {
    /// The webhook's `updated_at`.
    pub revision: Millis,
    /// Someone is waiting for the result, so a token is asked for even if that has just failed.
    pub is_test: bool,
    pub deadline: Deadline,
}

impl<T: Send + 'static> Tokens<T> {
    /// Attempts with the same `key` share their tokens.
    pub fn supply<I: Issuer<Token = T>>(&self, key: [u8; 16], issuer: I, attempt: Attempt) -> Supply<I> {
        let state = self.0.get_with(key, || Arc::new(Mutex::new(State::new(None, 0))));
        Supply { issuer, state, attempt, began_at: Instant::now() }
    }
}

/// Gives one attempt its tokens.
pub struct Supply<I: Issuer> {
    issuer: I,
    state: Arc<Mutex<State<I::Token>>>,
    attempt: Attempt,
    began_at: Instant,
}

impl<I: Issuer> Supply<I> {
    pub async fn token(&self) -> Result<I::Token, Failure> {
        let mut state = self.lock().await?;
        state.note_revision(self.attempt.revision);
        self.stored_or_new(&mut state).await
    }

    /// Calls `send` with a token. If the receiver refuses that token, it calls it once more with a new one.
    pub async fn send<F: Future<Output = Result<Reply, Failure>>>(
        &self,
        send: impl Fn(I::Token) -> F,
        refuses_token: fn(&Reply) -> bool,
    ) -> Result<Reply, Failure> {
        let token = self.token().await?;
        let reply = send(token.clone()).await?;
        if !refuses_token(&reply) {
            return Ok(reply);
        }
        let Some(new_token) = self.replace(&token).await? else { return Ok(reply) };
        let reply = send(new_token).await?;
        if !refuses_token(&reply)
            && let Ok(mut state) = self.lock().await
        {
            state.replacements = Backoff::default();
        }
        Ok(reply)
    }

    fn no_answer(cause: Failure) -> Failure {
        Failure::Network(format!("{}: {cause}", I::ERROR))
    }

    async fn lock(&self) -> Result<MutexGuard<'_, State<I::Token>>, Failure> {
        let deadline = self.attempt.deadline;
        timeout_at(deadline.at, self.state.lock()).await.map_err(|_| Self::no_answer(deadline.failure()))
    }

    async fn stored_or_new(&self, state: &mut State<I::Token>) -> Result<I::Token, Failure> {
        // A token that arrived during this attempt is as new as any, however short its life.
        let will_do = |it: &&Issued<_>| Instant::now() < it.use_until || it.arrived_at >= self.began_at;
        if let Some(issued) = state.issued.as_ref().filter(will_do) {
            return Ok(issued.token.clone());
        }
        let wait = state.requests.remaining();
        match &state.failure {
            Some((Failure::TokenRefused(refusal), _)) if !wait.is_zero() && !self.attempt.is_test => {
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
                Ok(state.issued.insert(fetched?).token.clone())
            }
        }
    }

    /// A token in place of the one that the receiver has `refused`, unless the last such replacement did not help.
    async fn replace(&self, refused: &I::Token) -> Result<Option<I::Token>, Failure> {
        let mut state = self.lock().await?;
        if state.issued.as_ref().is_some_and(|issued| issued.token == *refused) {
            if !self.attempt.is_test && !state.replacements.remaining().is_zero() {
                return Ok(None);
            }
            state.replacements.note_failure(None);
            state.issued = None;
        }
        match self.stored_or_new(&mut state).await {
            // The receiver has had a request, so this attempt counts.
            Err(Failure::TokenRefused(refusal)) => {
                Err(Failure::TokenRefused(TokenRefusal { is_from_earlier_attempt: false, ..refusal }))
            }
            token => token.map(Some),
        }
    }

    async fn fetch(&self, backoff: &mut Backoff) -> Result<Issued<I::Token>, Failure> {
        match self.issuer.fetch(self.attempt.deadline).await {
            Ok(issued) => {
                *backoff = Backoff::default();
                Ok(issued)
            }
            Err(NotIssued::NoAnswer(cause)) => Err(Self::no_answer(cause)),
            Err(NotIssued::Refused { cause, retry_after }) => {
                backoff.note_failure(retry_after);
                Err(Failure::TokenRefused(TokenRefusal {
                    cause: format!("{}: {cause}", I::ERROR),
                    wait: backoff.remaining(),
                    is_from_earlier_attempt: false,
                }))
            }
        }
    }
}
