//! Reaches receivers through the egress proxy.

use http::{Request, Response};
use reqwest::{Body, Certificate, Client, Proxy, redirect};
use url::Url;

use super::resolver::{GuardedResolver, LookupError};
use super::{AGENT, Failure, IDLE_CONNECTION, describe};

pub struct Proxied {
    client: Client,
    resolver: GuardedResolver,
}

impl Proxied {
    pub fn new(proxy: &Url, resolver: GuardedResolver, extra_roots: &str) -> reqwest::Result<Self> {
        let builder = Client::builder()
            .user_agent(AGENT)
            .redirect(redirect::Policy::none())
            .http1_title_case_headers()
            .pool_idle_timeout(IDLE_CONNECTION)
            .no_proxy()
            .proxy(Proxy::all(proxy.clone())?)
            .tls_certs_merge(Certificate::from_pem_bundle(extra_roots.as_bytes())?);
        Ok(Self { client: builder.build()?, resolver })
    }

    pub async fn execute(&self, url: &Url, request: Request<Body>) -> Result<Response<Body>, Failure> {
        // The proxy makes its own lookup, so ours is only a first line of defence. A name that we
        // cannot resolve is left to the proxy, unless the request would be unencrypted.
        let https = url.scheme() == "https";
        if let Some(host) = url.domain()
            && let Err(error) = self.resolver.with_encryption(https).lookup(host).await
            && (!https || matches!(error, LookupError::Blocked(_)))
        {
            return Err(error.into());
        }
        let response = async { self.client.execute(request.try_into()?).await };
        response.await.map(Response::from).map_err(|error| Failure::Network(describe(error)))
    }
}
