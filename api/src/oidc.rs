//! Asks the OpenID Connect provider who someone is: the code flow, with PKCE.
//!
//! Nothing about the provider is cached, as staff seldom sign in. So a new signing key works at once, and a withdrawn one
//! stops at once.

use std::time::Duration;

use hookladder_model::staff::Person;
use hookladder_settings::Settings;
use hookladder_shared::text;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointNotSet, EndpointSet,
    HttpRequest, HttpResponse, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope,
    StandardRevocableToken, StandardTokenResponse, TokenResponse, TokenUrl,
};
use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Each message continues "signing in failed: ".
#[derive(Debug, thiserror::Error)]
pub enum SignInError {
    #[error("the provider does not answer as it should ({0}); the admin token and keys still work")]
    Unavailable(String),
    #[error("{0}")]
    Refused(String),
}

impl From<reqwest::Error> for SignInError {
    fn from(error: reqwest::Error) -> Self {
        Self::Unavailable(hookladder_egress::describe(error))
    }
}

fn require(holds: bool, problem: &str) -> Result<(), SignInError> {
    if holds { Ok(()) } else { Err(SignInError::Refused(problem.into())) }
}

/// What ties the provider's answer to the browser that asked for it.
#[derive(Serialize, Deserialize)]
pub struct Challenge {
    state: String,
    nonce: String,
    verifier: PkceCodeVerifier,
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    authorization_endpoint: AuthUrl,
    token_endpoint: TokenUrl,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    #[serde(default)]
    scopes_supported: Vec<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
struct IdToken {
    id_token: String,
}

impl oauth2::ExtraTokenFields for IdToken {}

type Client = oauth2::Client<
    BasicErrorResponse,
    StandardTokenResponse<IdToken, BasicTokenType>,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointSet,
>;

pub struct Provider<'a> {
    settings: &'a Settings,
    http: reqwest::Client,
    discovery: Discovery,
    client: Client,
}

async fn fetch<T: DeserializeOwned>(request: RequestBuilder) -> reqwest::Result<T> {
    request.send().await?.error_for_status()?.json().await
}

