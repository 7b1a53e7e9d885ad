//! Fills a profile's templates and signs the result.

use std::borrow::Cow;

use base64::prelude::*;
use hmac::Mac;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::key::Key;
use super::template::{Clock, Part, TimeFormat, Variable};
use super::{Encoding, Profile, Signature};
use crate::event::json;
use crate::time::Millis;
use crate::{Event, ids, time};

/// Escaped in a header, along with all that is not ASCII.
const UNSAFE_IN_HEADER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The values of one attempt.
pub struct Context<'a> {
    pub event: &'a Event,
    pub app_id: &'a str,
    pub client_id: &'a str,
    pub delivery_id: &'a str,
    pub now: Millis,
}

impl Context<'_> {
    /// `None` for an attribute that the event lacks.
    fn value(&self, variable: &Variable) -> Option<Cow<'_, str>> {
        Some(match variable {
            Variable::Type => self.event.event_type().into(),
            Variable::Data => self.event.data().into(),
            Variable::EventId => self.event.key().into(),
            Variable::DeliveryId => self.delivery_id.into(),
            Variable::DeliveryUuid => ids::uuid_of(self.delivery_id).into(),
            Variable::AppId => self.app_id.into(),
            Variable::ClientId => self.client_id.into(),
            Variable::Attribute(name) => self.event.attribute(name)?.into(),
            Variable::Body => return None,
            Variable::Time(clock, format) => {
                let at = match clock {
                    Clock::Now => time::timestamp(self.now),
                    Clock::Occurred => self.event.occurred_at(),
                };
                Cow::Owned(match format {
                    TimeFormat::Seconds => at.as_second().to_string(),
                    TimeFormat::Millis => at.as_millisecond().to_string(),
                    TimeFormat::Rfc3339 => at.to_string(),
                    TimeFormat::Rfc3339Seconds => format!("{at:.0}"),
                })
            }
        })
    }

    fn text(&self, variable: &Variable) -> String {
        header_safe(&self.value(variable).unwrap_or_default())
    }

    fn write_json(&self, variable: &Variable, out: &mut String) {
        let is_json =
            matches!(variable, Variable::Data | Variable::Time(_, TimeFormat::Seconds | TimeFormat::Millis));
        match self.value(variable) {
            Some(value) if is_json => out.push_str(&value),
            value => out.push_str(&json::to_text(&value)),
        }
    }
}

/// A value as headers and signed content spell it.
pub(super) fn header_safe(value: &str) -> String {
    Cow::from(utf8_percent_encode(value, UNSAFE_IN_HEADER)).into_owned()
}

impl Signature {
    pub(super) fn digest(&self, key: &Key, body: &[&[u8]], text: impl Fn(&Variable) -> String) -> String {
        let mut mac = key.mac.clone();
        for part in &self.content.0 {
            match part {
                Part::Text(literal) => mac.update(literal.as_bytes()),
                Part::Variable(Variable::Body) => body.iter().for_each(|piece| mac.update(piece)),
                Part::Variable(variable) => mac.update(text(variable).as_bytes()),
            }
        }
        let digest = mac.finalize().into_bytes();
        match self.encoding {
            Encoding::Hex => hex::encode(digest),
            Encoding::Base64 => BASE64_STANDARD.encode(digest),
        }
    }
}

impl Profile {
    #[doc(hidden)]
    pub fn render_body(&self, context: &Context<'_>) -> String {
        self.render_around_data(context).join(context.event.data())
    }

    /// The text of the body before, between and after the places where the event's `data` goes.
    #[doc(hidden)]
    pub fn render_around_data(&self, context: &Context<'_>) -> Vec<String> {
        let (mut pieces, mut piece) = (Vec::new(), String::with_capacity(128));
        for part in &self.body.0 {
            match part {
                Part::Text(text) => piece.push_str(text),
                Part::Variable(Variable::Data) => pieces.push(std::mem::take(&mut piece)),
                Part::Variable(variable) => context.write_json(variable, &mut piece),
            }
        }
        pieces.push(piece);
        pieces
    }

