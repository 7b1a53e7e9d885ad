//! Sends a request with a bearer token from OAuth 2's client credentials grant.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use hookladder_model::oauth2::{ClientAuth, OAuth2};
use hookladder_model::sent_request::MASK;
use hookladder_shared::text;
use hookladder_shared::time::HOUR;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use moka::policy::EvictionPolicy;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};
use url::{Url, form_urlencoded};

use crate::body::SharedBody;
use crate::{Deadline, Failure, Own, Post, Reply, Sender};

const MAX_TOKENS: u64 = 10_000;
const MAX_TOKEN_BYTES: usize = 8 << 10;
const MAX_ANSWER_BYTES: usize = 64 << 10;

/// A token is used for this part of its lifetime, so that none expires on its way to the receiver.
const USED_PART: f64 = 0.9;

/// No token is used for longer, and one that comes without `expires_in` is used for this long.
const LONGEST_USE: Duration = HOUR;

/// Why there is no token. None repeats a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
enum TokenError {
    #[error(transparent)]
    NoResponse(#[from] Failure),
    #[error("the token server answered {status} ({said}); check the webhook's `oauth2`")]
    Refused { status: u16, said: String },
    #[error("the token server gave a token whose type is not Bearer")]
    NotBearer,
    #[error("the token is longer than 8 KiB")]
    TooLong,
    #[error("the token is not printable text")]
    Unprintable,
    #[error("the token URL is damaged")]
    DamagedUrl,
}

/// How a webhook's last request for a token ended.
struct Fetched {
    at: Instant,
    /// The token and until when to use it, or why there is none.
    result: Result<(String, Instant), TokenError>,
}

/// Whoever holds a webhook's lock is fetching its token, and its other attempts wait for that.
pub struct Tokens(moka::sync::Cache<[u8; 16], Arc<Mutex<Option<Fetched>>>>);

impl Default for Tokens {
    fn default() -> Self {
        let cache = moka::sync::Cache::builder().max_capacity(MAX_TOKENS).time_to_idle(LONGEST_USE);
        Self(cache.eviction_policy(EvictionPolicy::lru()).build())
    }
}

impl Sender {
    /// If the receiver answers 401, it gets the request once more with a new token.
    pub(crate) async fn send_with_token(
        &self,
        mut post: Post,
        oauth2: &Own<OAuth2>,
        deadline: Deadline,
    ) -> Result<Reply, Failure> {
        let mut refused = None;
        loop {
            let token =
                timeout_at(deadline.at, self.token(oauth2, &post, refused.as_deref(), deadline)).await;
            let token = token.unwrap_or_else(|_| Err(deadline.failure().into()));
            let failure = |cause| Failure::Network(format!("could not get an OAuth token: {cause}"));
            let token = token.map_err(failure)?;
            post.headers.insert(AUTHORIZATION, sensitive(format!("Bearer {token}")).map_err(failure)?);
            // The extra bytes complete a token that the limit would cut, so that it is found and masked.
            let reply = self.exchange(&post, deadline, self.kept_bytes + token.len()).await?;
            if reply.status != 401 || refused.is_some() {
                return Ok(without(&token, reply, self.kept_bytes));
            }
            refused = Some(token);
        }
    }

    /// A token other than the `refused` one, unless the server gives that out again.
    async fn token(
        &self,
        oauth2: &Own<OAuth2>,
        post: &Post,
        refused: Option<&str>,
        deadline: Deadline,
    ) -> Result<String, TokenError> {
        let (asked_at, slot) = (Instant::now(), self.tokens.0.get_with(oauth2.cache_key, Arc::default));
        let mut last = slot.lock().await;
        let will_do = |fetched: &Fetched| {
            let is_good =
                |(token, until): &(String, Instant)| Instant::now() < *until && refused != Some(token);
            // Those who waited for a fetch share its result, even if that is an error.
            fetched.at >= asked_at || fetched.result.as_ref().is_ok_and(is_good)
        };
        let fetched = match last.take().filter(will_do) {
            Some(fetched) => fetched,
            None => {
                let result = self.fetch(&oauth2.value, post, deadline).await;
                Fetched { at: Instant::now(), result }
            }
        };
        last.insert(fetched).result.clone().map(|(token, _)| token)
    }

