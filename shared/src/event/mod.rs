//! Events: what a publisher hands to Hookladder.

#[doc(hidden)]
mod condition;
mod decimal;
pub mod filter;
mod fingerprint;
#[doc(hidden)]
pub mod index;
#[doc(hidden)]
pub mod json;
mod parse;
#[doc(hidden)]
pub mod pattern;

use std::collections::BTreeMap;
use std::time::SystemTime;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::text::EncodingError;
use crate::{ids, time};

/// Something that happened in an app, for that app's webhooks to hear about.
///
/// ```
/// use hookladder_shared::Event;
///
/// let event = Event::new("user.created", &serde_json::json!({"id": 7}))?.with_id("signup-7");
/// assert_eq!(event.data(), r#"{"id":7}"#);
/// # Ok::<(), hookladder_shared::event::InvalidEvent>(())
/// ```
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    #[serde(rename = "type")]
    event_type: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    occurred_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    attributes: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ordering_key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    alias: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    channels: Vec<String>,
    /// If it has one, `data` is a JSON string whose text is the real payload, unless it has `data_spacing` too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    data_content_type: Option<String>,
    /// For a payload that is JSON, and has to be sent byte for byte: the white space that `data` has lost. See [`json::spacing`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    data_spacing: Option<String>,
    /// Only Hookladder sets it. See [`Event::without_payload`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_erased: bool,
    data: Box<RawValue>,
}

const MAX_ORDERING_KEY_BYTES: usize = 256;

/// How many channels an event or a webhook may have.
#[doc(hidden)]
pub const MAX_CHANNELS: usize = 10;

/// How large an event may be.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The size of the event's JSON. The default is 1 MiB.
    pub max_bytes: usize,
    /// How deep arrays and objects nest in `data`. The default is 100.
    pub max_depth: usize,
}

impl Limits {
    /// For an event that is checked elsewhere.
    #[doc(hidden)]
    pub const NONE: Self = Self { max_bytes: usize::MAX, max_depth: usize::MAX };
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_bytes: 1 << 20, max_depth: 100 }
    }
}

/// Why an event was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidEvent {
    /// The event is over [`Limits::max_bytes`].
    #[error("the event is larger than the limit of {0} bytes")]
    TooLarge(usize),
    /// The bytes are not Unicode text, or the text is not JSON.
    #[error("malformed JSON: {0}")]
    Malformed(String),
    /// A field is missing or breaks its rule.
    #[error("`{field}` {problem}")]
    Field {
        /// The field's name.
        field: &'static str,
        /// What is wrong with it.
        problem: String,
    },
}

impl InvalidEvent {
    #[doc(hidden)]
    pub fn field(field: &'static str, problem: impl Into<String>) -> Self {
        Self::Field { field, problem: problem.into() }
    }
}

impl From<EncodingError> for InvalidEvent {
    fn from(error: EncodingError) -> Self {
        Self::Malformed(error.to_string())
    }
}

impl From<serde_json::Error> for InvalidEvent {
    fn from(error: serde_json::Error) -> Self {
        Self::Malformed(error.to_string())
    }
}

impl Event {
    /// An event of type `event_type` (words joined by `.`, `/` or `:`) carrying `data` as JSON.
    pub fn new(
        event_type: impl Into<String>,
        data: &(impl Serialize + ?Sized),
    ) -> Result<Self, InvalidEvent> {
        Self::from_raw(event_type.into(), serde_json::value::to_raw_value(data)?)
    }

    /// An event whose `data` is the JSON text given, which receivers get as it is spelled.
    pub fn from_json(event_type: impl Into<String>, data: &str) -> Result<Self, InvalidEvent> {
        Self::from_raw(event_type.into(), serde_json::from_str(data)?)
    }

    /// An event whose payload is `text`, which need not be JSON. A profile whose body is the payload alone sends it
    /// as it is, with this `content_type`. The others, and streams, have it as a JSON string.
    pub fn from_text(
        event_type: impl Into<String>,
        content_type: impl Into<String>,
        text: &str,
    ) -> Result<Self, InvalidEvent> {
        Ok(Self { data_content_type: Some(content_type.into()), ..Self::new(event_type, text)? })
    }

    /// Like [`Event::from_text`], but a `text` that is JSON becomes the event's `data`, which filters and schemas can see.
    #[doc(hidden)]
    pub fn from_body(event_type: String, content_type: String, text: &str) -> Result<Self, InvalidEvent> {
        if !json::is_content_type(&content_type) || serde_json::from_str::<&RawValue>(text).is_err() {
            return Self::from_text(event_type, content_type, text);
        }
        let event = Self::from_json(&event_type, text)?;
        // The usual body is sent just as `data` is, so nothing more has to be kept.
        if event.data() == text && content_type == "application/json" {
            return Ok(event);
        }
        // Any other is rebuilt, byte for byte, from `data` without its white space and from where that space was.
        let event = Self::from_json(event_type, &json::minify(text))?;
        Ok(Self { data_content_type: Some(content_type), data_spacing: Some(json::spacing(text)), ..event })
    }

