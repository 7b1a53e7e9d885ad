//! How a webhook gets its bearer tokens: OAuth 2's client credentials grant.

use hookladder_shared::Profile;
use hookladder_shared::secret::Secret;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use crate::guard::Guard;
use crate::{Invalid, check_text};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClientAuth {
    /// The client's id and secret go in an `Authorization: Basic` header.
    #[default]
    Basic,
    /// They go in the request's body.
    Body,
}

/// As the API takes and shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = OAuth2)]
pub struct OAuth2Fields {
    #[schema(example = "https://login.example.com/oauth/token")]
    pub token_url: String,
    pub client_id: String,
    /// It is never shown. Leave it out to keep the stored one, which works only while `token_url` stays the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<String>,
    /// Scopes, separated by spaces.
    pub scope: Option<String>,
    pub audience: Option<String>,
    /// The API that the token is for, as in RFC 8707.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resource: Option<String>,
    /// `basic` by default.
    pub client_auth: Option<ClientAuth>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OAuth2 {
    /// Without the secret.
    pub shown: OAuth2Fields,
    pub client_secret: Secret,
}

impl OAuth2 {
    pub fn new(
        mut fields: OAuth2Fields,
        stored: Option<Self>,
        guard: &Guard,
        profile: &Profile,
    ) -> Result<Self, Invalid> {
        fields.token_url = fields.token_url.trim().into();
        guard
            .check_new_url(&fields.token_url, profile)
            .map_err(|problem| Invalid::new("oauth2.token_url", problem))?;
        let has_credentials = Url::parse(&fields.token_url).is_ok_and(|url| url.authority().contains('@'));
        Invalid::unless(!has_credentials, "oauth2.token_url", "must have no credentials in it")?;
        Invalid::unless(!fields.client_id.is_empty(), "oauth2.client_id", "is required")?;
        for (name, text) in [
            ("oauth2.client_id", Some(&fields.client_id)),
            ("oauth2.client_secret", fields.client_secret.as_ref()),
            ("oauth2.scope", fields.scope.as_ref()),
            ("oauth2.audience", fields.audience.as_ref()),
            ("oauth2.resource", fields.resource.as_ref()),
        ] {
            check_text(name, text.map_or("", String::as_str), 1000)?;
        }
        // Whoever may change the token URL could otherwise have the secret sent to a server of their own.
        let kept = stored
            .filter(|stored| stored.shown.token_url == fields.token_url)
            .map(|stored| stored.client_secret);
        let client_secret = fields.client_secret.take().map(|secret| Secret::new(secret.trim())).or(kept);
        let client_secret = client_secret.filter(|secret| !secret.bytes().is_empty());
        let missing = || Invalid::new("oauth2.client_secret", "is required with a new `token_url`");
        fields.client_auth.get_or_insert_default();
        Ok(Self { shown: fields, client_secret: client_secret.ok_or_else(missing)? })
    }
}
