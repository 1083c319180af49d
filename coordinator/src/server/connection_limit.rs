//! A listener that anonymous peers cannot fill. It holds only so many connections, so that file descriptors
//! are left for the study's files, and makes room for a new one by closing an old one that has shown no
//! certificate.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use htree_proto::fixed_point::MAX_SITES;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Sleep, sleep};
use tonic::transport::server::{Connected, TcpConnectInfo};

const PAUSE_AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
/// How many file descriptors the process asks the system for. It uses no more even if it may.
const DESCRIPTORS: usize = 4096;
/// The descriptors kept for files. One more is kept for each thread, which may be waiting for the registry's
/// lock.
const DESCRIPTORS_FOR_FILES: usize = 32;
/// The status page gets one in so many connections.
const PAGE_ONE_IN: usize = 16;
/// The mask of an IPv6 address's first 64 bits. One host can use any address that shares them.
const IPV6_NETWORK: u128 = u128::MAX << 64;

/// How many connections each port may hold.
pub(super) struct Capacities {
    pub(super) sites: usize,
    pub(super) page: usize,
}

/// Shares out the process's descriptors, after raising its limit if it can.
pub(super) fn capacities() -> Capacities {
    let limit = rlimit::increase_nofile_limit(DESCRIPTORS as u64)
        .map_or(MAX_SITES, |limit| limit.min(DESCRIPTORS as u64) as usize);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let connections = limit - (DESCRIPTORS_FOR_FILES + threads).min(limit / 2);
    let page = connections.div_ceil(PAGE_ONE_IN);
    Capacities { sites: connections - page, page }
}

/// The address under which a peer's connections are counted.
fn origin(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & IPV6_NETWORK).into(),
        IpAddr::V4(_) => peer,
    }
}

/// The connections that have shown no certificate.
struct AnonymousConnections {
    /// Each connection's origin, oldest first. Dropping an entry closes its connection.
    queue: Vec<(IpAddr, oneshot::Sender<()>)>,
    limit: usize,
    limit_per_origin: usize,
}

impl AnonymousConnections {
    fn new(capacity: usize) -> Self {
        let limit = capacity.div_ceil(2);
        // All sites may enrol at once from behind one proxy.
        Self { queue: Vec::new(), limit, limit_per_origin: limit.div_ceil(2).min(MAX_SITES) }
    }

    /// Adds a connection, and evicts an older one if there are too many or the whole port `is_full`.
    /// The receiver wakes when the new connection is evicted in its turn.
    fn admit(&mut self, peer: IpAddr, is_full: bool) -> oneshot::Receiver<()> {
        self.queue.retain(|(_, keep_open)| !keep_open.is_closed());
        let new_origin = origin(peer);
        let mut counts = HashMap::from([(new_origin, 0)]);
        self.queue.iter().for_each(|&(origin, _)| *counts.entry(origin).or_insert(0) += 1);
        let largest_count = counts.values().copied().max().unwrap_or(0);
        let oldest = if counts[&new_origin] >= self.limit_per_origin {
            self.queue.iter().position(|(origin, _)| *origin == new_origin)
        } else if is_full || self.queue.len() >= self.limit {
            self.queue.iter().position(|(origin, _)| counts[origin] == largest_count)
        } else {
            None
        };
        if let Some(oldest) = oldest {
            self.queue.remove(oldest);
        }
        let (keep_open, evicted) = oneshot::channel();
        self.queue.push((new_origin, keep_open));
        evicted
    }
}

/// A port that holds at most so many connections.
pub(super) struct LimitedListener {
    port: TcpListener,
    permits: Arc<Semaphore>,
    anonymous: AnonymousConnections,
}

impl LimitedListener {
    pub(super) fn new(port: TcpListener, capacity: usize) -> Self {
        Self {
            port,
            permits: Arc::new(Semaphore::new(capacity)),
            anonymous: AnonymousConnections::new(capacity),
        }
    }
}

