//! A port that strangers cannot fill. It holds only so many connections, so that descriptors are left
//! for the study's files, and makes room for a newcomer by hanging up on the oldest stranger.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use htree_proto::fixed_point::MAX_SITES;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Sleep, sleep};
use tonic::transport::server::{Connected, TcpConnectInfo};

const AFTER_FAILED_ACCEPT: Duration = Duration::from_millis(100);
/// The descriptors that are asked for, and the most that are used.
const DESCRIPTORS: usize = 4096;
/// Kept for files, and one more for each thread, which may be waiting for the registry's lock.
const FOR_FILES: usize = 32;
/// The status page gets one in so many connections.
const PAGE_ONE_IN: usize = 16;
/// One IPv6 host can use any address with the same first 64 bits.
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
    let connections = limit - (FOR_FILES + threads).min(limit / 2);
    let page = connections.div_ceil(PAGE_ONE_IN);
    Capacities { sites: connections - page, page }
}

fn origin(peer: IpAddr) -> IpAddr {
    match peer {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & IPV6_NETWORK).into(),
        IpAddr::V4(_) => peer,
    }
}

/// The connections that have shown no certificate, oldest first. Dropping an entry hangs up on it.
struct Strangers {
    queue: Vec<(IpAddr, oneshot::Sender<()>)>,
    most: usize,
    most_from_one: usize,
}

impl Strangers {
    fn new(capacity: usize) -> Self {
        let most = capacity.div_ceil(2);
        // All sites may enrol at once from behind one proxy.
        Self { queue: Vec::new(), most, most_from_one: most.div_ceil(2).min(MAX_SITES) }
    }

    /// The receiver wakes when the newcomer must leave. `is_full` says that the port has no room at all.
    fn admit(&mut self, peer: IpAddr, is_full: bool) -> oneshot::Receiver<()> {
        self.queue.retain(|(_, stay)| !stay.is_closed());
        let own = origin(peer);
        let mut counts = HashMap::from([(own, 0)]);
        self.queue.iter().for_each(|&(origin, _)| *counts.entry(origin).or_insert(0) += 1);
        let crowd = counts.values().copied().max().unwrap_or(0);
        let oldest = if counts[&own] >= self.most_from_one {
            self.queue.iter().position(|(origin, _)| *origin == own)
        } else if is_full || self.queue.len() >= self.most {
            self.queue.iter().position(|(origin, _)| counts[origin] == crowd)
        } else {
            None
        };
        if let Some(oldest) = oldest {
            self.queue.remove(oldest);
        }
        let (stay, evicted) = oneshot::channel();
        self.queue.push((own, stay));
        evicted
    }
}

pub(super) struct Door {
    port: TcpListener,
    room: Arc<Semaphore>,
    strangers: Strangers,
}

impl Door {
    pub(super) fn new(port: TcpListener, capacity: usize) -> Self {
        Self { port, room: Arc::new(Semaphore::new(capacity)), strangers: Strangers::new(capacity) }
    }
}

impl axum::serve::Listener for Door {
    type Io = Guest;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Guest, SocketAddr) {
        loop {
            let Ok((stream, peer)) = self.port.accept().await else {
                sleep(AFTER_FAILED_ACCEPT).await;
                continue;
            };
            let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
            let evicted = self.strangers.admit(peer.ip(), self.room.available_permits() == 0);
            let Ok(place) = self.room.clone().acquire_owned().await else { continue };
            let _ = stream.set_nodelay(true);
            return (
                Guest { stream, standing: Standing::Stranger { evicted, deadline: None }, _place: place },
                peer,
            );
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.port.local_addr()
    }
}

enum Standing {
    Stranger { evicted: oneshot::Receiver<()>, deadline: Option<Pin<Box<Sleep>>> },
    Known,
    Dismissed,
}

/// A connection that came through a [`Door`]. Once it must leave, reading and writing fail.
pub(super) struct Guest {
    stream: TcpStream,
    standing: Standing,
    /// Given back after the stream has closed.
    _place: OwnedSemaphorePermit,
}

impl Guest {
    /// Gives a stranger this much `time` from now.
    pub(super) fn allow(&mut self, time: Duration) {
        if let Standing::Stranger { deadline, .. } = &mut self.standing {
            *deadline = Some(Box::pin(sleep(time)));
        }
    }

    /// It has shown a certificate, and may stay.
    pub(super) fn recognise(&mut self) {
        self.standing = Standing::Known;
    }

    fn stream(&mut self, context: &mut Context) -> io::Result<Pin<&mut TcpStream>> {
        if let Standing::Stranger { evicted, deadline } = &mut self.standing
            && (Pin::new(evicted).poll(context).is_ready()
                || deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(context).is_ready()))
        {
            self.standing = Standing::Dismissed;
        }
        match self.standing {
            Standing::Dismissed => Err(io::ErrorKind::ConnectionAborted.into()),
            _ => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl AsyncRead for Guest {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.get_mut().stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Guest {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.get_mut().stream(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().stream(context)?.poll_write_vectored(context, slices)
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

impl Connected for Guest {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

#[cfg(test)]
mod tests {
    use oneshot::error::TryRecvError;

    use super::*;

    /// Which of these arrivals are hung up on, at a port that takes four strangers, and two from one address.
    fn evicted(peers: &[&str]) -> Vec<usize> {
        let mut strangers = Strangers::new(8);
        let mut all: Vec<_> =
            peers.iter().map(|peer| strangers.admit(peer.parse().unwrap(), false)).collect();
        (0..peers.len()).filter(|&at| all[at].try_recv() == Err(TryRecvError::Closed)).collect()
    }

    #[test]
    fn the_oldest_from_the_most_crowded_address_makes_room() {
        let [a, b, c, d] = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"];
        assert_eq!(evicted(&[a, b, b, b, b]), [1, 2]);
        assert_eq!(evicted(&[a, b, b, c, d]), [1]);
        assert_eq!(evicted(&[a, "2001:db8::1", "2001:db8::2", "2001:db8::3"]), [1]);
    }
}
