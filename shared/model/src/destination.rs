//! A customer's queue, event bus or bucket, to which a webhook delivers in place of an HTTP endpoint.

use std::str::FromStr;

use hookladder_shared::ids;
use hookladder_shared::secret::Secret;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use crate::Invalid;

/// The name of every FIFO queue ends in this.
pub const FIFO_SUFFIX: &str = ".fifo";

/// S3 keeps 2 KiB of headers with an object, and the signatures need some of that.
const MAX_S3_HEADER_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = DestinationKind)]
pub enum Kind {
    Sqs,
    EventBridge,
    S3,
}

/// As the API takes and shows it. It needs either an access key or a role.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Destination)]
pub struct DestinationFields {
    pub kind: Kind,
    #[schema(example = "eu-west-1")]
    pub region: String,
    /// The event bus's name or ARN. Only `eventbridge` has it, and needs it.
    pub bus: Option<String>,
    pub access_key_id: Option<String>,
    /// It is never shown. Leave it out to keep the stored one, which works only while `access_key_id` stays the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_access_key: Option<String>,
    /// A role that Hookladder assumes, with the app's `external_id`.
    pub role_arn: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Destination {
    pub kind: Kind,
    pub region: String,
    pub bus: Option<String>,
    /// `None` once they were dropped because the URL moved to another origin. Its attempts then fail.
    pub credentials: Option<Credentials>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Credentials {
    AccessKey(AccessKey),
    Role(RoleArn),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    pub secret: Secret,
}

/// Such as `arn:aws:iam::111122223333:role/team/webhooks`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RoleArn(String);

#[derive(Debug, thiserror::Error)]
#[error("must be a role's ARN, such as arn:aws:iam::111122223333:role/webhooks")]
pub struct InvalidRoleArn;

impl FromStr for RoleArn {
    type Err = InvalidRoleArn;

    fn from_str(text: &str) -> Result<Self, InvalidRoleArn> {
        let ["arn", partition, "iam", "", account, resource] = Vec::from_iter(text.split(':'))[..] else {
            return Err(InvalidRoleArn);
        };
        let is_valid = partition.starts_with("aws")
            && account.len() == 12
            && account.bytes().all(|byte| byte.is_ascii_digit())
            && resource.starts_with("role/")
            && !resource.ends_with('/')
            && ids::fits(text, 2048, b"+=,.@_-/:");
        is_valid.then(|| Self(text.to_owned())).ok_or(InvalidRoleArn)
    }
}

impl RoleArn {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// `arn` may be that of a role or of a user.
    pub fn is_in_account_of(&self, arn: &str) -> bool {
        self.0.split(':').nth(4) == arn.split(':').nth(4)
    }

    /// A role's name is unique in its account, whatever its case and the path before it.
    pub fn is_same_role(&self, other: &Self) -> bool {
        let name = |arn: &Self| arn.0.rsplit('/').next().map(str::to_ascii_lowercase);
        self.is_in_account_of(&other.0) && name(self) == name(other)
    }
}

/// A field without the white space that came along when it was copied. An empty one counts as left out.
fn given(field: &Option<String>) -> Option<&str> {
    field.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

impl DestinationFields {
    /// Whether its credentials are complete without a stored secret.
    pub fn gives_credentials(&self) -> bool {
        given(&self.secret_access_key).or(given(&self.role_arn)).is_some()
    }

    fn credentials(&self, stored: Option<Credentials>) -> Result<Credentials, Invalid> {
        let role = given(&self.role_arn).map(RoleArn::from_str).transpose();
        let role = role.map_err(|problem| Invalid::new("destination.role_arn", problem))?;
        match (role, given(&self.access_key_id), given(&self.secret_access_key)) {
            (Some(role), None, None) => Ok(Credentials::Role(role)),
            (Some(_), ..) => Err(Invalid::new(
                "destination.role_arn",
                "cannot go with an access key; give only one of them",
            )),
            (None, Some(id), secret) => access_key(id, secret, stored).map(Credentials::AccessKey),
            (None, None, _) => {
                Err(Invalid::new("destination.access_key_id", "is required, unless there is a `role_arn`"))
            }
        }
    }
}

fn is_bus(text: &str) -> bool {
    let of_arn = text.strip_prefix("arn:aws").and_then(|rest| rest.split_once(":event-bus/"));
    match of_arn {
        Some((place, name)) => ids::fits(place, 100, b"-:") && ids::fits(name, 256, b"._-"),
        None => ids::fits(text, 256, b"._-"),
    }
}

fn access_key(id: &str, secret: Option<&str>, stored: Option<Credentials>) -> Result<AccessKey, Invalid> {
    Invalid::unless(
        ids::fits(id, 128, b"_-."),
        "destination.access_key_id",
        "must be an access key's id, which is up to 128 letters and digits",
    )?;
    Invalid::unless(
        !id.starts_with("ASIA"),
        "destination.access_key_id",
        "is that of a temporary key, which would expire; use an IAM user's key, or a role",
    )?;
    let secret = match (secret, stored) {
        (Some(secret), _) => Secret::new(secret),
        (None, Some(Credentials::AccessKey(stored))) if stored.id == id => stored.secret,
        (None, _) => {
            return Err(Invalid::new(
                "destination.secret_access_key",
                "is required with a new `access_key_id`",
            ));
        }
    };
    Invalid::unless(
        secret.bytes().len() <= 256 && secret.bytes().iter().all(u8::is_ascii_graphic),
        "destination.secret_access_key",
        "must be up to 256 printable ASCII characters, without spaces",
    )?;
    Ok(AccessKey { id: id.to_owned(), secret })
}

impl Destination {
    pub fn new(fields: DestinationFields, stored: Option<Self>) -> Result<Self, Invalid> {
        // A client may send back what it has read, even while the credentials are missing.
        if let Some(stored) = stored.as_ref().filter(|stored| stored.fields() == fields) {
            return Ok(stored.clone());
        }
        let region = fields.region.trim();
        Invalid::unless(
            ids::fits(region, 64, b"-") && region == region.to_ascii_lowercase(),
            "destination.region",
            "must be a region's code, such as eu-west-1",
        )?;
        let bus = given(&fields.bus);
        match fields.kind {
            Kind::EventBridge => Invalid::unless(
                bus.is_some_and(is_bus),
                "destination.bus",
                "must be an event bus's name or ARN, such as default",
            )?,
            _ => Invalid::unless(bus.is_none(), "destination.bus", "is only for the kind eventbridge")?,
        }
        Ok(Self {
            kind: fields.kind,
            region: region.to_owned(),
            bus: bus.map(str::to_owned),
            credentials: Some(fields.credentials(stored.and_then(|stored| stored.credentials))?),
        })
    }

    /// Without the secret.
    pub fn fields(&self) -> DestinationFields {
        let (access_key_id, role_arn) = match &self.credentials {
            Some(Credentials::AccessKey(key)) => (Some(key.id.clone()), None),
            Some(Credentials::Role(role)) => (None, Some(role.0.clone())),
            None => (None, None),
        };
        DestinationFields {
            kind: self.kind,
            region: self.region.clone(),
            bus: self.bus.clone(),
            access_key_id,
            secret_access_key: None,
            role_arn,
        }
    }

    /// Checks the size of the webhook's own `headers`.
    pub fn check_header_bytes(&self, bytes: usize) -> Result<(), Invalid> {
        Invalid::unless(
            self.kind != Kind::S3 || bytes <= MAX_S3_HEADER_BYTES,
            "headers",
            "may hold 1 KiB with S3",
        )
    }

    /// Checks the webhook's URL. A query is refused because with S3 it would choose another operation.
    pub fn check_url(&self, url: &Url) -> Result<(), Invalid> {
        let is_bare = !url.authority().contains('@') && url.query().is_none() && url.fragment().is_none();
        Invalid::unless(is_bare, "url", "of a destination must have no credentials, ? or # in it")?;
        Invalid::unless(
            self.kind != Kind::Sqs || (url.path().matches('/').count() >= 2 && !url.path().ends_with('/')),
            "url",
            "must be a queue's URL, such as https://sqs.eu-west-1.amazonaws.com/111122223333/orders",
        )
    }
}
