//! Ports and plain HTTP on loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

/// A port that nothing listens on just now.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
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
