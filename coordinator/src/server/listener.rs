//! Accepts connections. Each handshake has its own task and deadline, so none can hold up another.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::serve::Listener;
use htree_proto::identity::{provider, trust};
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::door::{Door, Guest};
use crate::authority::Authority;

const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long a connection without a certificate lasts after that.
const ENROLMENT: Duration = Duration::from_secs(10);

/// A client certificate is verified if there is one. Only enrolment works without.
pub(super) fn acceptor(authority: &Authority, hosts: &[String]) -> Result<TlsAcceptor> {
    let verifier = WebPkiClientVerifier::builder_with_provider(trust(&authority.certificate)?, provider())
        .allow_unauthenticated()
        .build()?;
    let (certificate, key) = authority.certify_coordinator(hosts)?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(vec![certificate], key)?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

pub(super) async fn accept(
    mut door: Door,
    acceptor: TlsAcceptor,
    connections: mpsc::Sender<io::Result<TlsStream<Guest>>>,
) {
    loop {
        let (mut guest, peer) = door.accept().await;
        let (acceptor, connections) = (acceptor.clone(), connections.clone());
        guest.allow(HANDSHAKE);
        tokio::spawn(async move {
            match acceptor.accept(guest).await {
                Ok(mut stream) => {
                    match stream.get_mut() {
                        (guest, session) if session.peer_certificates().is_some() => guest.recognise(),
                        (guest, _) => guest.allow(ENROLMENT),
                    }
                    let _ = connections.send(Ok(stream)).await;
                }
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!("refused a connection from {peer}: {error}")
                }
                Err(_) => tracing::debug!("{peer} did not finish its handshake"),
            }
        });
    }
}
