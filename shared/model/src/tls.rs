//! A webhook's own TLS: the certificate that it presents, and an authority that it trusts.

use std::sync::Arc;

use hookladder_shared::secret::Secret;
use rustls::RootCertStore;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::Invalid;

const MAX_PEM_BYTES: usize = 16 << 10;

/// As the API takes and shows it. Certificates and keys are in PEM, each field at most 16 KiB.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Tls)]
pub struct TlsFields {
    /// The certificate to present, followed by its intermediates.
    pub client_certificate: Option<String>,
    /// Its private key, not encrypted. It is never shown. Leave it out to keep the stored one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_key: Option<String>,
    /// Authorities to trust besides the usual ones, or the receiver's own certificate.
    pub ca: Option<String>,
    /// When the first of its certificates expires. A value that is sent is ignored.
    pub client_certificate_expires_at: Option<i64>,
    /// Likewise for `ca`.
    pub ca_expires_at: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tls {
    /// Without the key.
    pub shown: TlsFields,
    pub client_key: Option<Secret>,
}

type Certificates = Vec<CertificateDer<'static>>;

/// PEM as it should be, of text that was copied with its indentation, onto one line, or from a JSON string with `\n` in it.
fn tidy(pasted: &str) -> Option<String> {
    let unescaped = pasted.replace("\\r", "").replace("\\n", "\n");
    let blocks = pem::parse_many(Vec::from_iter(unescaped.lines().map(str::trim)).join("\n")).ok()?;
    let tidy =
        pem::encode_many_config(&blocks, pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF));
    let is_as_pasted =
        tidy.lines().filter(|line| !line.is_empty()).eq(pasted.lines().filter(|line| !line.is_empty()));
    (!blocks.is_empty() && !is_as_pasted).then_some(tidy)
}

fn why_no_private_key(pem: &str) -> &'static str {
    if pem.len() > MAX_PEM_BYTES {
        "may be 16 KiB long"
    } else if pem.contains("ENCRYPTED") {
        "must be without a passphrase; remove that with `openssl pkey -in KEY -out NEW_KEY`"
    } else if pem.contains("OPENSSH") {
        "is in OpenSSH's format; convert it with `ssh-keygen -p -m PKCS8 -f KEY`"
    } else if pem.contains("PRIVATE KEY-----") {
        "is cut short or damaged; copy all of it, from -----BEGIN to the last dash"
    } else if pem.contains("-----BEGIN") {
        "is a certificate or a public key; it must be the private key in PEM"
    } else {
        "must be a private key in PEM, which begins with -----BEGIN, and without a passphrase"
    }
}

/// The certificates, and when the first of them expires.
fn certificates(field: &'static str, pem: &str) -> Result<(Certificates, i64), Invalid> {
    Invalid::unless(pem.len() <= MAX_PEM_BYTES, field, "may be 16 KiB long")?;
    // This field is shown to everyone who may read the webhook.
    Invalid::unless(
        !pem.contains("PRIVATE KEY"),
        field,
        "holds a private key, which belongs in `tls.client_key` alone",
    )?;
    let not_pem = || {
        Invalid::new(field, "must be certificates in PEM, each beginning with -----BEGIN CERTIFICATE-----")
    };
    let all: Certificates =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().map_err(|_| not_pem())?;
    let expiry = |der: &CertificateDer<'_>| {
        Some(X509Certificate::from_der(der).ok()?.1.validity().not_after.timestamp())
    };
    // `None` is the least, so one certificate that cannot be read refuses them all.
    let expires_at = all.iter().map(expiry).min().flatten().ok_or_else(not_pem)?;
    Ok((all, expires_at))
}

impl Tls {
    /// `None` if `fields` sets nothing.
    pub fn new(mut fields: TlsFields, stored: Option<Self>) -> Result<Option<Self>, Invalid> {
        for text in [&mut fields.client_certificate, &mut fields.client_key, &mut fields.ca] {
            text.take_if(|text| text.trim().is_empty());
            *text = text.as_deref().and_then(tidy).or(text.take());
        }
        let expiry =
            |field, pem: &Option<String>| pem.as_ref().map(|pem| Ok(certificates(field, pem)?.1)).transpose();
        fields.client_certificate_expires_at = expiry("tls.client_certificate", &fields.client_certificate)?;
        fields.ca_expires_at = expiry("tls.ca", &fields.ca)?;
        let has_certificate = fields.client_certificate.is_some();
        Invalid::unless(
            has_certificate || fields.client_key.is_none(),
            "tls.client_certificate",
            "is required with a key",
        )?;
        let kept = stored.and_then(|stored| stored.client_key).filter(|_| has_certificate);
        let tls = Self { client_key: fields.client_key.take().map(Secret::new).or(kept), shown: fields };
        let (identity, authorities) = (tls.identity()?, tls.authorities()?);
        Ok((identity.is_some() || authorities.is_some()).then_some(tls))
    }

    /// The certificate to present, with its key.
    pub fn identity(&self) -> Result<Option<CertifiedKey>, Invalid> {
        let Some(pem) = &self.shown.client_certificate else { return Ok(None) };
        let (chain, refuse) = (certificates("tls.client_certificate", pem)?.0, |problem| {
            Invalid::new("tls.client_key", problem)
        });
        let pem = self.client_key.as_ref().ok_or_else(|| refuse("is required with a certificate"))?.bytes();
        let key = PrivateKeyDer::from_pem_slice(pem).ok().filter(|_| pem.len() <= MAX_PEM_BYTES);
        let key = key.ok_or_else(|| refuse(why_no_private_key(&String::from_utf8_lossy(pem))))?;
        let key = any_supported_type(&key)
            .map_err(|_| refuse("must be RSA of 2048 bits or more, ECDSA or Ed25519"))?;
        // rustls can compare them too, but refuses the version 1 certificates that `openssl x509 -req` makes.
        let certificate = chain.first().and_then(|der| X509Certificate::from_der(der).ok());
        let pair = certificate.zip(key.public_key());
        if pair.is_none_or(|((_, certificate), public_key)| certificate.public_key().raw != &*public_key) {
            return Err(refuse("does not match the first certificate of `tls.client_certificate`"));
        }
        Ok(Some(CertifiedKey::new(chain, key)))
    }

    /// The certificates of `ca`, as they are and as roots.
    pub fn authorities(&self) -> Result<Option<(Certificates, Arc<RootCertStore>)>, Invalid> {
        let Some(pem) = &self.shown.ca else { return Ok(None) };
        let (listed, mut roots) = (certificates("tls.ca", pem)?.0, RootCertStore::empty());
        let (_, refused) = roots.add_parsable_certificates(listed.iter().cloned());
        Invalid::unless(refused == 0, "tls.ca", "has a certificate that cannot serve as an authority")?;
        Ok(Some((listed, Arc::new(roots))))
    }

    /// What is left without the certificate to present, if anything.
    pub fn without_identity(self) -> Option<Self> {
        let shown = TlsFields { client_certificate: None, client_certificate_expires_at: None, ..self.shown };
        shown.ca.is_some().then_some(Self { shown, client_key: None })
    }
}