    async fn fetch(
        &self,
        oauth2: &OAuth2,
        delivery: &Post,
        deadline: Deadline,
    ) -> Result<(String, Instant), TokenError> {
        let started = Instant::now();
        let post = token_request(oauth2, delivery)?;
        let reply = self.exchange(&post, deadline, MAX_ANSWER_BYTES).await?;
        let (token, lifetime) = read_answer(reply.status, &reply.body, &spellings_of_secret(oauth2))?;
        Ok((
            token,
            started + lifetime.map_or(LONGEST_USE, |lifetime| lifetime.min(LONGEST_USE).mul_f64(USED_PART)),
        ))
    }
}

fn sensitive(text: String) -> Result<HeaderValue, TokenError> {
    let mut value = HeaderValue::try_from(text).map_err(|_| TokenError::Unprintable)?;
    value.set_sensitive(true);
    Ok(value)
}

/// Masks the token in a reply that repeats it, as the history is not encrypted, and keeps at most `kept_bytes` of its body.
fn without(token: &str, mut reply: Reply, kept_bytes: usize) -> Reply {
    let limit = text::clip(&reply.body, kept_bytes).len();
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

fn form_encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// RFC 6749, section 2.3.1, has the id and the secret encoded as in a form first.
fn basic_credentials(oauth2: &OAuth2) -> String {
    let (id, secret) = (form_encoded(&oauth2.shown.client_id), form_encoded(&oauth2.client_secret.reveal()));
    BASE64_STANDARD.encode(format!("{id}:{secret}"))
}

/// The forms in which a token server may repeat the client secret.
fn spellings_of_secret(oauth2: &OAuth2) -> [String; 3] {
    let secret = oauth2.client_secret.reveal();
    [basic_credentials(oauth2), form_encoded(&secret), secret]
}

fn token_request(oauth2: &OAuth2, delivery: &Post) -> Result<Post, TokenError> {
    let (fields, secret) = (&oauth2.shown, oauth2.client_secret.reveal());
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.append_pair("grant_type", "client_credentials");
    for (name, value) in [("scope", &fields.scope), ("audience", &fields.audience)] {
        form.extend_pairs(value.iter().filter(|value| !value.is_empty()).map(|value| (name, value)));
    }
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
    if fields.client_auth == Some(ClientAuth::Body) {
        form.append_pair("client_id", &fields.client_id).append_pair("client_secret", &secret);
    } else {
        headers.insert(AUTHORIZATION, sensitive(format!("Basic {}", basic_credentials(oauth2)))?);
    }
    let url = Arc::new(Url::parse(&fields.token_url).map_err(|_| TokenError::DamagedUrl)?);
    Ok(Post {
        url,
        headers,
        lower_case_headers: false,
        body: SharedBody::of_text(form.finish()),
        tls: delivery.tls.clone(),
    })
}

/// The token, and its lifetime if the server says that. An error never repeats any of the `secrets`.
fn read_answer(
    status: u16,
    body: &str,
    secrets: &[String],
) -> Result<(String, Option<Duration>), TokenError> {
    let answer: Value = serde_json::from_str(body).unwrap_or_default();
    let Some(token) =
        answer["access_token"].as_str().filter(|token| (200..300).contains(&status) && !token.is_empty())
    else {
        let said =
            Vec::from_iter(["error", "error_description"].iter().filter_map(|field| answer[field].as_str()));
        let said = secrets.iter().fold(said.join(": "), |said, secret| said.replace(secret, MASK));
        let said = text::readable(said.as_bytes(), 200);
        let said = if said.is_empty() { "no `access_token` in JSON" } else { &said };
        return Err(TokenError::Refused { status, said: said.into() });
    };
    if answer["token_type"].as_str().is_some_and(|kind| !kind.eq_ignore_ascii_case("bearer")) {
        return Err(TokenError::NotBearer);
    }
    if token.len() > MAX_TOKEN_BYTES {
        return Err(TokenError::TooLong);
    }
    let seconds =
        answer["expires_in"].as_f64().or_else(|| answer["expires_in"].as_str()?.trim().parse().ok());
    Ok((token.into(), seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_repeated_token_is_kept_wherever_the_body_is_cut() {
        for kept_bytes in 0..30 {
            let body = "a TOKEN é TOKEN and so on".into();
            let reply = Reply {
                status: 200,
                retry_after: None,
                headers: HeaderMap::new(),
                body,
                is_cut: false,
                redirect: None,
            };
            let kept = without("TOKEN", reply, kept_bytes).body;
            assert!("a *** é *** and so on".starts_with(&kept) && kept.len() <= kept_bytes, "{kept}");
        }
    }

    #[test]
    fn it_takes_the_answers_that_real_servers_give() {
        for (rest, seconds) in [
            (r#","token_type":"Bearer","expires_in":3600"#, Some(3600)),
            (r#","token_type":"bearer","expires_in":"3599""#, Some(3599)),
            (r#","token_type":"BEARER","expires_in":60.0"#, Some(60)),
            (r#","expires_in":null"#, None),
            (r#","expires_in":-1"#, None),
            ("", None),
        ] {
            let answer = read_answer(200, &format!(r#"{{"access_token":"t"{rest}}}"#), &["hush".into()]);
            assert_eq!(answer, Ok(("t".into(), seconds.map(Duration::from_secs))), "{rest}");
        }
        for (status, body, cause) in [
            (200, "<html>", "no `access_token`"),
            (200, r#"{"access_token":"t","token_type":"DPoP"}"#, "not Bearer"),
            (
                401,
                r#"{"error":"invalid_client","error_description":"hush is wrong"}"#,
                "(invalid_client: *** is wrong)",
            ),
        ] {
            assert!(
                read_answer(status, body, &["hush".into()]).unwrap_err().to_string().contains(cause),
                "{body}"
            );
        }
    }
}