    #[doc(hidden)]
    pub fn from_raw(event_type: String, mut data: Box<RawValue>) -> Result<Self, InvalidEvent> {
        if !pattern::is_event_type(&event_type) {
            return Err(InvalidEvent::field("type", format!("must be {}", pattern::TYPE_RULE)));
        }
        // An event is one line wherever it goes: a stream frame, a log entry, a JSON Lines file.
        if data.get().contains('\n') || data.get().contains('\r') {
            data = RawValue::from_string(json::minify(data.get()))?;
        }
        Ok(Self {
            id: None,
            event_type,
            occurred_at: None,
            attributes: BTreeMap::new(),
            ordering_key: None,
            alias: None,
            channels: Vec::new(),
            data_content_type: None,
            data_spacing: None,
            is_erased: false,
            data,
        })
    }

    /// Sets the idempotency key: 1 to 128 of `A-Za-z0-9_:-`. Publishing the event again within 24 hours
    /// starts no second delivery, and another event with this id becomes a dead letter.
    #[must_use]
    pub fn with_id(mut self, id: impl Into<String>) -> Self {
        self.id = Some(id.into());
        self
    }

    /// Sets when the event happened. The default is when it is published.
    #[must_use]
    pub fn with_occurred_at(mut self, at: SystemTime) -> Self {
        self.occurred_at = Timestamp::try_from(at).ok();
        self
    }

    /// Adds a string that a profile may place in its envelope.
    #[must_use]
    pub fn with_attribute(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.insert(name.into(), value.into());
        self
    }

    /// Sets what the event is about, such as a customer's id, in up to 256 bytes. An ordered webhook gets the
    /// events with one key in the order in which they were published. Events without a key share one.
    #[must_use]
    pub fn with_ordering_key(mut self, key: impl ToString) -> Self {
        self.ordering_key = Some(key.to_string());
        self
    }

    /// Adds it to a channel. A webhook that lists channels gets only the events that are in one of them.
    #[must_use]
    pub fn with_channel(mut self, channel: impl Into<String>) -> Self {
        self.channels.push(channel.into());
        self
    }

    /// Gives it a second name, by which a search finds it.
    #[must_use]
    pub fn with_alias(mut self, alias: impl Into<String>) -> Self {
        self.alias = Some(alias.into());
        self
    }

    /// The channels that it is in.
    pub fn channels(&self) -> &[String] {
        &self.channels
    }

    /// Its second name, if it has one.
    pub fn alias(&self) -> Option<&str> {
        self.alias.as_deref()
    }

    /// The content type of an event that was made with [`Event::from_text`].
    pub fn data_content_type(&self) -> Option<&str> {
        self.data_content_type.as_deref()
    }

    /// The payload of such an event.
    pub fn text(&self) -> Option<String> {
        self.data_content_type.as_ref().and_then(|_| match &self.data_spacing {
            Some(spacing) => Some(json::with_spacing(self.data(), spacing)),
            None => serde_json::from_str(self.data()).ok(),
        })
    }

    /// Whether `data` is a string that stands for a payload which is not JSON.
    #[doc(hidden)]
    pub fn is_text(&self) -> bool {
        self.data_content_type.is_some() && self.data_spacing.is_none()
    }

    /// The key that orders it among other events, if it has one.
    pub fn ordering_key(&self) -> Option<&str> {
        self.ordering_key.as_deref()
    }

    /// The idempotency key, if there is one yet.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// The event's type, such as `user.created`.
    pub fn event_type(&self) -> &str {
        &self.event_type
    }

    /// The payload as JSON text.
    pub fn data(&self) -> &str {
        self.data.get()
    }

