//! Amazon S3. The body is an object, and the headers are its metadata.

use base64::prelude::*;
use http::header::{CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use url::Url;

use super::Service;
use super::answer::Advice::{self, Mend};
use super::message::{Message, Unsendable};
use super::signature::{BODY_HASH, Signing};
use crate::{Post, Reply};

/// For the names and the values together.
const MAX_METADATA_BYTES: usize = 2048;

/// S3 checks the signature against a path in which exactly these are percent-encoded.
const ENCODED_IN_KEYS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub struct S3;

/// The URL of the object called `name` in the `folder`.
fn object_url(folder: &Url, name: &str) -> Url {
    let mut path = Vec::from_iter(percent_decode_str(folder.path()));
    if !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend(name.bytes());
    let mut url = folder.clone();
    url.set_path(&percent_encode(&path, ENCODED_IN_KEYS).to_string());
    url
}

impl Service for S3 {
    fn name(&self) -> &'static str {
        "S3"
    }

    /// Its paths are the keys of objects.
    fn signing(&self) -> Signing {
        Signing { keeps_path: true, ..Signing::named("s3") }
    }

    fn encode(&self, message: &Message<'_>) -> Result<Post, Unsendable> {
        let (mut headers, mut bytes, mut is_json) = (HeaderMap::new(), 0, false);
        for (name, value) in message.headers() {
            let name = if name == CONTENT_TYPE {
                is_json = value.contains("json");
                name.to_owned()
            } else {
                bytes += name.len() + value.len();
                format!("x-amz-meta-{name}")
            };
            // Both come from a valid header.
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_str(&value)) {
                headers.insert(name, value);
            }
        }
        if bytes > MAX_METADATA_BYTES {
            return Err(Unsendable::HeadersTooLarge { bytes, most: MAX_METADATA_BYTES });
        }
        // S3 demands the body's hash, and a bucket with Object Lock also demands it as a checksum.
        let hash = message.body().sha256();
        if let (Ok(hex), Ok(checksum)) =
            (hex::encode(hash).try_into(), BASE64_STANDARD.encode(hash).try_into())
        {
            headers.insert(BODY_HASH, hex);
            headers.insert("x-amz-sdk-checksum-algorithm", HeaderValue::from_static("SHA256"));
            headers.insert("x-amz-checksum-sha256", checksum);
        }
        let extension = if is_json { ".json" } else { "" };
        let name = format!("{}.{}{extension}", message.event().key(), message.identity());
        Ok(message.request(Method::PUT, object_url(message.url(), &name), headers, message.body().clone()))
    }

    /// Web frameworks put a weak ETag on any answer, which S3 never does.
    fn confirms(&self, reply: &Reply) -> bool {
        reply.headers.get(ETAG).is_some_and(|tag| !tag.as_bytes().starts_with(b"W/"))
    }

    fn advice(&self, code: &str) -> Option<Advice> {
        Some(Mend(match code {
            "NoSuchBucket" | "InvalidBucketName" => "there is no such bucket; check the URL",
            "AccessDenied" | "AllAccessDisabled" => {
                "allow the key or the role s3:PutObject in this bucket and prefix, and the use of any KMS key of the bucket"
            }
            "PermanentRedirect"
            | "TemporaryRedirect"
            | "AuthorizationHeaderMalformed"
            | "IllegalLocationConstraint" => {
                "the bucket is in another region; put that in the URL and in the destination"
            }
            "KeyTooLongError" => "shorten the prefix in the URL",
            _ => return None,
        }))
    }
}
