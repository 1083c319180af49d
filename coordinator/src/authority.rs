//! The study's certificate authority.

use anyhow::{Context, Result};
use htree_proto::identity::SiteName;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData, SerialNumber,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use time::{Duration, OffsetDateTime};

const AUTHORITY_VALIDITY: Duration = Duration::days(20 * 365);
/// The coordinator makes its own certificate afresh whenever it starts.
const COORDINATOR_VALIDITY: Duration = Duration::days(5 * 365);
const SITE_VALIDITY: Duration = Duration::days(365);
/// A certificate is valid from this long before it is made, because hospitals' clocks differ.
const CLOCK_TOLERANCE: Duration = Duration::days(1);

/// Signs the certificates of a study's coordinator and sites.
pub(crate) struct Authority {
    /// The authority's own certificate, in PEM.
    pub(crate) certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

/// What every certificate has: a name, a random serial number and a period of validity.
fn parameters(name: &str, hosts: &[String], validity: Duration) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(SerialNumber::from_slice(&htree_proto::random::<16>()?));
    let now = OffsetDateTime::now_utc();
    (parameters.not_before, parameters.not_after) = (now - CLOCK_TOLERANCE, now + validity);
    Ok(parameters)
}

impl Authority {
    /// A new authority's certificate and key, in PEM.
    pub(crate) fn generate() -> Result<(String, String)> {
        let key = KeyPair::generate()?;
        let name = format!("study authority {}", hex::encode(htree_proto::random::<8>()?));
        let mut parameters = parameters(&name, &[], AUTHORITY_VALIDITY)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok((parameters.self_signed(&key)?.pem(), key.serialize_pem()))
    }

    /// Loads an authority from its certificate and key, in PEM.
    pub(crate) fn new(certificate: String, key: &str) -> Result<Self> {
        let issuer = KeyPair::from_pem(key).and_then(|key| Issuer::from_ca_cert_pem(&certificate, key));
        Ok(Self {
            issuer: issuer
                .context("the study's authority is damaged; restore ca.pem and ca.key from a backup")?,
            certificate,
        })
    }

    /// Makes a fresh key for the coordinator, and a certificate that is valid for its `hosts`.
    pub(crate) fn certify_coordinator(
        &self,
        hosts: &[String],
    ) -> Result<(CertificateDer<'static>, PrivateKeyDer<'static>)> {
        let key = KeyPair::generate()?;
        let mut parameters = parameters("coordinator", hosts, COORDINATOR_VALIDITY)?;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        Ok((
            parameters.signed_by(&key, &self.issuer)?.into(),
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        ))
    }

    /// Makes a site's certificate, in PEM. Only the key is the site's to choose: a signing
    /// request's name, purposes and lifetime are never read.
    pub(crate) fn certify_site(&self, site: &SiteName, key: &impl PublicKeyData) -> Result<String> {
        let mut parameters = parameters(site.as_str(), &[], SITE_VALIDITY)?;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        Ok(parameters.signed_by(key, &self.issuer)?.pem())
    }
}