impl axum::serve::Listener for LimitedListener {
    type Io = LimitedStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (LimitedStream, SocketAddr) {
        loop {
            let Ok((stream, peer)) = self.port.accept().await else {
                sleep(PAUSE_AFTER_FAILED_ACCEPT).await;
                continue;
            };
            let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
            let evicted = self.anonymous.admit(peer.ip(), self.permits.available_permits() == 0);
            let Ok(permit) = self.permits.clone().acquire_owned().await else { continue };
            let _ = stream.set_nodelay(true);
            return (
                LimitedStream {
                    stream,
                    admission: Admission::Anonymous { evicted, deadline: None },
                    _permit: permit,
                },
                peer,
            );
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.port.local_addr()
    }
}

/// Whether a connection may stay open.
enum Admission {
    Anonymous {
        evicted: oneshot::Receiver<()>,
        deadline: Option<Pin<Box<Sleep>>>,
    },
    /// With the counter of its site's bytes.
    Authenticated(Arc<AtomicU64>),
    Closed,
}

/// A connection that came through a [`LimitedListener`]. Once it is evicted or out of time, reading and
/// writing fail.
pub(super) struct LimitedStream {
    stream: TcpStream,
    admission: Admission,
    /// Declared after the stream, so that it is given back only once that has closed.
    _permit: OwnedSemaphorePermit,
}

impl LimitedStream {
    /// Closes the connection after `timeout`, if it is still anonymous then.
    pub(super) fn close_after(&mut self, timeout: Duration) {
        if let Admission::Anonymous { deadline, .. } = &mut self.admission {
            *deadline = Some(Box::pin(sleep(timeout)));
        }
    }

    /// Notes that the peer has shown a certificate, and may stay. Its bytes are added to the `counter` from now on.
    pub(super) fn mark_authenticated(&mut self, counter: Arc<AtomicU64>) {
        self.admission = Admission::Authenticated(counter);
    }

    /// Counts so many `bytes`, and returns that number.
    fn count(&self, bytes: usize) -> usize {
        if let Admission::Authenticated(counter) = &self.admission {
            counter.fetch_add(bytes as u64, Relaxed);
        }
        bytes
    }

    /// The stream, unless the connection must close. The task is woken when it must.
    fn stream(&mut self, context: &mut Context) -> io::Result<Pin<&mut TcpStream>> {
        if let Admission::Anonymous { evicted, deadline } = &mut self.admission
            && (Pin::new(evicted).poll(context).is_ready()
                || deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(context).is_ready()))
        {
            self.admission = Admission::Closed;
        }
        match self.admission {
            Admission::Closed => Err(io::ErrorKind::ConnectionAborted.into()),
            _ => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl AsyncRead for LimitedStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        this.stream(context)?
            .poll_read(context, buffer)
            .map_ok(|()| _ = this.count(buffer.filled().len() - before))
    }
}

impl AsyncWrite for LimitedStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        this.stream(context)?.poll_write(context, bytes).map_ok(|written| this.count(written))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        this.stream(context)?.poll_write_vectored(context, slices).map_ok(|written| this.count(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.get_mut().stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.get_mut().stream(context)?.poll_shutdown(context)
    }
}

impl Connected for LimitedStream {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

#[cfg(test)]
mod tests {
    use oneshot::error::TryRecvError;

    use super::*;

    /// Which of these arrivals are evicted, at a port that takes four anonymous connections, and two from one
    /// address.
    fn evicted(peers: &[&str]) -> Vec<usize> {
        let mut anonymous = AnonymousConnections::new(8);
        let mut evictions: Vec<_> =
            peers.iter().map(|peer| anonymous.admit(peer.parse().unwrap(), false)).collect();
        (0..peers.len())
            .filter(|&arrival| evictions[arrival].try_recv() == Err(TryRecvError::Closed))
            .collect()
    }

    #[test]
    fn the_oldest_from_the_most_crowded_address_makes_room() {
        let [a, b, c, d] = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"];
        assert_eq!(evicted(&[a, b, b, b, b]), [1, 2]);
        assert_eq!(evicted(&[a, b, b, c, d]), [1]);
        assert_eq!(evicted(&[a, "2001:db8::1", "2001:db8::2", "2001:db8::3"]), [1]);
    }
}
