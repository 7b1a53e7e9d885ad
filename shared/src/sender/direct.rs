//! Connects to receivers, at the addresses that the guard permits.
//!
//! It uses hyper's own client. reqwest copies each request several times, for redirects and
//! retries that a delivery never has.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;
use http::{Request, Response};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use reqwest::Body;
use rustls::ClientConfig;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls_platform_verifier::Verifier;

use super::resolver::{GuardedResolver, LookupError};
use super::{Failure, IDLE_CONNECTION, causes, explain};

/// Keeps a firewall from forgetting a connection that waits for a slow answer, and finds a peer that is gone.
const KEEPALIVE: Duration = Duration::from_secs(15);

type Tcp = HttpConnector<GuardedResolver>;

pub struct Direct {
    /// Plain HTTP may reach fewer addresses, and a resolver is not told the scheme.
    http: Client<Tcp, Body>,
    https: Client<HttpsConnector<Tcp>, Body>,
}

impl Direct {
    pub fn new(resolver: &GuardedResolver, extra_roots: &str) -> Result<Self, Box<dyn Error>> {
        let tcp = |https: bool| {
            let mut tcp = HttpConnector::new_with_resolver(resolver.with_encryption(https));
            tcp.enforce_http(!https);
            tcp.set_nodelay(true);
            tcp.set_keepalive(Some(KEEPALIVE));
            tcp.set_keepalive_interval(Some(KEEPALIVE));
            tcp.set_keepalive_retries(Some(3));
            // It also ends a connect to a silent address, so that the name's next one is tried.
            #[cfg(target_os = "linux")]
            tcp.set_tcp_user_timeout(Some(2 * KEEPALIVE));
            tcp
        };
        let mut builder = Client::builder(TokioExecutor::new());
        builder
            .http1_title_case_headers(true)
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_CONNECTION);
        let https = builder.build(HttpsConnector::from((tcp(true), tls(extra_roots)?)));
        Ok(Self { http: builder.build(tcp(false)), https })
    }

    pub async fn execute(&self, request: Request<Body>) -> Result<Response<Body>, Failure> {
        let response = match request.uri().scheme() == Some(&Scheme::HTTPS) {
            true => self.https.request(request),
            false => self.http.request(request),
        };
        let response = response.await.map_err(|error| {
            match causes(&error).find_map(|cause| cause.downcast_ref::<LookupError>()) {
                Some(lookup) => Failure::from(*lookup),
                None => Failure::Network(explain(&error, error.is_connect())),
            }
        })?;
        Ok(response.map(Body::wrap))
    }
}

/// Trusts the system's roots and those in the PEM text.
fn tls(extra_roots: &str) -> Result<ClientConfig, Box<dyn Error>> {
    let roots = CertificateDer::pem_slice_iter(extra_roots.as_bytes()).collect::<Result<Vec<_>, _>>()?;
    let provider = Arc::new(aws_lc_rs::default_provider());
    let verifier = Verifier::new_with_extra_roots(roots, provider.clone())?;
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    // rustls calls every verifier but its own dangerous. This one checks the chain and the name.
    let mut config =
        builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}
