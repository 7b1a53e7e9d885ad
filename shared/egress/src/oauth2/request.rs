//! The request for a token.

use std::sync::Arc;

use base64::prelude::*;
use hookladder_model::oauth2::{ClientAuth, OAuth2};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};
use url::{Url, form_urlencoded};

use crate::body::SharedBody;
use crate::{AGENT, Failure, Post, sensitive};

fn form_encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

/// RFC 6749, section 2.3.1, has the id and the secret encoded as in a form first.
fn basic_credentials(oauth2: &OAuth2) -> String {
    let (id, secret) = (form_encoded(&oauth2.shown.client_id), form_encoded(&oauth2.client_secret.reveal()));
    BASE64_STANDARD.encode(format!("{id}:{secret}"))
}

/// The forms in which a token server may repeat the client secret.
pub fn spellings_of_secret(oauth2: &OAuth2) -> [String; 4] {
    let secret = oauth2.client_secret.reveal();
    let in_json = secret.replace('\\', "\\\\").replace('"', "\\\"");
    [basic_credentials(oauth2), form_encoded(&secret), in_json, secret]
}

/// It presents the same client certificate as the `delivery`.
pub fn build(oauth2: &OAuth2, delivery: &Post) -> Result<Post, Failure> {
    let (fields, secret) = (&oauth2.shown, oauth2.client_secret.reveal());
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.append_pair("grant_type", "client_credentials");
    for (name, value) in
        [("scope", &fields.scope), ("audience", &fields.audience), ("resource", &fields.resource)]
    {
        form.extend_pairs(value.iter().filter(|value| !value.is_empty()).map(|value| (name, value)));
    }
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
    headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
    headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
    if fields.client_auth == Some(ClientAuth::Body) {
        form.append_pair("client_id", &fields.client_id).append_pair("client_secret", &secret);
    } else {
        headers.insert(AUTHORIZATION, sensitive(format!("Basic {}", basic_credentials(oauth2)))?);
    }
    let url = Arc::new(
        Url::parse(&fields.token_url).map_err(|_| Failure::Network("the token URL is damaged".into()))?,
    );
    Ok(Post {
        method: Method::POST,
        url,
        headers,
        lower_case_headers: false,
        body: SharedBody::of_text(form.finish()),
        tls: delivery.tls.clone(),
        answer_matters: true,
    })
}
