//! Signs a request for AWS, with Signature Version 4.

use std::error::Error;
use std::time::SystemTime;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
};
use aws_sigv4::sign::v4::SigningParams;
use hookladder_model::destination::AccessKey;

use crate::{Failure, Post, sensitive};

/// A request that has this header states its body's SHA-256 there, in hex.
pub const BODY_HASH: &str = "x-amz-content-sha256";

/// How a service has its requests signed.
#[derive(Clone, Copy)]
pub struct Signing {
    /// Such as `sqs`.
    pub service: &'static str,
    /// Whether the path is signed as it is sent. Most services have it normalized and percent-encoded once more.
    pub keeps_path: bool,
}

impl Signing {
    pub fn named(service: &'static str) -> Self {
        Self { service, keeps_path: false }
    }
}

/// An access key, with the token of its session if it is a temporary one.
#[derive(Clone, PartialEq)]
pub struct Keys(Credentials);

impl Keys {
    pub fn new(id: String, secret: String, session_token: Option<String>) -> Self {
        Self(Credentials::new(id, secret, session_token, None, "hookladder"))
    }

    pub fn session_token(&self) -> Option<&str> {
        self.0.session_token()
    }
}

impl From<&AccessKey> for Keys {
    fn from(key: &AccessKey) -> Self {
        Self::new(key.id.clone(), key.secret.reveal(), None)
    }
}

pub fn sign(
    post: &mut Post,
    signing: Signing,
    region: &str,
    keys: &Keys,
    now: SystemTime,
) -> Result<(), Failure> {
    // The cause is left out, as it could repeat a header.
    let headers = signing_headers(post, signing, region, keys, now).map_err(|_| {
        Failure::Network("the request cannot be signed; check the URL and the credentials".into())
    })?;
    for (name, value) in headers {
        post.headers.insert(name, sensitive(value)?);
    }
    Ok(())
}

fn signing_headers(
    post: &Post,
    signing: Signing,
    region: &str,
    keys: &Keys,
    now: SystemTime,
) -> Result<Vec<(&'static str, String)>, Box<dyn Error>> {
    let mut settings = SigningSettings::default();
    if signing.keeps_path {
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    }
    let identity = keys.0.clone().into();
    let parameters = SigningParams::builder()
        .identity(&identity)
        .name(signing.service)
        .region(region)
        .time(now)
        .settings(settings)
        .build()?;
    let headers =
        post.headers.iter().map(|(name, value)| Ok((name.as_str(), str::from_utf8(value.as_bytes())?)));
    let headers = headers.collect::<Result<Vec<_>, Box<dyn Error>>>()?;
    let body = SignableBody::Precomputed(match post.headers.get(BODY_HASH) {
        Some(hash) => hash.to_str()?.to_owned(),
        None => hex::encode(post.body.sha256()),
    });
    let request = SignableRequest::new(post.method.as_str(), post.url.as_str(), headers.into_iter(), body)?;
    let (instructions, _) = aws_sigv4::http_request::sign(request, &parameters.into())?.into_parts();
    Ok(Vec::from_iter(
        instructions.into_parts().0.iter().map(|header| (header.name(), header.value().to_owned())),
    ))
}
