//! Signing a fresh key with a site's enrolled one, and checking a peer's.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::Signer;
use x25519_dalek::StaticSecret;

use crate::identity::{Holder, certificate, provider, trust};
use crate::wire::Key;

/// A site's certificate and key, and the authority that it trusts.
pub struct Credentials {
    certificate: Bytes,
    signer: Box<dyn Signer>,
    pub(super) verifier: KeyVerifier,
}

/// Checks sites' masking keys against a study's certificate authority.
#[derive(Clone)]
pub struct KeyVerifier(Arc<dyn ClientCertVerifier>);

/// The bytes that a site signs for a fresh key. The prefix keeps them apart from anything that TLS signs with
/// the same key.
fn statement(study: &str, epoch: u64, public_key: &[u8; 32]) -> Vec<u8> {
    [b"htree key 1", &epoch.to_le_bytes()[..], public_key, study.as_bytes()].concat()
}

/// The holder of the certificate in `key`, if that holder signed the key. The certificate itself is not
/// verified.
fn signer_of(key: &Key) -> Result<Holder> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(&key.certificate).context("its certificate is damaged")?;
    let statement = statement(&key.study, key.epoch, key.public_key[..].try_into().context("it is damaged")?);
    let (signer_key, schemes) =
        (&parsed.public_key().subject_public_key.data, provider().signature_verification_algorithms);
    // Of a scheme's algorithms, TLS 1.3 allows the first.
    let mut algorithms = schemes.mapping.iter().filter_map(|(_, algorithms)| algorithms.first());
    ensure!(
        algorithms
            .any(|algorithm| algorithm.verify_signature(signer_key, &statement, &key.signature).is_ok()),
        "its signature is wrong"
    );
    Holder::of(&key.certificate)
}

impl Credentials {
    /// Loads the site's certificate, its private key and the authority's certificate, all in PEM.
    pub fn new(site_certificate: &str, key: &str, authority: &str) -> Result<Self> {
        let key = provider().key_provider.load_private_key(PrivateKeyDer::from_pem_slice(key.as_bytes())?)?;
        Ok(Self {
            certificate: certificate(site_certificate)?.to_vec().into(),
            signer: key
                .choose_scheme(&provider().signature_verification_algorithms.supported_schemes())
                .context("the site's key cannot sign")?,
            verifier: KeyVerifier::new(authority)?,
        })
    }

    /// Signs a fresh `public_key`, for one epoch of one study.
    pub(super) fn sign(&self, study: &str, epoch: u64, public_key: &[u8; 32]) -> Result<Key> {
        Ok(Key {
            study: study.to_owned(),
            epoch,
            public_key: Bytes::copy_from_slice(public_key),
            signature: self.signer.sign(&statement(study, epoch, public_key))?.into(),
            certificate: self.certificate.clone(),
        })
    }
}

impl KeyVerifier {
    /// Trusts the authority that has this `certificate`, in PEM.
    pub fn new(certificate: &str) -> Result<Self> {
        Ok(Self(WebPkiClientVerifier::builder_with_provider(trust(certificate)?, provider()).build()?))
    }

    /// The site that signed `key`, if the study's authority vouches for it at the time `now`.
    pub fn verify(&self, key: &Key, now: i64) -> Result<Holder> {
        let now = UnixTime::since_unix_epoch(Duration::from_secs(now.unsigned_abs()));
        self.0.verify_client_cert(&key.certificate[..].into(), &[], now)?;
        // A point of low order gives a shared secret that anybody can work out. An exchange with any secret
        // detects one.
        let public_key = <[u8; 32]>::try_from(&key.public_key[..]).context("it is damaged")?;
        ensure!(
            StaticSecret::from([1; 32]).diffie_hellman(&public_key.into()).was_contributory(),
            "it is one that anybody could use"
        );
        signer_of(key)
    }
}