    /// The attribute called `name`.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.get(name).map(String::as_str)
    }

    /// Checks its fields and the limits. Publishing does this.
    pub fn validate(&self, limits: Limits) -> Result<(), InvalidEvent> {
        if self.id().is_some_and(|id| !ids::is_event_id(id)) {
            return Err(InvalidEvent::field("id", "must be 1 to 128 of A-Z, a-z, 0-9, _, : and -"));
        }
        if self.ordering_key().is_some_and(|key| key.len() > MAX_ORDERING_KEY_BYTES) {
            let problem = format!("may have at most {MAX_ORDERING_KEY_BYTES} bytes");
            return Err(InvalidEvent::field("ordering_key", problem));
        }
        if self.alias().is_some_and(|alias| !ids::is_alias(alias)) {
            return Err(InvalidEvent::field("alias", format!("must be {}", ids::ALIAS_RULE)));
        }
        if self.channels.len() > MAX_CHANNELS || !self.channels.iter().all(|channel| ids::is_channel(channel))
        {
            return Err(InvalidEvent::field(
                "channels",
                format!("may list {MAX_CHANNELS} names, each {}", ids::CHANNEL_RULE),
            ));
        }
        if let Some(content_type) = self.data_content_type() {
            let is_printable = content_type.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
            if !is_printable || !content_type.contains('/') || content_type.len() > 255 {
                return Err(InvalidEvent::field(
                    "data_content_type",
                    "must be a content type, such as text/xml",
                ));
            }
            if self.is_text() && self.text().is_none() {
                return Err(InvalidEvent::field(
                    "data",
                    "must be a string if there is a `data_content_type`",
                ));
            }
        }
        if self.data_spacing.as_ref().is_some_and(|spacing| spacing.contains(|c| !" \t\r\n,".contains(c))) {
            return Err(InvalidEvent::field("data_spacing", "may hold only white space and commas"));
        }
        let attributes: usize = self.attributes.iter().map(|(k, v)| k.len() + v.len()).sum();
        if self.data().len() + attributes > limits.max_bytes {
            return Err(InvalidEvent::TooLarge(limits.max_bytes));
        }
        if json::is_deeper(self.data(), limits.max_depth) {
            let problem = format!("is nested more than {} deep", limits.max_depth);
            return Err(InvalidEvent::field("data", problem));
        }
        Ok(())
    }

    /// Gives the event the id and time that it lacks. Returns whether the id was generated.
    #[doc(hidden)]
    pub fn complete(&mut self, now: time::Millis) -> bool {
        self.occurred_at.get_or_insert_with(|| time::timestamp(now));
        let generated = self.id.is_none();
        self.id.get_or_insert_with(|| ids::generate("evt"));
        generated
    }

    /// The id of a completed event.
    #[doc(hidden)]
    pub fn key(&self) -> &str {
        self.id().unwrap_or_default()
    }

    #[doc(hidden)]
    pub fn parts(&self) -> (&RawValue, &BTreeMap<String, String>) {
        (&self.data, &self.attributes)
    }

    #[doc(hidden)]
    pub fn occurred_at(&self) -> Timestamp {
        self.occurred_at.unwrap_or_default()
    }

    /// A copy without what `rules` name (see [`json::redact`]); `None` if it has none of that. A rule like
    /// `attributes.region` names an attribute.
    #[doc(hidden)]
    pub fn redacted(&self, rules: &[String]) -> Option<Self> {
        let is_redacted =
            |name: &String| rules.iter().any(|rule| rule.strip_prefix("attributes.") == Some(name));
        let data = match json::redact(self.data(), rules) {
            // Removing members from valid JSON leaves valid JSON.
            Some(data) => RawValue::from_string(data).ok()?,
            None if self.attributes.keys().any(is_redacted) => self.data.clone(),
            None => return None,
        };
        let mut attributes = self.attributes.clone();
        attributes.retain(|name, _| !is_redacted(name));
        Some(Self {
            data,
            attributes,
            data_content_type: self.data_content_type.clone(),
            // The old spacing would not fit the tokens that are left.
            data_spacing: self.data_spacing.as_ref().map(|_| String::new()),
            ordering_key: self.ordering_key.clone(),
            is_erased: self.is_erased,
            ..self.without_payload()
        })
    }

    /// What is left of the event once its payload is erased: no attributes, no ordering key, and `null` for its `data`.
    #[doc(hidden)]
    #[must_use]
    pub fn without_payload(&self) -> Self {
        Self {
            id: self.id.clone(),
            event_type: self.event_type.clone(),
            occurred_at: self.occurred_at,
            attributes: BTreeMap::new(),
            ordering_key: None,
            alias: self.alias.clone(),
            channels: self.channels.clone(),
            data_content_type: None,
            data_spacing: None,
            is_erased: true,
            data: RawValue::NULL.to_owned(),
        }
    }

    #[doc(hidden)]
    pub fn is_erased(&self) -> bool {
        self.is_erased
    }

    /// About how many bytes of memory it takes.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        let attributes: usize =
            self.attributes.iter().map(|(name, value)| name.len() + value.len() + 96).sum();
        let names: usize =
            self.channels.iter().chain(&self.alias).chain(&self.data_spacing).map(String::len).sum();
        self.data().len() + attributes + names + 256
    }

    /// The event as it is published.
    #[doc(hidden)]
    pub fn to_json(&self) -> Vec<u8> {
        json::to_vec(self, self.data().len() + 256)
    }
}
