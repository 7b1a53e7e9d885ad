//! Which certificates of receivers are trusted: those that curl would trust with the same roots.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use x509_parser::prelude::{FromDer, X509Certificate};

/// Trusts the system's roots and the certificates in the PEM text.
pub fn client_config(listed_pem: &str) -> Result<ClientConfig, Error> {
    let listed = CertificateDer::pem_slice_iter(listed_pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let listed = listed.map_err(|_| CertificateError::BadEncoding)?;
    let provider = Arc::new(aws_lc_rs::default_provider());
    let chains = rustls_platform_verifier::Verifier::new_with_extra_roots(listed.clone(), provider.clone())?;
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    // rustls calls every verifier but its own dangerous. This one checks the chain, the dates and the name.
    let verifier = Arc::new(Verifier { chains, listed });
    let mut config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

#[derive(Debug)]
struct Verifier {
    chains: rustls_platform_verifier::Verifier,
    /// Those of `ca_file`.
    listed: Vec<CertificateDer<'static>>,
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
    rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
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
        let checked = match self.listed.contains(certificate) {
            true => check_listed(certificate, name, now),
            false => {
                self.chains.verify_server_cert(certificate, intermediates, name, ocsp_response, now).map(drop)
            }
        };
        match checked {
            // The name is checked last, so all else is in order. Only rustls's own check, which is known to
            // keep that order, gives this error.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }))
                if has_only_common_name(certificate, name) => {}
            checked => checked?,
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
