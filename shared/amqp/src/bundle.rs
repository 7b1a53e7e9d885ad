//! A bundle is one message that holds several events. RabbitMQ spends its time by the message and hardly by the byte,
//! so the API bundles the events that it accepts at the same moment.
//!
//! This is a stored format. After the first line, each event has a line that describes it, and then its JSON:
//!
//! ```text
//! hookladder-bundle/1
//! <app> <accepted at> <generated id> <moved> <traceparent, or -> <length of the JSON>
//! <JSON>
//! ```
//!
//! Those are the fields of its [`Envelope`], with 1 for true and 0 for false. `<moved>` is 2 if the event was also `reserved`.

use std::io::Write;

use hookladder_shared::ids;
use lapin::types::ShortString;

use crate::envelope::{self, Envelope, PublishedEvent};
use crate::names::Namespace;
use crate::publisher::Outgoing;

const FIRST_LINE: &[u8] = b"hookladder-bundle/1\n";

/// The routing key of a bundle with the events of more than one app. No app can have this id.
const SEVERAL_APPS: &str = "_several";

/// A message is acknowledged only when all of its events are done, and larger bundles would save almost nothing more.
const MAX_EVENTS: usize = 32;

/// How much JSON a bundle holds, unless it has a single larger event.
pub const MAX_BYTES: usize = 64 << 10;

/// The bundles that hold `events`, in their order. They must have been checked against the limits and the catalogue.
pub fn pack(namespace: &Namespace, mut events: &[PublishedEvent]) -> Vec<Outgoing> {
    let mut bundles = Vec::new();
    while !events.is_empty() {
        let mut bytes = 0;
        let fitting = events.iter().take(MAX_EVENTS).take_while(|event| {
            bytes += event.body.len();
            bytes <= MAX_BYTES
        });
        let (bundled, rest) = events.split_at(fitting.count().max(1));
        bundles.push(pack_one(namespace, bundled));
        events = rest;
    }
    bundles
}

fn pack_one(namespace: &Namespace, events: &[PublishedEvent]) -> Outgoing {
    let mut bundle = Vec::with_capacity(events.iter().map(|event| event.body.len() + 64).sum());
    bundle.extend_from_slice(FIRST_LINE);
    for PublishedEvent { app_id, envelope, body } in events {
        let accepted_at = envelope.accepted_at.unwrap_or(0);
        let generated_id = u8::from(envelope.generated_id);
        let moved = if envelope.reserved { 2 } else { u8::from(envelope.moved) };
        let traceparent = envelope.traceparent.as_deref().unwrap_or("-");
        // Writing to memory cannot fail.
        let _ =
            writeln!(bundle, "{app_id} {accepted_at} {generated_id} {moved} {traceparent} {}", body.len());
        bundle.extend_from_slice(body);
        bundle.push(b'\n');
    }
    // With the app's id as its routing key, a bundle reaches the app's lane if it has one.
    let routing_key = match events {
        [first, others @ ..] if others.iter().all(|other| other.app_id == first.app_id) => &first.app_id,
        _ => SEVERAL_APPS,
    };
    Outgoing::new(namespace.lane_routes(), ShortString::truncated(routing_key), bundle)
}

/// How many events a message holds.
pub fn count_events(body: &[u8]) -> usize {
    entries(body).map_or(1, |entries| entries.len())
}

/// The events of a bundle, or `None` if the message is no valid bundle.
///
/// RabbitMQ can confine a publisher to the routing key of one app. A bundle with that key is therefore valid only if all
/// of its events are that app's.
pub fn unpack(routing_key: &str, body: &[u8]) -> Option<Vec<PublishedEvent>> {
    let event = |Entry { description, json }| {
        let mut words = description.split(' ');
        let app_id = words
            .next()
            .filter(|app_id| ids::is_app_id(app_id) && [*app_id, SEVERAL_APPS].contains(&routing_key))?;
        let (accepted_at, generated_id, moved) = (words.next()?, words.next()?, words.next()?);
        let envelope = Envelope {
            accepted_at: Some(accepted_at.parse().ok()?),
            generated_id: generated_id == "1",
            moved: moved != "0",
            reserved: moved == "2",
            traceparent: envelope::traceparent(words.next()?),
            checked: true,
            ..Envelope::default()
        };
        Some(PublishedEvent { app_id: app_id.to_owned(), envelope, body: json.to_vec() })
    };
    entries(body)?.into_iter().map(event).collect()
}

