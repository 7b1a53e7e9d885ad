//! The reqwest clients. They share one set-up, and differ only in what reqwest cannot be told for a
//! single request.

use std::collections::HashMap;
use std::time::Duration;

use hookladder_model::tls::Tls;
use hookladder_shared::time::MINUTE;
use moka::policy::EvictionPolicy;
use reqwest::{Client, Proxy, redirect, retry};
use rustls::ClientConfig;
use url::Url;

use crate::resolver::GuardedResolver;
use crate::tls::{OwnTlsError, Trust};
use crate::{AGENT, Failure, Own};

/// Below the five seconds after which Node and Apache close an idle connection. A request that
/// races such a close fails, and would have to wait for its retry.
const IDLE_CONNECTION: Duration = Duration::from_secs(4);

/// reqwest tries a name's addresses one after another, and moves on from a silent one only if it has
/// a connect timeout to divide among them. With two addresses, each gets two seconds of this.
const QUICK_CONNECT: Duration = Duration::from_secs(4);

/// The default of 100 is less than some sites send in cookies alone.
const MAX_RESPONSE_HEADERS: usize = 1000;

/// How many clients are kept for webhooks with their own `tls`. Making one again costs about as much as its handshake.
const MAX_OWN_CLIENTS: u64 = 500;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Kind {
    /// Plain HTTP may reach fewer addresses, and a resolver is not told the scheme.
    pub https: bool,
    /// Whether header names go out as `webhook-id` or as `Webhook-Id`.
    pub lower_case_headers: bool,
    /// Whether connecting is limited to [`QUICK_CONNECT`].
    pub quick_connect: bool,
}

pub struct Clients {
    shared: HashMap<Kind, Client>,
    /// A client has its own connections, so one webhook's certificate never serves another.
    own: moka::sync::Cache<([u8; 16], Kind), Client>,
    trust: Trust,
    resolver: GuardedResolver,
    proxy: Option<Url>,
}

impl Clients {
    pub fn new(trust: Trust, resolver: GuardedResolver, proxy: Option<Url>) -> reqwest::Result<Self> {
        let mut shared = HashMap::new();
        for https in [false, true] {
            for lower_case_headers in [false, true] {
                for quick_connect in [false, true] {
                    let kind = Kind { https, lower_case_headers, quick_connect };
                    shared.insert(kind, build(kind, &trust.usual, Some(&resolver), proxy.as_ref())?);
                }
            }
        }
        let own = moka::sync::Cache::builder().max_capacity(MAX_OWN_CLIENTS).time_to_idle(MINUTE);
        Ok(Self { shared, own: own.eviction_policy(EvictionPolicy::lru()).build(), trust, resolver, proxy })
    }

    /// For a server that the operator has named in the settings, which may well have a private address.
    pub fn without_guard(&self) -> reqwest::Result<Client> {
        let kind = Kind { https: true, lower_case_headers: true, quick_connect: true };
        build(kind, &self.trust.usual, None, self.proxy.as_ref())
    }

    pub fn get(&self, kind: Kind, tls: Option<&Own<Tls>>) -> Result<Client, Failure> {
        let Some(tls) = tls else { return Ok(self.shared[&kind].clone()) };
        let make = || {
            let config = self.trust.with_own(&tls.value)?;
            build(kind, &config, Some(&self.resolver), self.proxy.as_ref())
                .map_err(|error| OwnTlsError::Client(error.without_url()))
        };
        let client = self.own.try_get_with((tls.cache_key, kind), make);
        client.map_err(|cause| Failure::Network(format!("cannot use the webhook's `tls`: {cause}")))
    }
}

fn build(
    kind: Kind,
    tls: &ClientConfig,
    resolver: Option<&GuardedResolver>,
    proxy: Option<&Url>,
) -> reqwest::Result<Client> {
    let mut builder = Client::builder()
        .user_agent(AGENT)
        .redirect(redirect::Policy::none())
        .retry(retry::never())
        .referer(false)
        .no_proxy()
        .pool_idle_timeout(IDLE_CONNECTION)
        .tls_backend_preconfigured(tls.clone())
        .http1_only()
        // A readable status decides, however untidy the headers after it are.
        .http1_max_headers(MAX_RESPONSE_HEADERS)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true);
    if !kind.lower_case_headers {
        builder = builder.http1_title_case_headers();
    }
    if kind.quick_connect {
        builder = builder.connect_timeout(QUICK_CONNECT);
    }
    match (proxy, resolver) {
        // The only name that the client resolves is then the proxy's, which the operator chose.
        (Some(proxy), _) => builder.proxy(Proxy::all(proxy.clone())?).build(),
        (None, Some(resolver)) => builder.dns_resolver(resolver.with_encryption(kind.https)).build(),
        (None, None) => builder.build(),
    }
}
