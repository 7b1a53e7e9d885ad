//! A webhook made ready to send to: decrypted, parsed and keyed once, not for each attempt.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use hookladder_model::app::App;
use hookladder_model::guard::without_credentials;
use hookladder_model::keyring::{KeyError, Sealed};
use hookladder_model::notice::MAIL_URL;
use hookladder_model::rules::Rules;
use hookladder_model::sent_request::{HeaderLines, MASK, SentRequest};
use hookladder_model::tls::Tls;
use hookladder_model::url_mask;
use hookladder_model::webhook::Webhook;
use hookladder_shared::profile::key::{InvalidSecret, Key};
use hookladder_shared::profile::render::Context;
use hookladder_shared::profile::{KeyPair, V2A, challenge};
use hookladder_shared::secret::Secret;
use hookladder_shared::time::{Millis, Period};
use hookladder_shared::{Event, Profile, ids};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LOCATION, CONTENT_TYPE, LOCATION, SET_COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::body::SharedBody;
use crate::chat::ChatService;
use crate::destination::Target;
use crate::{AGENT, Own, Post, Request, Transport, explain};

/// Why this node cannot send to a webhook. Each message continues a sentence about the webhook.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("its profile {0:?} is not defined")]
    UnknownProfile(String),
    #[error(transparent)]
    Sealed(#[from] KeyError),
    #[error("its secret {0}")]
    Secret(#[from] InvalidSecret),
    #[error("its URL is damaged")]
    DamagedUrl,
    #[error("one of its headers is damaged")]
    DamagedHeader,
    #[error("it has no key pair for `v2a`; change it in any way to make one")]
    NoKeyPair,
}

pub struct Endpoint {
    pub profile: Arc<Profile>,
    pub timeout: Duration,
    pub waits: Vec<Period>,
    pub key: Key,
    previous_key: Option<(Key, Millis)>,
    also_sign: Vec<Arc<Profile>>,
    /// For `v2a`: each key pair with the time at which it stops signing, and the id that they sign with.
    key_pairs: Vec<(KeyPair, Millis)>,
    endpoint_id: String,
    /// If it has one, the caller renders the body.
    pub template: Option<String>,
    transport: Transport,
    tls: Option<Arc<Own<Tls>>>,
    url: Arc<Url>,
    url_for_history: Arc<Sealed<String>>,
    headers: HeaderMap,
    credentials: Vec<Secret>,
}

impl Endpoint {
    /// Fails where this node lacks the webhook's encryption key or profile.
    pub fn new(app: &App, webhook: &Webhook, rules: Rules<'_>) -> Result<Self, Unusable> {
        let keyring = rules.keyring;
        let named = |name: &String| {
            rules.profiles.get(name).cloned().ok_or_else(|| Unusable::UnknownProfile(name.clone()))
        };
        let profile = named(&webhook.profile)?;
        let mut secrets = keyring.open(&app.id, &webhook.secrets)?;
        let mut url = Url::parse(&secrets.url.reveal()).map_err(|_| Unusable::DamagedUrl)?;
        let chat =
            ChatService::of(webhook.template.as_deref(), &url).filter(|_| secrets.destination.is_none());
        if let Some(service) = chat {
            service.ask_to_confirm(&mut url);
            secrets.url = Secret::new(url.as_str());
        }
        let url_for_history = Arc::new(keyring.seal(&app.id, &secrets.shown_url()));
        let secret = match secrets.secret {
            Some(secret) => secret,
            None => keyring.open(&app.id, &app.client_secret)?,
        };
        let key = |secret: &[u8]| profile.secret.key(secret);

        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, profile.content_type.clone());
        if secrets.destination.is_none() {
            headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
            headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        }
        let basic = basic_auth(&url).map(|value| (AUTHORIZATION.as_str(), value.into_bytes()));
        let custom = secrets.headers.iter().map(|(name, value)| (name.as_str(), value.bytes().to_vec()));
        // This puts the header in the history. The token takes its place when the request is sent.
        let bearer = secrets.oauth2.as_ref().map(|_| (AUTHORIZATION.as_str(), MASK.into()));
        for (name, value) in basic.into_iter().chain(custom).chain(bearer) {
            let (Ok(name), Ok(mut value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) else {
                return Err(Unusable::DamagedHeader);
            };
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        let credentials = credentials(&url, &headers);
        let url = without_credentials(url);
        let key_pairs = webhook
            .signs_with_key_pair()
            .then(|| secrets.key_pairs.ok_or(Unusable::NoKeyPair))
            .transpose()?;
        let transport = match (secrets.destination, secrets.oauth2, chat) {
            _ if app.id == ids::SYSTEM_APP && url.as_str() == MAIL_URL => Transport::Mail,
            (Some(destination), ..) => {
                Transport::Destination(Arc::new(Target::new(app, webhook, destination)))
            }
            (None, Some(oauth2), _) => Transport::WithToken(own(app, webhook, oauth2)),
            (None, None, Some(service)) => Transport::Chat(service),
            (None, None, None) => Transport::Plain,
        };
        let default_waits = profile.policy.schedule.waits(rules.ladder);
        Ok(Self {
            timeout: webhook.timeout.map_or(profile.policy.timeout, |timeout| timeout.0),
            waits: webhook.retry_schedule.as_deref().unwrap_or(default_waits).to_vec(),
            key: key(secret.bytes())?,
            previous_key: secrets
                .previous
                .and_then(|old| Some((key(old.secret.bytes()).ok()?, old.expires_at))),
            also_sign: webhook
                .also_sign
                .iter()
                .filter(|name| *name != V2A)
                .map(named)
                .collect::<Result<_, _>>()?,
            key_pairs: key_pairs.iter().flat_map(|pairs| pairs.all()).collect(),
            endpoint_id: key_pairs.map(|pairs| pairs.endpoint_id).unwrap_or_default(),
            template: webhook.template.clone(),
            transport,
            tls: secrets.tls.map(|tls| own(app, webhook, tls)),
            url: Arc::new(url),
            url_for_history,
            headers,
            credentials,
            profile,
        })
    }

    pub fn is_destination(&self) -> bool {
        matches!(self.transport, Transport::Destination(_))
    }

    fn sends_text(&self, event: &Event) -> bool {
        self.template.is_none() && event.data_content_type().is_some() && self.profile.has_bare_body()
    }

    /// The content type and the body, if the event's payload is sent as text and not as JSON.
    fn text_body(&self, event: &Event) -> Option<(HeaderValue, String)> {
        let content_type = event.data_content_type().filter(|_| self.sends_text(event))?;
        content_type.parse().ok().zip(event.text())
    }

    /// The keys that sign at `now`, newest first.
    fn keys(&self, now: Millis) -> Vec<&Key> {
        let previous = self.previous_key.iter().filter(|(_, expires_at)| now < *expires_at);
        [&self.key].into_iter().chain(previous.map(|(key, _)| key)).collect()
    }

    fn key_pairs(&self, now: Millis) -> impl Iterator<Item = &KeyPair> {
        self.key_pairs.iter().filter(move |(_, until)| now < *until).map(|(pair, _)| pair)
    }

    /// Every answer to the endpoint challenge that is right at `now`.
    pub fn answers_to(&self, challenge: &[u8], now: Millis) -> Vec<Secret> {
        let with_pair =
            |pair: &KeyPair| challenge::answer_v2a(&self.endpoint_id, &pair.public_key(), challenge).ok();
        let with_secrets = self.keys(now).into_iter().map(|key| key.answer(challenge));
        with_secrets.chain(self.key_pairs(now).filter_map(with_pair)).map(Secret::new).collect()
    }

    /// Signs one attempt. Its body is the one that the template has `rendered`, or else the profile's.
    pub fn request(
        &self,
        app: &App,
        event: &Arc<Event>,
        rendered: Option<String>,
        delivery_id: &str,
        now: Millis,
    ) -> Request {
        let context = &Context { event, app_id: &app.id, client_id: &app.client_id, delivery_id, now };
        let texts = rendered.map_or_else(|| self.profile.render_around_data(context), |body| vec![body]);
        let (envelope, mut headers) = (SentRequest::envelope_to_keep(&texts), self.headers.clone());
        let texts = match self.text_body(event) {
            Some((content_type, text)) => {
                headers.insert(CONTENT_TYPE, content_type);
                vec![text]
            }
            None => texts,
        };
        let text_bytes: usize = texts.iter().map(String::len).sum();
        let body = SharedBody::new(texts, event);
        let keys = self.keys(now);
        for profile in self.also_sign.iter().chain([&self.profile]) {
            profile.sign(context, &body.pieces(), &keys, &mut headers);
        }
        for pair in self.key_pairs(now) {
            pair.sign(&self.endpoint_id, event.key(), now, &body.pieces(), &mut headers);
        }
        // A destination's request has a copy of the whole body, which takes the place of the texts.
        let body_bytes = if self.is_destination() { body.bytes() } else { text_bytes };
        let own_bytes = body_bytes + headers.values().map(HeaderValue::len).sum::<usize>();
        let lower_case_headers = self.profile.spells_headers_in_lower_case();
        Request {
            post: Post {
                method: Method::POST,
                url: self.url.clone(),
                headers,
                lower_case_headers,
                body,
                tls: self.tls.clone(),
                answer_matters: false,
            },
            transport: self.transport.clone(),
            sequence: 0,
            generation: String::new(),
            is_test: false,
            envelope,
            event: event.clone(),
            own_bytes,
        }
    }

    /// What the history keeps of `request`. Call it once, when the request has all of its headers.
    pub fn take_record(&self, request: &mut Request) -> SentRequest {
        let mut headers = HeaderLines::with_capacity(256);
        for (name, value) in &request.post.headers {
            headers.push(
                name.as_str(),
                if value.is_sensitive() { MASK } else { value.to_str().unwrap_or(MASK) },
            );
        }
        let mut record =
            SentRequest::new(self.url_for_history.clone(), headers, request.envelope.take(), &request.event);
        record.was_text = self.sends_text(&request.event);
        record
    }

    /// As many of a response's headers as fit in `max_bytes`, without cookies or the webhook's credentials.
    pub fn response_headers(&self, headers: &HeaderMap, max_bytes: usize) -> HeaderLines {
        let mut lines = HeaderLines::with_capacity(128);
        for (name, value) in headers {
            if lines.bytes() + name.as_str().len() + value.len() > max_bytes {
                continue;
            }
            let is_secret =
                name == SET_COOKIE || self.headers.get(name).is_some_and(HeaderValue::is_sensitive);
            let text = String::from_utf8_lossy(value.as_bytes());
            let value = if name == LOCATION || name == CONTENT_LOCATION {
                // These tend to repeat the webhook's own URL, whose path or query may be a secret.
                explain::redirect_target(&self.url, &text).unwrap_or_else(|| MASK.into())
            } else if is_secret {
                MASK.into()
            } else {
                text.into_owned()
            };
            lines.push(name.as_str(), &self.mask_credentials(value));
        }
        lines
    }

    /// Masks the stored credentials in a response that repeats them, as debugging pages do. Any token
    /// that can read the history would see them, and the history is not encrypted.
    pub fn mask_credentials(&self, mut response: String) -> String {
        for credential in &self.credentials {
            response = response.replace(&credential.reveal(), MASK);
        }
        response
    }
}

fn own<T: serde::Serialize>(app: &App, webhook: &Webhook, value: T) -> Arc<Own<T>> {
    let json = serde_json::to_vec(&value).unwrap_or_default();
    Arc::new(Own {
        cache_key: ids::digest(&[app.id.as_bytes(), webhook.id.as_bytes(), &json]),
        revision: webhook.updated_at,
        value,
    })
}

/// The parts of the URL's credentials and of the stored headers that could be secret. A receiver may
/// repeat just `abc…` of `Bearer abc…` or `session=abc…; theme=dark`.
fn credentials(url: &Url, headers: &HeaderMap) -> Vec<Secret> {
    /// A shorter word is no secret, and is too likely to occur by chance.
    const SHORTEST: usize = 8;
    let of_url = percent_decode_str(url.password().unwrap_or(url.username())).decode_utf8_lossy();
    let values =
        headers.values().filter(|value| value.is_sensitive()).filter_map(|value| value.to_str().ok());
    let words = values.flat_map(|value| value.split([' ', ',', ';', '=', '"'])).chain([&*of_url]);
    words.chain(url_mask::secret_parts(url)).filter(|word| word.len() >= SHORTEST).map(Secret::new).collect()
}

fn basic_auth(url: &Url) -> Option<String> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    Some(format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>())))
}
