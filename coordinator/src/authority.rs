//! The study's certificate authority.

use anyhow::{Context, Result};
use htree_proto::identity::SiteName;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PublicKeyData, SerialNumber,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use time::{Duration, OffsetDateTime};

const AUTHORITY_LIFE: Duration = Duration::days(20 * 365);
/// The coordinator makes its own certificate afresh whenever it starts.
const COORDINATOR_LIFE: Duration = Duration::days(5 * 365);
const SITE_LIFE: Duration = Duration::days(365);
/// Hospitals' clocks differ.
const CLOCK_TOLERANCE: Duration = Duration::days(1);

pub(crate) struct Authority {
    pub(crate) certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

fn parameters(name: &str, hosts: &[String], life: Duration) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(SerialNumber::from_slice(&htree_proto::random::<16>()?));
    let now = OffsetDateTime::now_utc();
    (parameters.not_before, parameters.not_after) = (now - CLOCK_TOLERANCE, now + life);
    Ok(parameters)
}

impl Authority {
    /// A new authority's certificate and key, in PEM.
    pub(crate) fn generate() -> Result<(String, String)> {
        let key = KeyPair::generate()?;
        let name = format!("study authority {}", hex::encode(htree_proto::random::<8>()?));
        let mut parameters = parameters(&name, &[], AUTHORITY_LIFE)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok((parameters.self_signed(&key)?.pem(), key.serialize_pem()))
    }

    pub(crate) fn new(certificate: String, key: &str) -> Result<Self> {
        let issuer = KeyPair::from_pem(key).and_then(|key| Issuer::from_ca_cert_pem(&certificate, key));
        Ok(Self {
            issuer: issuer
                .context("the study's authority is damaged; restore ca.pem and ca.key from a backup")?,
            certificate,
        })
    }

    pub(crate) fn certify_coordinator(
        &self,
        hosts: &[String],
    ) -> Result<(CertificateDer<'static>, PrivateKeyDer<'static>)> {
        let key = KeyPair::generate()?;
        let mut parameters = parameters("coordinator", hosts, COORDINATOR_LIFE)?;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        Ok((
            parameters.signed_by(&key, &self.issuer)?.into(),
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        ))
    }

    /// Only the key is the site's to choose: a request's name, purposes and lifetime are never read.
    pub(crate) fn certify_site(&self, site: &SiteName, key: &impl PublicKeyData) -> Result<String> {
        let mut parameters = parameters(site.as_str(), &[], SITE_LIFE)?;
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        Ok(parameters.signed_by(key, &self.issuer)?.pem())
    }
}
