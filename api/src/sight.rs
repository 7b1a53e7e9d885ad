//! How much of a customer's data a caller may see.

use hookladder_model::delivery::safe_error;
use hookladder_model::message::{Reason, Summary};
use hookladder_model::url_mask;

use crate::problem::{Code, Result};

/// Whoever may not change a webhook sees no part of its URL that may be a secret.
#[derive(Clone, Copy, PartialEq)]
pub enum Sight {
    Everything,
    /// Everything but the secret parts of the URLs in the config file.
    AllButFixedUrls,
    /// Payloads, and URLs without their secret parts.
    MaskedUrls,
    /// No payload, request or response, and of a URL only its origin.
    NoPayloads,
}

impl Sight {
    pub fn sees_payloads(self) -> bool {
        self != Self::NoPayloads
    }

    /// `is_fixed` says whether the config file defines the webhook.
    pub fn url(self, url: String, is_fixed: bool) -> String {
        match self {
            Self::Everything => url,
            Self::AllButFixedUrls if !is_fixed => url,
            Self::AllButFixedUrls | Self::MaskedUrls => url_mask::mask(&url),
            Self::NoPayloads => url_mask::origin_only(&url),
        }
    }

    pub fn error(self, error: &str) -> String {
        if self.sees_payloads() { error.to_owned() } else { safe_error(error) }
    }

    pub fn dead_letter(self, summary: Summary) -> Summary {
        let error = match summary.reason {
            Reason::InvalidEvent if !self.sees_payloads() => {
                "the event is invalid; the details are hidden with its payload".into()
            }
            _ => self.error(&summary.error),
        };
        Summary { error, ..summary }
    }

    /// With searches for text, a payload could be guessed a letter at a time.
    pub fn permit_search(self, text: Option<&str>) -> Result<()> {
        match text.is_none() || self.sees_payloads() {
            true => Ok(()),
            false => Err(Code::Forbidden
                .because("searching with `q` needs the `read` scope; look up a whole value with `ref`")),
        }
    }
}
