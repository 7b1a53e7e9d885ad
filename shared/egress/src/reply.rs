//! What came of a request: a reply and what it means, or why there was none.

use std::time::Duration;

use hookladder_model::guard::Blocked;
use hookladder_model::sent_request::MASK;
use hookladder_shared::profile::policy::{Policy, Verdict};
use hookladder_shared::{text, time};
use http::{HeaderMap, HeaderValue};

use crate::destination::Unsendable;
use crate::resolver::LookupError;
use crate::tokens::TokenRefusal;

#[derive(Debug, Default)]
pub struct Reply {
    pub status: u16,
    pub retry_after: Option<Duration>,
    pub headers: HeaderMap,
    /// The start of the body.
    pub body: String,
    /// Whether the body was longer than that.
    pub is_cut: bool,
    /// Where a redirect points, in a form that is safe to store.
    pub redirect: Option<String>,
    /// Where this is set, it decides, and the status does not.
    pub meaning: Option<Meaning>,
}

/// What a service that we know says with a reply. Each text is a sentence for the webhook's owner.
#[derive(Debug, PartialEq)]
pub enum Meaning {
    Accepted,
    /// The service asks for fewer requests.
    Throttled(String),
    /// A later attempt may succeed, perhaps once the owner has changed something.
    Failed(String),
    /// No attempt with this event can succeed.
    Rejected(String),
    /// The URL will never work again.
    Gone(String),
}

impl Reply {
    pub fn verdict(&self, policy: &Policy) -> Verdict {
        match self.meaning {
            None => policy.classify(self.status),
            Some(Meaning::Accepted) => Verdict::Delivered,
            Some(Meaning::Throttled(_) | Meaning::Failed(_)) => Verdict::Retry,
            Some(Meaning::Rejected(_)) => Verdict::Rejected,
            Some(Meaning::Gone(_)) => Verdict::Gone,
        }
    }

    /// Whether the receiver has taken the request, though a profile may count fewer statuses as success.
    pub fn is_accepted(&self) -> bool {
        self.meaning.as_ref().map_or((200..300).contains(&self.status), |it| *it == Meaning::Accepted)
    }

    pub fn is_overloaded(&self) -> bool {
        matches!(self.meaning, Some(Meaning::Throttled(_))) || matches!(self.status, 429 | 502..=504)
    }

    /// Why this is no success, if there is more to say than its status.
    pub fn explanation(&self) -> Option<String> {
        use Meaning::{Failed, Gone, Rejected, Throttled};
        let status = self.status;
        match (&self.meaning, &self.redirect) {
            (Some(Throttled(why) | Failed(why) | Rejected(why) | Gone(why)), _) => Some(why.clone()),
            (_, Some(target)) => Some(format!(
                "the receiver answered {status} and points to {target}; redirects are not followed, so make that the webhook's URL"
            )),
            _ if (300..400).contains(&status) => {
                Some(format!("the receiver answered {status}; redirects are not followed"))
            }
            _ => None,
        }
    }

    /// Why this is no success.
    pub fn describe(&self) -> String {
        self.explanation().unwrap_or_else(|| format!("the receiver answered {}", self.status))
    }

    /// With at most `kept_bytes` of its body.
    pub(crate) fn cut_to(mut self, kept_bytes: usize) -> Self {
        self.is_cut |= self.body.len() > kept_bytes;
        self.body.truncate(self.body.floor_char_boundary(kept_bytes));
        self
    }

    /// Masks `token` wherever the reply repeats it, as the history is not encrypted, and keeps at most `kept_bytes` of the
    /// body. Read as many more bytes as the token has, so that it is found where the limit would cut it.
    pub(crate) fn without(mut self, token: &str, kept_bytes: usize) -> Self {
        let limit = text::clip(&self.body, kept_bytes).len();
        self.is_cut |= limit < self.body.len();
        let across_limit =
            self.body.match_indices(token).find(|(at, _)| (*at..at + token.len()).contains(&limit));
        self.body = self.body[..across_limit.map_or(limit, |(at, _)| at)].replace(token, MASK);
        for value in
            self.headers.values_mut().filter(|value| value.to_str().is_ok_and(|text| text.contains(token)))
        {
            *value = HeaderValue::from_static(MASK);
        }
        self
    }
}

/// Why there was no response. No message holds the URL.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("the URL {0}")]
    Blocked(Blocked),
    #[error("timed out after {}", time::Period(*.0))]
    Timeout(Duration),
    #[error("{0}")]
    Network(String),
    #[error("{}", .0.cause)]
    TokenRefused(TokenRefusal),
    #[error(transparent)]
    Unsendable(#[from] Unsendable),
}

impl From<LookupError> for Failure {
    fn from(error: LookupError) -> Self {
        match error {
            LookupError::Blocked(blocked) => Self::Blocked(blocked),
            _ => Self::Network(error.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_repeated_token_is_kept_wherever_the_body_is_cut() {
        for kept_bytes in 0..30 {
            let reply = Reply { body: "a TOKEN é TOKEN and so on".into(), ..Reply::default() };
            let kept = reply.without("TOKEN", kept_bytes).body;
            assert!("a *** é *** and so on".starts_with(&kept) && kept.len() <= kept_bytes, "{kept}");
        }
    }
}
