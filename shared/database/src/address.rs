//! Where PostgreSQL is, and how far to trust its certificate. The URL is read as libpq reads it.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use percent_encoding::percent_decode_str;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::DatabaseError;

const KEEPALIVE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

#[derive(Clone)]
pub struct DatabaseAddress {
    config: tokio_postgres::Config,
    check: Check,
    /// Those of `sslrootcert`, which take the place of the system's.
    own_roots: Option<Vec<CertificateDer<'static>>>,
}

/// None repeats the URL, as it holds a password.
#[derive(Debug, thiserror::Error)]
pub enum InvalidAddress {
    #[error("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE")]
    Form,
    #[error("{0}")]
    Parameter(String),
    #[error("`sslmode` must be disable, allow, prefer, require, verify-ca or verify-full")]
    SslMode,
    #[error("`sslrootcert` must be `system`, or name a file with certificates in PEM")]
    RootCertificates,
}

impl FromStr for DatabaseAddress {
    type Err = InvalidAddress;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        if !["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme)) {
            return Err(InvalidAddress::Form);
        }
        // The client knows neither `sslrootcert` nor the modes that verify, so these two are taken out.
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut mode, mut roots_file, mut others) = ("prefer", None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", value)) => {
                    roots_file = Some(percent_decode_str(value).decode_utf8_lossy())
                }
                _ => others.push(pair),
            }
        }
        let mut config = tokio_postgres::Config::from_str(&format!("{base}?{}", others.join("&")))
            .map_err(|error| InvalidAddress::Parameter(DatabaseError::from(error).to_string()))?;
        if config.get_hosts().is_empty() {
            return Err(InvalidAddress::Form);
        }
        let (ssl_mode, check) = match mode {
            _ if roots_file.as_deref() == Some("system") => (SslMode::Require, Check::IssuerAndName),
            "disable" => (SslMode::Disable, Check::Nothing),
            "allow" | "prefer" => (SslMode::Prefer, Check::Nothing),
            "require" if roots_file.is_none() => (SslMode::Require, Check::Nothing),
            "require" | "verify-ca" => (SslMode::Require, Check::Issuer),
            "verify-full" => (SslMode::Require, Check::IssuerAndName),
            _ => return Err(InvalidAddress::SslMode),
        };
        config.ssl_mode(ssl_mode).keepalives_idle(KEEPALIVE).keepalives_interval(KEEPALIVE);
        if config.get_application_name().is_none() {
            config.application_name("hookladder");
        }
        let read = |path: &str| {
            let bytes = std::fs::read(path).ok()?;
            Some(certificates(&hookladder_shared::text::decode(&bytes).ok()?)).filter(|all| !all.is_empty())
        };
        let own_roots = roots_file
            .filter(|path| path != "system")
            .map(|path| read(&path).ok_or(InvalidAddress::RootCertificates));
        Ok(Self { config, check, own_roots: own_roots.transpose()? })
    }
}

fn certificates(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect()
}

impl DatabaseAddress {
    pub fn pool(&self, size: usize, ca_pem: Option<&str>) -> Result<Pool, DatabaseError> {
        let setup = |error: &dyn std::error::Error| DatabaseError::Setup(error.to_string());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            self.own_roots.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
        );
        roots.add_parsable_certificates(certificates(ca_pem.unwrap_or_default()));
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        let verifier = Verifier { check: self.check, chains: chains.map_err(|error| setup(&error))? };
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let tls = builder
            .map_err(|error| setup(&error))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let manager = Manager::new(self.config.clone(), MakeRustlsConnect::new(tls.with_no_client_auth()));
        Pool::builder(manager).max_size(size).build().map_err(|error| setup(&error))
    }
}

/// Checks as much of a certificate as `sslmode` asks for.
#[derive(Debug)]
struct Verifier {
    check: Check,
    chains: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::{NotValidForName, NotValidForNameContext};
        match (
            self.check,
            self.chains.verify_server_cert(certificate, intermediates, name, ocsp_response, now),
        ) {
            // The name is checked last, so the issuer has passed.
            (
                Check::Issuer,
                Err(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })),
            )
            | (Check::Nothing, _) => Ok(ServerCertVerified::assertion()),
            (_, verdict) => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
