//! Sites' names, and what a certificate says.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result};
use htree_support::failure::Mistake;
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};

/// The most bytes in a site's name, which is what a certificate's common name may hold.
const LONGEST_NAME: usize = 64;

/// The `name` of a site or some other `thing`, if it is safe in a certificate, a file name and a log.
pub(crate) fn safe_name(name: String, thing: &str) -> Result<String, Mistake> {
    let is_allowed =
        |character: char| character.is_alphanumeric() || matches!(character, '-' | '_' | '.' | ' ');
    if name.len() <= LONGEST_NAME
        && name.starts_with(char::is_alphanumeric)
        && !name.ends_with(' ')
        && name.chars().all(is_allowed)
    {
        return Ok(name);
    }
    Err(Mistake(format!(
        "{name:?} cannot be a {thing}'s name; use up to {LONGEST_NAME} letters, digits, spaces, '-', '_' and '.', beginning with a letter or digit"
    )))
}

/// A site's name: safe in a certificate, a file name and a log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SiteName(String);

impl SiteName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for SiteName {
    type Error = Mistake;

    fn try_from(name: String) -> Result<Self, Mistake> {
        safe_name(name, "site").map(Self)
    }
}

impl FromStr for SiteName {
    type Err = Mistake;

    fn from_str(name: &str) -> Result<Self, Mistake> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for SiteName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What a site's certificate says. Reading it does not verify it: TLS does that.
#[derive(Clone, Debug)]
pub struct Holder {
    /// The site's name.
    pub site: SiteName,
    /// The SHA-256 of the site's public key, which stays the same when the certificate is renewed.
    pub fingerprint: String,
    /// When the certificate ends, in seconds since 1970.
    pub expires: i64,
}

impl Holder {
    /// Reads a certificate in DER.
    pub fn of(certificate: &[u8]) -> Result<Self> {
        let (_, certificate) =
            x509_parser::parse_x509_certificate(certificate).context("the certificate is damaged")?;
        let name =
            certificate.subject().iter_common_name().next().context("the certificate names no site")?;
        Ok(Self {
            site: name.as_str()?.parse()?,
            fingerprint: crate::digest(certificate.public_key().raw),
            expires: certificate.validity().not_after.timestamp(),
        })
    }
}

/// A site asks for a new certificate this many seconds before its own ends.
pub const RENEW_BEFORE: i64 = 90 * 86_400;

/// The cryptography behind TLS, named so that no other crate's choice can replace it.
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// A certificate from its PEM form.
pub fn certificate(pem: &str) -> Result<CertificateDer<'static>> {
    CertificateDer::from_pem_slice(pem.as_bytes()).context("the certificate is damaged")
}

/// SHA-256 of an authority's certificate, by which both ends can tell that they mean the same authority.
pub fn fingerprint(authority_pem: &str) -> Result<String> {
    certificate(authority_pem).map(crate::digest)
}

/// A root store that trusts one study's authority, and no other.
pub fn trust(authority_pem: &str) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add(certificate(authority_pem)?)?;
    Ok(Arc::new(roots))
}
