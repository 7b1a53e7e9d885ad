//! Reads what AWS's services answer. Their statuses say little: throttling can be a 400, and a failure a 200.

use quick_xml::Reader;
use quick_xml::events::Event;
use serde_json::Value;

use super::Service;
use crate::{Meaning, Reply};

/// What follows from an error code. Each text continues the attempt's error.
pub enum Advice {
    SlowDown,
    /// The attempt is retried, so that the event arrives once the cause has been mended.
    Mend(&'static str),
    /// The event itself is the cause.
    Reject(&'static str),
}

/// The text of the first element called `name`. The XML may be cut off after it.
pub fn xml_text(xml: &str, name: &str) -> Option<String> {
    let mut reader = Reader::from_str(xml);
    loop {
        match reader.read_event().ok()? {
            Event::Start(element) if element.local_name().as_ref() == name => {
                return Some(reader.read_text(element.name()).ok()?.trim().to_owned());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// `com.amazonaws.sqs#ThrottlingException:http://…` becomes `Throttling`, as services spell one code in several ways.
/// An error is shown to people who may see no payload, so nothing but such a word is taken from the reply.
pub fn plain_code(code: &str) -> Option<String> {
    let code = code.split(':').next()?.rsplit('#').next()?;
    let code = code.strip_suffix("Exception").unwrap_or(code);
    let is_word =
        (1..=64).contains(&code.len()) && code.chars().all(|it| it.is_ascii_alphanumeric() || it == '.');
    is_word.then(|| code.to_owned())
}

pub fn error_code(reply: &Reply) -> Option<String> {
    let json: Value = serde_json::from_str(&reply.body).unwrap_or_default();
    let in_header = || reply.headers.get("x-amzn-errortype")?.to_str().ok();
    match json["__type"].as_str().or_else(in_header) {
        Some(code) => plain_code(code),
        None => plain_code(&xml_text(&reply.body, "Code")?),
    }
}

/// S3's error about a signature ends with the request's headers in hex, where no secret would be found and masked.
/// A destination of any kind can be given a URL of S3.
pub fn without_request_bytes(reply: Reply) -> Reply {
    let end = reply.body.find("<CanonicalRequestBytes>").unwrap_or(reply.body.len());
    reply.cut_to(end)
}

fn is_unknown_key(code: &str) -> bool {
    matches!(
        code,
        "ExpiredToken"
            | "InvalidAccessKeyId"
            | "InvalidClientTokenId"
            | "InvalidToken"
            | "UnrecognizedClient"
    )
}

/// Whether a new session of the same role might help.
pub fn says_session_has_ended(reply: &Reply) -> bool {
    !reply.is_accepted() && error_code(reply).is_some_and(|code| is_unknown_key(&code))
}

fn common_advice(code: &str) -> Option<Advice> {
    Some(match code {
        "SlowDown" | "RequestLimitExceeded" | "TooManyRequests" | "LimitExceeded" => Advice::SlowDown,
        _ if code.contains("Throttl") => Advice::SlowDown,
        _ if is_unknown_key(code) => {
            Advice::Mend("AWS does not know the access key; check its id, and that it is active")
        }
        "SignatureDoesNotMatch" | "InvalidSignature" => {
            Advice::Mend("check the secret access key and the region")
        }
        "RequestExpired" | "RequestTimeTooSkewed" => {
            Advice::Mend("the sender's clock is wrong; tell the sender")
        }
        _ if code.starts_with("Kms") || code.starts_with("KMS") => Advice::Mend(
            "check that the KMS key that encrypts it is enabled, and allow kms:GenerateDataKey and kms:Decrypt on that key",
        ),
        _ => return None,
    })
}

pub(super) fn meaning(service: &dyn Service, reply: &Reply) -> Meaning {
    if reply.is_accepted() && service.confirms(reply) {
        return Meaning::Accepted;
    }
    let (name, status) = (service.name(), reply.status);
    let Some(code) = service.error_code(reply) else {
        return Meaning::Failed(match status {
            429 | 500.. => format!("{name} answered {status}"),
            _ => format!(
                "the server answered {status}, but not as {name} does; check the URL and the destination's kind"
            ),
        });
    };
    let answered = format!("{name} answered {status} with {code}");
    match service.advice(&code).or_else(|| common_advice(&code)) {
        Some(Advice::SlowDown) => Meaning::Throttled(format!(
            "{answered}: it gets too many requests; if this goes on, raise its quota or set a `rate_limit`"
        )),
        Some(Advice::Mend(advice)) => Meaning::Failed(format!("{answered}: {advice}")),
        Some(Advice::Reject(advice)) => Meaning::Rejected(format!("{answered}: {advice}")),
        None => Meaning::Failed(answered),
    }
}
