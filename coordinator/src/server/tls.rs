//! TLS on the sites' port. Each handshake has its own task and deadline, so none can hold up another.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::serve::Listener;
use htree_proto::identity::{Holder, provider, trust};
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::connection_limit::{LimitedListener, LimitedStream};
use super::transfers::Transfers;
use crate::authority::Authority;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection without a certificate lasts after its handshake.
const ENROLMENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Sets up the coordinator's side of TLS. A client certificate is verified if there is one; only enrolment
/// works without.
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

/// Accepts connections for ever, and passes on those that finish their handshake.
pub(super) async fn accept(
    mut listener: LimitedListener,
    acceptor: TlsAcceptor,
    transfers: Transfers,
    connections: mpsc::Sender<io::Result<TlsStream<LimitedStream>>>,
) {
    loop {
        let (mut connection, peer) = listener.accept().await;
        let (acceptor, transfers, connections) = (acceptor.clone(), transfers.clone(), connections.clone());
        connection.close_after(HANDSHAKE_TIMEOUT);
        tokio::spawn(async move {
            match acceptor.accept(connection).await {
                Ok(mut stream) => {
                    let (connection, session) = stream.get_mut();
                    let holder =
                        session.peer_certificates().and_then(|chain| Holder::of(chain.first()?).ok());
                    match holder.and_then(|holder| transfers.counter(holder.site)) {
                        Some(counter) => connection.mark_authenticated(counter),
                        None => connection.close_after(ENROLMENT_TIMEOUT),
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
