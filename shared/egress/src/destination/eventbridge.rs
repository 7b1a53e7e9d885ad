//! Amazon EventBridge. The event's `detail` holds the `headers` and the `body`.
//!
//! The body is a string there, because EventBridge writes JSON out anew, and a signature needs the very bytes.

use std::borrow::Cow;
use std::collections::BTreeMap;

use hookladder_shared::event::json::to_text;
use hookladder_shared::text;
use serde::Serialize;
use serde_json::{Value, json};

use super::Service;
use super::answer::Advice::{self, Mend, Reject};
use super::answer::{self, plain_code};
use super::message::{Message, Unsendable};
use super::signature::Signing;
use crate::{Post, Reply};

const SOURCE: &str = "hookladder";
const CONTENT_TYPE: &str = "application/x-amz-json-1.1";

/// The source, the type and the detail together must be less than 1 MiB.
const MAX_BYTES: usize = (1 << 20) - 1;
const MAX_DETAIL_TYPE_BYTES: usize = 128;

pub struct EventBridge {
    pub bus: String,
}

#[derive(Serialize)]
struct Detail<'a> {
    headers: BTreeMap<&'a str, Cow<'a, str>>,
    body: String,
}

/// What the answer says of the one entry that was sent.
fn entry(reply: &Reply) -> Value {
    let answer: Value = serde_json::from_str(&reply.body).unwrap_or_default();
    answer["Entries"][0].clone()
}

impl Service for EventBridge {
    fn name(&self) -> &'static str {
        "EventBridge"
    }

    fn signing(&self) -> Signing {
        Signing::named("events")
    }

    fn encode(&self, message: &Message<'_>) -> Result<Post, Unsendable> {
        let detail_type = text::clip(message.event().event_type(), MAX_DETAIL_TYPE_BYTES);
        let detail =
            to_text(&Detail { headers: BTreeMap::from_iter(message.headers()), body: message.text() });
        let bytes = SOURCE.len() + detail_type.len() + detail.len();
        if bytes > MAX_BYTES {
            return Err(Unsendable::TooLarge { service: self.name(), bytes, most: MAX_BYTES });
        }
        let entry =
            json!({"EventBusName": self.bus, "Source": SOURCE, "DetailType": detail_type, "Detail": detail});
        let input = BTreeMap::from([("Entries", [entry])]);
        Ok(message.json_request(message.url().clone(), CONTENT_TYPE, "AWSEvents.PutEvents", &input))
    }

    /// `PutEvents` reports success for a bus that does not exist, and drops the event. Every account has the bus `default`.
    fn existence_check(&self, message: &Message<'_>) -> Option<Post> {
        let input = json!({"Name": self.bus});
        let check = || {
            message.json_request(message.url().clone(), CONTENT_TYPE, "AWSEvents.DescribeEventBus", &input)
        };
        (self.bus != "default").then(check)
    }

    fn confirms(&self, reply: &Reply) -> bool {
        let entry = entry(reply);
        entry["EventId"].is_string() && entry["ErrorCode"].is_null()
    }

    /// An entry's failure comes with the status 200.
    fn error_code(&self, reply: &Reply) -> Option<String> {
        entry(reply)["ErrorCode"].as_str().and_then(plain_code).or_else(|| answer::error_code(reply))
    }

    fn advice(&self, code: &str) -> Option<Advice> {
        Some(match code {
            "ResourceNotFound" | "InvalidAccountId" => {
                Mend("there is no such event bus; check its name and the region")
            }
            "AccessDenied" => {
                Mend("allow the key or the role events:PutEvents and events:DescribeEventBus on this bus")
            }
            "NotAuthorizedForSource" => Mend("have the bus's policy allow events whose source is hookladder"),
            "NotAuthorizedForDetailType" => {
                Mend("have the bus's policy allow this event's type as a detail-type")
            }
            "Validation" | "InvalidArgument" | "MalformedDetail" => {
                Reject("it does not take this event; see the response, and check the event's size")
            }
            _ => return None,
        })
    }
}