struct Entry<'a> {
    /// The line before the JSON, without the length.
    description: &'a str,
    json: &'a [u8],
}

fn entries(body: &[u8]) -> Option<Vec<Entry<'_>>> {
    let mut rest = body.strip_prefix(FIRST_LINE)?;
    let mut entries = Vec::new();
    while entries.len() < MAX_EVENTS {
        let line_end = rest.iter().position(|byte| *byte == b'\n')?;
        let (description, length) = str::from_utf8(&rest[..line_end]).ok()?.rsplit_once(' ')?;
        let (json, after) = rest[line_end + 1..].split_at_checked(length.parse().ok()?)?;
        entries.push(Entry { description, json });
        rest = after.strip_prefix(b"\n")?;
        if rest.is_empty() {
            return Some(entries);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

    fn event(app_id: &str, body: impl Into<Vec<u8>>) -> PublishedEvent {
        let envelope = Envelope { accepted_at: Some(7), checked: true, ..Envelope::default() };
        PublishedEvent { app_id: app_id.into(), envelope, body: body.into() }
    }

    fn open(bundle: &Outgoing) -> Vec<PublishedEvent> {
        unpack(bundle.routing_key.as_str(), &bundle.body).unwrap()
    }

    #[test]
    fn events_come_out_as_they_went_in_whatever_their_bytes() {
        let mut events = [event("acme", "{}\nother 7 0 0 - 2\n{}"), event("other", "")];
        events[0].envelope.generated_id = true;
        events[1].envelope.moved = true;
        events[1].envelope.traceparent = Some(TRACEPARENT.into());
        let [bundle] = &pack(&Namespace::default(), &events)[..] else { panic!("not one bundle") };
        assert_eq!((bundle.routing_key.as_str(), count_events(&bundle.body)), (SEVERAL_APPS, 2));
        assert_eq!(format!("{:?}", open(bundle)), format!("{events:?}"));
    }

    #[test]
    fn a_bundle_is_limited_in_events_and_in_bytes() {
        let counts = |sizes: &[usize]| {
            let events = Vec::from_iter(sizes.iter().map(|size| event("acme", vec![b' '; *size])));
            let bundles = pack(&Namespace::default(), &events);
            assert!(bundles.iter().all(|bundle| bundle.routing_key.as_str() == "acme"));
            Vec::from_iter(bundles.iter().map(|bundle| open(bundle).len()))
        };
        assert_eq!(counts(&[10; 65]), [32, 32, 1]);
        assert_eq!(counts(&[30_000, 30_000, 30_000, 100_000, 10]), [2, 1, 1, 1]);
    }

    #[test]
    fn one_apps_routing_key_carries_no_other_apps_event() {
        let bundle = pack_one(&Namespace::default(), &[event("acme", "{}"), event("other", "{}")]);
        assert!(unpack("acme", &bundle.body).is_none());
    }

    #[test]
    fn a_damaged_or_overfull_bundle_is_no_bundle() {
        let whole = pack_one(&Namespace::default(), &[event("acme", "{}")]).body;
        assert!((0..whole.len()).all(|length| unpack("acme", &whole[..length]).is_none()));
        let overfull = Vec::from_iter((0..=MAX_EVENTS).map(|_| event("acme", "{}")));
        assert!(unpack("acme", &pack_one(&Namespace::default(), &overfull).body).is_none());
    }
}
