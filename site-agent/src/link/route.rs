//! One attempt to reach the coordinator. Each hop that can fail has its own message.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use htree_proto::identity::{certificate, provider, trust};
use htree_proto::{MAX_FRAME, WINDOW};
use htree_support::mistake;
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{CertificateError, ClientConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint, Uri};

use super::happy_eyeballs::first_success;
use super::proxy::{Proxies, Proxy};

/// How long all hops together may take to connect.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const HTTPS_PORT: u16 = 443;
const LONGEST_PROXY_REPLY: usize = 8 << 10;

/// Why a call failed.
pub(super) enum CallFailure {
    /// It may pass, so the call is tried again.
    Transient(String),
    /// Somebody must mend it first.
    Permanent(anyhow::Error),
}

/// How to reach a coordinator: its address, the TLS settings, and a proxy if there is one.
pub(super) struct Route {
    address: Uri,
    tls: TlsConnector,
    proxy: Option<Proxy>,
}

/// A URI's host, without the brackets of an IPv6 address.
fn host(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

impl Route {
    /// Trusts `authority` alone. `identity` is the site's certificate and key, once it has them.
    pub(super) fn new(
        address: &str,
        authority: &str,
        identity: Option<(&str, &str)>,
        proxies: &Proxies,
    ) -> Result<Self> {
        let address: Uri = format!("https://{address}").parse().map_err(|_| {
            mistake!("the coordinator's address {address:?} is not HOST:PORT; ask for a new invite")
        })?;
        let config = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(trust(authority)?);
        let mut config = match identity {
            Some((site_certificate, key)) => config.with_client_auth_cert(
                vec![certificate(site_certificate)?],
                PrivateKeyDer::from_pem_slice(key.as_bytes())?,
            )?,
            None => config.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { proxy: proxies.to(&address)?, address, tls: Arc::new(config).into() })
    }

    /// The coordinator's address, as `host:port`.
    pub(super) fn target(&self) -> &str {
        self.address.authority().map_or("", |authority| authority.as_str())
    }

    /// Opens a new connection, or gives up after [`CONNECT_TIMEOUT`].
    pub(super) async fn dial(&self) -> Result<Channel, CallFailure> {
        let via =
            self.proxy.as_ref().map_or(String::new(), |proxy| format!(" through the proxy {}", proxy.host));
        let silent = || {
            CallFailure::Transient(format!(
                "the coordinator at {} did not answer{via}; check that a firewall lets that port through",
                self.target()
            ))
        };
        tokio::time::timeout(CONNECT_TIMEOUT, self.connect()).await.map_err(|_| silent())?
    }

    async fn connect(&self) -> Result<Channel, CallFailure> {
        let stream = match &self.proxy {
            Some(proxy) => self.tunnel(proxy).await?,
            None => {
                open(
                    (host(&self.address), self.address.port_u16().unwrap_or(HTTPS_PORT)),
                    "the coordinator",
                    "check that `coordinator serve` is running and that its port is open",
                )
                .await?
            }
        };
        let name = ServerName::try_from(host(&self.address).to_owned()).map_err(|error| {
            CallFailure::Permanent(mistake!(
                "{} is no usable address ({error}); ask for a new invite",
                self.target()
            ))
        })?;
        let mut stream =
            Some(self.tls.connect(name, stream).await.map_err(|error| self.handshake_failure(&error))?);
        // tonic gets the one stream, already encrypted, and can dial nothing itself.
        let connector = tower::service_fn(move |_| {
            std::future::ready(
                stream
                    .take()
                    .map(TokioIo::new)
                    .ok_or_else(|| std::io::Error::other("the connection was closed")),
            )
        });
        let endpoint = Endpoint::from_static("http://coordinator")
            .origin(self.address.clone())
            .http2_keep_alive_interval(htree_proto::KEEPALIVE_INTERVAL)
            .keep_alive_timeout(htree_proto::KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(MAX_FRAME);
        endpoint.connect_with_connector(connector).await.map_err(|error| {
            CallFailure::Transient(format!(
                "the connection to the coordinator at {} broke: {error}",
                self.target()
            ))
        })
    }

    /// Asks the proxy for a tunnel to the coordinator, with HTTP CONNECT.
    async fn tunnel(&self, proxy: &Proxy) -> Result<TcpStream, CallFailure> {
        let (target, name) = (self.target(), &proxy.host);
        let mut stream =
            open((name, proxy.port), "the proxy", "check HTTPS_PROXY, or add the coordinator to NO_PROXY")
                .await?;
        let credentials = proxy
            .authorization
            .as_ref()
            .map_or(String::new(), |value| format!("Proxy-Authorization: {value}\r\n"));
        let mut reply = Vec::new();
        let exchange = async {
            stream
                .write_all(
                    format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{credentials}\r\n").as_bytes(),
                )
                .await?;
            while !reply.ends_with(b"\r\n\r\n") && reply.len() < LONGEST_PROXY_REPLY {
                reply.push(stream.read_u8().await?);
            }
            std::io::Result::Ok(())
        };
        let _ = exchange.await;
        match String::from_utf8_lossy(&reply)
            .split_whitespace()
            .nth(1)
            .and_then(|code| code.parse::<u16>().ok())
        {
            Some(200..300) => Ok(stream),
            Some(407) => Err(CallFailure::Permanent(mistake!(
                "the proxy {name} wants a password (status 407); set HTTPS_PROXY=http://USER:PASSWORD@HOST:PORT"
            ))),
            Some(code @ (408 | 429)) => {
                Err(CallFailure::Transient(format!("the proxy {name} is busy (status {code})")))
            }
            Some(code @ 400..500) => Err(CallFailure::Permanent(mistake!(
                "the proxy {name} refused a tunnel to {target} (status {code}); ask its administrator to allow CONNECT to that port, or add the coordinator to NO_PROXY"
            ))),
            Some(code) => Err(CallFailure::Transient(format!(
                "the proxy {name} could not reach the coordinator at {target} (status {code}); check that `coordinator serve` is running"
            ))),
            None => Err(CallFailure::Transient(format!(
                "the proxy {name} closed the tunnel to {target} without an answer; check HTTPS_PROXY, and that `coordinator serve` is running"
            ))),
        }
    }

    /// Explains a failed TLS handshake. Only a bad certificate is permanent.
    fn handshake_failure(&self, error: &std::io::Error) -> CallFailure {
        use CertificateError::*;
        let target = self.target();
        let Some(rustls::Error::InvalidCertificate(problem)) =
            error.get_ref().and_then(|inner| inner.downcast_ref())
        else {
            return CallFailure::Transient(format!(
                "the TLS handshake with {target} broke off ({error}); check that this is the coordinator's port"
            ));
        };
        CallFailure::Permanent(match problem {
            NotValidForName | NotValidForNameContext { .. } => mistake!(
                "the coordinator's certificate is not valid for the name {}{}; its operator must add that to `hosts` in coordinator.toml",
                host(&self.address),
                names_in(problem)
            ),
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => mistake!(
                "the certificate of the coordinator at {target} has expired or is not valid yet; check this machine's clock, or have the operator restart `serve`"
            ),
            _ => mistake!(
                "the certificate of {target} does not come from the invite's authority; it serves another study, or a proxy inspects TLS and must exempt it"
            ),
        })
    }
}

/// A clause that lists the names for which a certificate is valid. rustls gives them as
/// `DnsName("localhost")` and `IpAddress(127.0.0.1)`.
fn names_in(problem: &CertificateError) -> String {
    let CertificateError::NotValidForNameContext { presented, .. } = problem else { return String::new() };
    let names = presented
        .iter()
        .map(|tagged| tagged.split_once('(').map_or(&**tagged, |(_, name)| name.trim_matches(['"', ')'])));
    format!(", only for {}", Vec::from_iter(names).join(", "))
}

/// Opens a TCP connection. An error calls the other end `hop`, and ends in the `remedy`.
async fn open((host, port): (&str, u16), hop: &str, remedy: &str) -> Result<TcpStream, CallFailure> {
    let found = tokio::net::lookup_host((host, port)).await;
    let addresses: Vec<_> = found
        .map_err(|error| {
            CallFailure::Transient(format!(
                "cannot look up {host}, the name of {hop} ({error}); check the name and this machine's DNS"
            ))
        })?
        .collect();
    let stream = first_success(addresses.into_iter().map(TcpStream::connect))
        .await
        .and_then(|stream| stream.set_nodelay(true).map(|()| stream));
    stream.map_err(|error| {
        CallFailure::Transient(format!("cannot connect to {hop} at {host}:{port} ({error}); {remedy}"))
    })
}
