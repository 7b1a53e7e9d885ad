//! Which certificates of receivers are trusted: those with a chain to a trusted root, and the home-made
//! ones that the operator or the webhook has listed.

use std::sync::Arc;

use hookladder_model::Invalid;
use hookladder_model::tls::Tls;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    Resumption, VerifierBuilderError, WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor,
    verify_server_name,
};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{FromDer, X509Certificate};

/// Why a webhook's own `tls` cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum OwnTlsError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(transparent)]
    Authority(#[from] VerifierBuilderError),
    #[error(transparent)]
    Client(reqwest::Error),
}

pub struct Trust {
    /// For the webhooks that have no `tls` of their own.
    pub usual: ClientConfig,
    verifier: Arc<Verifier>,
}

impl Trust {
    /// Trusts the system's roots and the certificates in the PEM text.
    pub fn new(listed_pem: &str) -> Result<Self, Error> {
        let listed = CertificateDer::pem_slice_iter(listed_pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let listed = listed.map_err(|_| CertificateError::BadEncoding)?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let chains =
            rustls_platform_verifier::Verifier::new_with_extra_roots(listed.clone(), provider.clone())?;
        let verifier = Arc::new(Verifier::new(Arc::new(chains), listed, &provider));
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        // rustls calls every verifier but its own dangerous. This one checks the chain, the dates and the name.
        let mut usual =
            builder.dangerous().with_custom_certificate_verifier(verifier.clone()).with_no_client_auth();
        usual.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Self { usual, verifier })
    }

    /// The usual set-up, with a webhook's certificate and authority added.
    pub fn with_own(&self, tls: &Tls) -> Result<ClientConfig, OwnTlsError> {
        let (mut config, provider) = (self.usual.clone(), self.usual.crypto_provider());
        // A resumed session skips both sides' certificates, so it must not come from the store that the others share.
        config.resumption = Resumption::disabled();
        if let Some(identity) = tls.identity()? {
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
        }
        if let Some((listed, roots)) = tls.authorities()? {
            let chains = WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).build();
            let own = Verifier::new(chains?, listed, provider);
            let verifier = Verifier { otherwise: Some(self.verifier.clone()), ..own };
            config.dangerous().set_certificate_verifier(Arc::new(verifier));
        }
        Ok(config)
    }
}

#[derive(Debug)]
struct Verifier {
    chains: Arc<dyn ServerCertVerifier>,
    /// Those of `ca_file`, or of a webhook's `ca`.
    listed: Vec<CertificateDer<'static>>,
    /// Those of them that have no name constraints.
    unlimited_authorities: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
    /// It is asked about a certificate that this one refuses.
    otherwise: Option<Arc<Self>>,
}

impl Verifier {
    fn new(
        chains: Arc<dyn ServerCertVerifier>,
        listed: Vec<CertificateDer<'static>>,
        provider: &CryptoProvider,
    ) -> Self {
        let mut unlimited_authorities = RootCertStore::empty();
        unlimited_authorities
            .add_parsable_certificates(listed.iter().filter(|it| may_vouch_for_any_name(it)).cloned());
        let algorithms = provider.signature_verification_algorithms;
        Self { chains, listed, unlimited_authorities, algorithms, otherwise: None }
    }

    /// Whether a listed authority has issued the certificate, with no name constraint on the way. rustls
    /// holds only alternative names against such constraints, so a common name would slip past them.
    fn is_issued_without_limits(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> bool {
        let Ok(parsed) = ParsedCertificate::try_from(certificate) else { return false };
        let (roots, algorithms) = (&self.unlimited_authorities, self.algorithms.all);
        intermediates.iter().all(may_vouch_for_any_name)
            && verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, algorithms)
                .is_ok()
    }
}

fn may_vouch_for_any_name(authority: &CertificateDer<'_>) -> bool {
    X509Certificate::from_der(authority)
        .is_ok_and(|(_, parsed)| matches!(parsed.name_constraints(), Ok(None)))
}

/// Checks a receiver's certificate that is itself listed, and so needs no chain. `openssl req -x509`
/// marks such a certificate as an authority, which the chain's checks would refuse.
fn check_listed(certificate: &CertificateDer<'_>, name: &ServerName<'_>, now: UnixTime) -> Result<(), Error> {
    let (_, parsed) = X509Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let (validity, now) = (parsed.validity(), i64::try_from(now.as_secs()).unwrap_or(i64::MAX));
    if now < validity.not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > validity.not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    if has_only_common_name(certificate, name) {
        return Ok(());
    }
    verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
}

/// Whether the certificate has no alternative names, and `name` as its common name. Public authorities
/// issue no such certificates, but home-made ones often are.
fn has_only_common_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    X509Certificate::from_der(certificate).is_ok_and(|(_, parsed)| {
        let common_name = parsed.subject().iter_common_name().last().and_then(|it| it.as_str().ok());
        matches!(parsed.subject_alternative_name(), Ok(None))
            && common_name.is_some_and(|common_name| common_name.eq_ignore_ascii_case(&name.to_str()))
    })
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.listed.contains(certificate) {
            check_listed(certificate, name, now)?;
        } else if !(has_only_common_name(certificate, name)
            && self.is_issued_without_limits(certificate, intermediates, now))
        {
            let ask = |verifier: &dyn ServerCertVerifier| {
                verifier.verify_server_cert(certificate, intermediates, name, ocsp_response, now)
            };
            ask(&*self.chains)
                .or_else(|error| self.otherwise.as_ref().and_then(|other| ask(&**other).ok()).ok_or(error))?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
