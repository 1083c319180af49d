//! Ports and plain HTTP on loopback.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

/// A loopback port on which nothing listens, and which the system gives to no other socket while the tests run.
///
/// It stays bound here without listening. Linux lets a program that names the port listen on it all the same, because
/// both sockets allow reuse, so the port is also safe while that program restarts. Other systems only get a free port.
pub fn reserve_port() -> u16 {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
    let port = socket.local_addr().unwrap().as_socket().unwrap().port();
    if cfg!(target_os = "linux") {
        std::mem::forget(socket);
    }
    port
}

/// The whole response to a `request` such as `GET /`, or nothing if the port is closed.
pub fn http(port: u16, request: &str) -> String {
    let mut response = String::new();
    if let Ok(mut stream) = TcpStream::connect(("127.0.0.1", port)) {
        let _ =
            write!(stream, "{request} HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut response));
    }
    response
}
