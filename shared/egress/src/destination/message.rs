//! A webhook's signed request, as the message that a destination stores.

use std::borrow::Cow;

use hookladder_shared::event::json::to_text;
use hookladder_shared::{Event, ids};
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};
use serde::Serialize;
use url::Url;

use crate::body::SharedBody;
use crate::{AGENT, Post, Request};

/// Why no attempt can get this event into the destination. Each message is for the webhook's owner.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unsendable {
    #[error(
        "the message has {bytes} bytes, and {service} takes at most {most}; make it smaller with a template, or deliver to S3"
    )]
    TooLarge { service: &'static str, bytes: usize, most: usize },
    #[error(
        "the body has the character U+{:04X}, which SQS does not allow; leave it out with a template, or deliver to S3",
        u32::from(*.0)
    )]
    ForbiddenCharacter(char),
    #[error("the body is empty, which SQS does not allow; make one with a template")]
    Empty,
    #[error(
        "the headers have {bytes} bytes, and S3 keeps at most {most} with an object; use fewer `headers`, or a profile with shorter ones"
    )]
    HeadersTooLarge { bytes: usize, most: usize },
}

pub struct Message<'a> {
    request: &'a Request,
    webhook_digest: [u8; 16],
}

impl<'a> Message<'a> {
    pub fn new(request: &'a Request, webhook_digest: [u8; 16]) -> Self {
        Self { request, webhook_digest }
    }

    /// The webhook's URL.
    pub fn url(&self) -> &Url {
        &self.request.post.url
    }

    pub fn event(&self) -> &Event {
        &self.request.event
    }

    pub fn body(&self) -> &SharedBody {
        &self.request.post.body
    }

    /// A copy of the body. Every body is UTF-8, so it has the bytes that were signed.
    pub fn text(&self) -> String {
        self.body().pieces().into_iter().map(String::from_utf8_lossy).collect()
    }

    /// By their names in lower case. The webhook's own `headers` come last.
    pub fn headers(&self) -> Vec<(&str, Cow<'_, str>)> {
        let mut headers = Vec::from_iter(&self.request.post.headers);
        headers.sort_by_key(|(_, value)| value.is_sensitive());
        Vec::from_iter(
            headers
                .into_iter()
                .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes()))),
        )
    }

    /// The same whenever this webhook gets this event, and different for another event with the same id.
    ///
    /// The event's time is left out, because one that its publisher gave none gets another when the broker hands it out again.
    pub fn identity(&self) -> String {
        let (event, sequence) = (self.event(), self.request.sequence.to_be_bytes());
        let [id, event_type, data] = [event.key(), event.event_type(), event.data()].map(str::as_bytes);
        hex::encode(ids::digest(&[&self.webhook_digest, &sequence, id, event_type, data]))
    }

    /// Empty, unless someone has asked for the delivery to be sent again.
    pub fn generation(&self) -> &str {
        &self.request.generation
    }

    /// A request to the service. It uses the webhook's `tls`.
    pub fn request(&self, method: Method, url: Url, mut headers: HeaderMap, body: SharedBody) -> Post {
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        let tls = self.request.post.tls.clone();
        Post { method, url: url.into(), headers, lower_case_headers: true, body, tls, answer_matters: true }
    }

    /// A request in AWS's JSON protocol, in which a header names the `action`.
    pub fn json_request(
        &self,
        url: Url,
        content_type: &'static str,
        action: &'static str,
        input: &impl Serialize,
    ) -> Post {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert("x-amz-target", HeaderValue::from_static(action));
        self.request(Method::POST, url, headers, SharedBody::of_text(to_text(input)))
    }
}