    /// Adds this profile's headers for the pieces of `body`, signed with `keys` (newest first) as far as the
    /// format has room for them.
    #[doc(hidden)]
    pub fn sign(&self, context: &Context<'_>, body: &[&[u8]], keys: &[&Key], headers: &mut HeaderMap) {
        let text = |variable: &Variable| context.text(variable);
        let signature = &self.signature;
        let mut signed = signature.prefix.fill(text);
        for (index, key) in keys.iter().enumerate() {
            match &signature.separator {
                _ if index == 0 => {}
                Some(separator) => signed.push_str(separator),
                None => break,
            }
            signed.push_str(&signature.label);
            signed.push_str(&signature.digest(key, body, text));
        }
        let others = self.headers.iter().map(|(name, value)| (name, value.fill(text)));
        for (name, value) in others.chain([(&signature.header, signed)]) {
            // Templates were checked and values are escaped, so no header is left out here.
            if let Ok(value) = HeaderValue::try_from(value) {
                headers.insert(name, value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::event::json::tests::any_json;
    use crate::profile::verify_at;

    #[test]
    fn standard_gives_the_specifications_known_answer() {
        let profile = Profile::builtin("standard").unwrap();
        let event = Event::from_json("a", "1").unwrap().with_id("msg_p5jXN8AQM9LWM0D4loKWxJek");
        let context =
            Context { event: &event, app_id: "", client_id: "", delivery_id: "", now: 1_614_265_330_000 };
        let key = profile.secret.key(b"whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let mut headers = HeaderMap::new();
        profile.sign(&context, &[br#"{"test": 2432232314}"#], &[&key], &mut headers);
        assert_eq!(headers["webhook-signature"], "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }

    const WITH_ATTRIBUTES: &str = r#"
        name = "attributes"
        body = '{"who": {{attributes.who}}, "where": [{{attributes.where}}], "data": {{data}}}'
        headers = { x-who = "{{attributes.who}}" }
        [signature]
        header = "x-signature"
        content = "{{attributes.who}}|{{attributes.where}}|{{body}}"
        encoding = "hex"
    "#;

    proptest! {
        #[test]
        fn any_values_render_as_valid_requests_that_verify(
            who in "(?s).{0,12}", place in "(?s).{0,12}", data in any_json(),
        ) {
            let event = Event::new("a.b", &data).unwrap().with_id("e1")
                .with_attribute("who", &who).with_attribute("where", &place)
                .with_attribute("user_sub", &who);
            let context =
                Context { event: &event, app_id: "app", client_id: &place, delivery_id: "d", now: 0 };
            let custom = Profile::from_toml(WITH_ATTRIBUTES).unwrap();
            let body: serde_json::Value = serde_json::from_str(&custom.render_body(&context)).unwrap();
            prop_assert_eq!(body, serde_json::json!({"who": who, "where": [place], "data": data}));

            let builtin = Profile::all_builtin();
            for profile in builtin.values().map(AsRef::as_ref).chain([&custom]) {
                let secret = profile.secret.generate();
                let body = profile.render_body(&context);
                prop_assert!(body.contains(event.data()) && !body.contains('\n'));
                prop_assert!(serde_json::from_str::<serde_json::Value>(&body).is_ok());
                let mut headers = HeaderMap::new();
                let key = profile.secret.key(secret.bytes()).unwrap();
                profile.sign(&context, &[body.as_bytes()], &[&key], &mut headers);
                prop_assert_eq!(headers.len(), profile.headers.len() + 1);
                let at = std::time::SystemTime::UNIX_EPOCH;
                prop_assert!(verify_at(profile, &[secret.bytes()], &headers, body.as_bytes(), at).is_ok());
            }
        }
    }
}