impl<'a> Provider<'a> {
    /// The provider sends browsers back to `return_to`.
    pub async fn discover(settings: &'a Settings, issuer: &Url, return_to: Url) -> Result<Self, SignInError> {
        let roots = reqwest::Certificate::from_pem_bundle(
            settings.service_ca_file.as_deref().unwrap_or_default().as_bytes(),
        )?;
        let http = reqwest::Client::builder()
            .tls_certs_merge(roots)
            .redirect(reqwest::redirect::Policy::none())
            .timeout(TIMEOUT)
            .build()?;
        let issuer = issuer.as_str().trim_end_matches('/');
        let discovery: Discovery =
            fetch(http.get(format!("{issuer}/.well-known/openid-configuration"))).await?;
        if discovery.issuer.trim_end_matches('/') != issuer {
            return Err(SignInError::Unavailable(format!(
                "it calls itself {}, so put that in `oidc_issuer`",
                discovery.issuer
            )));
        }
        let methods = discovery.token_endpoint_auth_methods_supported.as_ref();
        let takes_basic = methods.is_none_or(|methods| methods.iter().any(|it| it == "client_secret_basic"));
        let mut client =
            oauth2::Client::new(ClientId::new(settings.oidc_client_id.clone().unwrap_or_default()))
                .set_auth_uri(discovery.authorization_endpoint.clone())
                .set_token_uri(discovery.token_endpoint.clone())
                .set_redirect_uri(RedirectUrl::from_url(return_to))
                .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody });
        if let Some(secret) = &settings.oidc_client_secret {
            client = client.set_client_secret(ClientSecret::new(secret.reveal()));
        }
        Ok(Self { settings, http, discovery, client })
    }

    /// Where to send the browser.
    pub fn begin(&self) -> (Url, Challenge) {
        let ((code_challenge, verifier), nonce) =
            (PkceCodeChallenge::new_random_sha256(), CsrfToken::new_random().into_secret());
        // Some providers give groups only for this scope, and others refuse a scope that they do not know.
        let groups =
            self.discovery.scopes_supported.iter().map(String::as_str).filter(|scope| *scope == "groups");
        let scopes =
            ["openid", "email", "profile"].into_iter().chain(groups).map(|scope| Scope::new(scope.into()));
        let request = self.client.authorize_url(CsrfToken::new_random).add_scopes(scopes);
        let (url, state) = request.set_pkce_challenge(code_challenge).add_extra_param("nonce", &nonce).url();
        (url, Challenge { state: state.into_secret(), nonce, verifier })
    }

    /// `code` and `state` are what the browser has come back with.
    pub async fn finish(
        &self,
        challenge: Challenge,
        code: String,
        state: &str,
    ) -> Result<Person, SignInError> {
        require(state == challenge.state, "the answer is not for the sign-in that this tab has begun")?;
        let exchange =
            self.client.exchange_code(AuthorizationCode::new(code)).set_pkce_verifier(challenge.verifier);
        let tokens =
            exchange.request_async(&|request| send(self.http.clone(), request)).await.map_err(|error| {
                match error {
                    RequestTokenError::ServerResponse(answer) => SignInError::Refused(format!(
                        "the provider says {}",
                        text::clip(&answer.to_string(), 300)
                    )),
                    RequestTokenError::Request(error) => error.into(),
                    _ => SignInError::Unavailable("its answer has no ID token".into()),
                }
            })?;
        let mut claims = self.verify(&tokens.extra_fields().id_token).await?;
        require(claims["nonce"] == challenge.nonce, "the ID token has the wrong nonce")?;

        // Many providers keep the ID token small, and give the rest only on request.
        let groups_claim = &self.settings.oidc_groups_claim;
        if let Some(url) = self
            .discovery
            .userinfo_endpoint
            .as_ref()
            .filter(|_| claims[groups_claim].is_null() || claims["email"].is_null())
        {
            let details: Value =
                fetch(self.http.get(url).bearer_auth(tokens.access_token().secret())).await?;
            require(details["sub"] == claims["sub"], "the provider has described someone else")?;
            for (name, value) in details.as_object().into_iter().flatten() {
                if claims[name].is_null() {
                    claims[name] = value.clone();
                }
            }
        }
        person(&claims, groups_claim)
    }

    /// The claims of an ID token that the provider has signed for us, and that has not expired.
    async fn verify(&self, id_token: &str) -> Result<Value, SignInError> {
        let invalid = |error: jsonwebtoken::errors::Error| {
            SignInError::Refused(format!("the ID token is not valid: {error}"))
        };
        let header = jsonwebtoken::decode_header(id_token).map_err(invalid)?;
        let client_id = self.client.client_id().as_str();
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.discovery.issuer]);
        validation.set_audience(&[client_id]);
        validation.set_required_spec_claims(&["iss", "aud", "exp", "sub"]);

        // Each key is read by itself, so that one of an unknown kind does no harm.
        let published: Value = fetch(self.http.get(&self.discovery.jwks_uri)).await?;
        let keys =
            published["keys"].as_array().into_iter().flatten().filter_map(|key| Jwk::deserialize(key).ok());
        let keys = keys.filter(|key| header.kid.is_none() || key.common.key_id == header.kid);
        let mut result = Err(SignInError::Refused(
            "the ID token is signed with a key that the provider does not publish".into(),
        ));
        for key in keys
            .filter_map(|key| DecodingKey::from_jwk(&key).ok())
            .filter(|key| key.family() != AlgorithmFamily::Hmac)
        {
            result = result
                .or_else(|_| jsonwebtoken::decode::<Value>(id_token, &key, &validation).map_err(invalid));
        }
        let claims = result?.claims;
        require(
            claims["azp"].is_null() || claims["azp"] == client_id,
            "the ID token was issued to another client",
        )?;
        Ok(claims)
    }
}

async fn send(http: reqwest::Client, request: HttpRequest) -> reqwest::Result<HttpResponse> {
    let answer = http.execute(request.try_into()?).await?;
    let (status, headers) = (answer.status(), answer.headers().clone());
    let mut response = HttpResponse::new(answer.bytes().await?.into());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

fn person(claims: &Value, groups_claim: &str) -> Result<Person, SignInError> {
    let subject =
        claims["sub"].as_str().ok_or_else(|| SignInError::Refused("the ID token names nobody".into()))?;
    // People can often choose an unverified address or a user name, so it could be a colleague's.
    let name = match claims["email"].as_str().filter(|_| claims["email_verified"] != false) {
        Some(address) => address.to_owned(),
        None => match claims["email"].as_str().or(claims["preferred_username"].as_str()) {
            Some(chosen) => format!("{} ({subject})", text::clip(chosen, 100)),
            None => subject.to_owned(),
        },
    };
    let groups = match &claims[groups_claim] {
        Value::Array(groups) => groups.as_slice(),
        one => std::slice::from_ref(one),
    };
    Ok(Person {
        subject: subject.to_owned(),
        name,
        groups: groups.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
    })
}
