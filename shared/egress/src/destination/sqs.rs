//! Amazon SQS. The body is the message's body, and each header is one of its attributes.

use std::borrow::Cow;
use std::collections::BTreeMap;

use hookladder_model::destination::FIFO_SUFFIX;
use hookladder_shared::event::json::to_text;
use hookladder_shared::ids;
use serde_json::{Value, json};

use super::Service;
use super::answer::Advice::{self, Mend, Reject};
use super::message::{Message, Unsendable};
use super::signature::Signing;
use crate::{Post, Reply};

/// For the body and the attributes' names, types and values together.
const MAX_BYTES: usize = 1 << 20;
const MAX_ATTRIBUTES: usize = 10;
const MAX_GROUP_ID_BYTES: usize = 128;
const ATTRIBUTE_TYPE: &str = "String";

/// Holds the headers that cannot be attributes of their own, as a JSON object.
const MORE_HEADERS: &str = "more-headers";

pub struct Sqs;

/// Those that XML allows. SQS has been known to replace others without a word, which would break the signature.
fn is_allowed(character: char) -> bool {
    matches!(character, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

fn can_be_attribute(name: &str, value: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty() && word.chars().all(|it| it.is_ascii_alphanumeric() || "_-".contains(it))
    };
    let is_reserved = name.starts_with("aws.") || name.starts_with("amazon.") || name == MORE_HEADERS;
    name.len() <= 256 && name.split('.').all(is_word) && !is_reserved && !value.is_empty()
}

fn attributes<'a>(headers: Vec<(&'a str, Cow<'a, str>)>) -> Vec<(&'a str, Cow<'a, str>)> {
    let (mut attributes, mut others): (Vec<_>, Vec<_>) =
        headers.into_iter().partition(|(name, value)| can_be_attribute(name, value));
    if attributes.len() > MAX_ATTRIBUTES || !others.is_empty() {
        others.extend(attributes.split_off(attributes.len().min(MAX_ATTRIBUTES - 1)));
        attributes.push((MORE_HEADERS, to_text(&BTreeMap::from_iter(others)).into()));
    }
    attributes
}

/// The ordering key, or a hash of one that SQS would refuse. Events without a key share a group, as they share a line.
fn group_id(message: &Message<'_>) -> String {
    match message.event().ordering_key().filter(|key| !key.is_empty()) {
        Some(key) if key.len() <= MAX_GROUP_ID_BYTES && key.bytes().all(|it| it.is_ascii_graphic()) => {
            key.into()
        }
        Some(key) => ids::derive("key", &[key.as_bytes()]),
        None => "no-key".into(),
    }
}

impl Service for Sqs {
    fn name(&self) -> &'static str {
        "SQS"
    }

    fn signing(&self) -> Signing {
        Signing::named("sqs")
    }

    fn encode(&self, message: &Message<'_>) -> Result<Post, Unsendable> {
        let attributes = attributes(message.headers());
        let of_attributes =
            attributes.iter().map(|(name, value)| name.len() + ATTRIBUTE_TYPE.len() + value.len());
        let bytes = message.body().bytes() + of_attributes.sum::<usize>();
        if bytes > MAX_BYTES {
            return Err(Unsendable::TooLarge { service: self.name(), bytes, most: MAX_BYTES });
        }
        let body = message.text();
        if body.is_empty() {
            return Err(Unsendable::Empty);
        }
        if let Some(character) = body.chars().find(|it| !is_allowed(*it)) {
            return Err(Unsendable::ForbiddenCharacter(character));
        }

        let typed = |(name, value)| (name, json!({"DataType": ATTRIBUTE_TYPE, "StringValue": value}));
        let mut input = Value::from_iter([
            ("QueueUrl", message.url().as_str().into()),
            ("MessageBody", body.into()),
            ("MessageAttributes", Value::from_iter(attributes.into_iter().map(typed))),
        ]);
        if message.url().path().ends_with(FIFO_SUFFIX) {
            input["MessageGroupId"] = group_id(message).into();
            input["MessageDeduplicationId"] =
                format!("{}{}", message.identity(), message.generation()).into();
        }
        // The JSON protocol names the queue in the body.
        let mut endpoint = message.url().clone();
        endpoint.set_path("/");
        Ok(message.json_request(endpoint, "application/x-amz-json-1.0", "AmazonSQS.SendMessage", &input))
    }

    fn confirms(&self, reply: &Reply) -> bool {
        serde_json::from_str(&reply.body).is_ok_and(|answer: Value| answer["MessageId"].is_string())
    }

    fn advice(&self, code: &str) -> Option<Advice> {
        Some(match code {
            "QueueDoesNotExist" | "AWS.SimpleQueueService.NonExistentQueue" | "InvalidAddress" => {
                Mend("there is no such queue; check its URL and the region")
            }
            "AccessDenied" => Mend("allow the key or the role sqs:SendMessage on this queue"),
            "InvalidMessageContents" => {
                Reject("it does not allow a character of this event; leave that out with a template")
            }
            "InvalidParameterValue" => Reject(
                "the message is probably larger than this queue allows; raise the queue's maximum message size, and replay it",
            ),
            _ => return None,
        })
    }
}
