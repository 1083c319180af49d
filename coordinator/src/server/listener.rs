//! Accepts connections. Each handshake has its own task and deadline, so none can hold up another.

use std::io;
use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use htree_proto::identity::{provider, trust};
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::authority::Authority;

const AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How long a connection without a certificate lasts, so that strangers cannot hoard connections.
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

/// The stream, and a second handle with which to cut it.
fn with_cutter(stream: TcpStream) -> io::Result<(TcpStream, std::net::TcpStream)> {
    let stream = stream.into_std()?;
    let cutter = stream.try_clone()?;
    Ok((TcpStream::from_std(stream)?, cutter))
}

pub(super) async fn accept(
    listener: TcpListener,
    acceptor: TlsAcceptor,
    connections: mpsc::Sender<io::Result<TlsStream<TcpStream>>>,
) {
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Most likely out of file descriptors, which the deadlines give back.
            sleep(AFTER_FAILED_ACCEPT).await;
            continue;
        };
        let (acceptor, connections) = (acceptor.clone(), connections.clone());
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            let Ok((stream, cutter)) = with_cutter(stream) else { return };
            match timeout(HANDSHAKE, acceptor.accept(stream)).await {
                Ok(Ok(stream)) => {
                    let is_stranger = stream.get_ref().1.peer_certificates().is_none();
                    if connections.send(Ok(stream)).await.is_ok() && is_stranger {
                        sleep(ENROLMENT).await;
                        let _ = cutter.shutdown(Shutdown::Both);
                    }
                }
                Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!("refused a connection from {peer}: {error}")
                }
                _ => tracing::debug!("{peer} did not finish its handshake"),
            }
        });
    }
}
