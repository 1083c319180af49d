//! Opening a port.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

const BACKLOG: i32 = 1024;

/// Listens on `address`. `[::]` stands for every address: of both families, or of IPv4 on a machine without
/// IPv6.
pub(super) fn open(address: SocketAddr) -> io::Result<TcpListener> {
    listen_or_fall_back(address, listen)
}

/// Calls `listen`, and falls back from `[::]` to `0.0.0.0` unless the port is merely taken.
fn listen_or_fall_back<T>(
    address: SocketAddr,
    listen: impl Fn(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    match listen(address) {
        Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != ErrorKind::AddrInUse => {
            listen((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        opened => opened,
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        // Systems differ in whether an IPv6 socket takes IPv4 connections by default.
        socket.set_only_v6(false)?;
    }
    // A restart must not wait for old connections to time out. On Windows this would share the port.
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_address_means_ipv4_where_ipv6_is_absent() {
        let opened = |address: &str, problem: ErrorKind| {
            let listen =
                |tried: SocketAddr| if tried.is_ipv6() { Err(problem.into()) } else { Ok(tried.to_string()) };
            listen_or_fall_back(address.parse().unwrap(), listen).ok()
        };
        assert_eq!(opened("[::]:7443", ErrorKind::Unsupported).unwrap(), "0.0.0.0:7443");
        assert_eq!(opened("[::]:7443", ErrorKind::AddrInUse), None);
        assert_eq!(opened("[::1]:7443", ErrorKind::Unsupported), None);
    }
}
