//! An HTTP CONNECT proxy on loopback that can refuse, cut and stall.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{sleep, spawn};
use std::time::Duration;

/// Whatever a client asks for, its tunnel leads to the one loopback port given to [`Proxy::to`].
#[derive(Default)]
pub struct Proxy {
    /// Answer with this status instead of 200.
    pub refusal: AtomicUsize,
    /// Cut a connection once it has carried this many bytes towards the site; zero never does.
    pub cut_after: AtomicUsize,
    /// Hold all bytes back while set.
    pub is_stalled: AtomicBool,
    /// Hold every piece back by this many milliseconds.
    pub delay: AtomicUsize,
    pub tunnels: AtomicUsize,
}

impl Proxy {
    /// The proxy, and the variable that sends an agent through it.
    pub fn to(port: u16) -> (Arc<Self>, String) {
        let (proxy, listener) = (Arc::new(Self::default()), TcpListener::bind("127.0.0.1:0").unwrap());
        let (variable, weak) =
            (format!("HTTPS_PROXY=http://{}", listener.local_addr().unwrap()), Arc::downgrade(&proxy));
        spawn(move || {
            for (client, proxy) in
                listener.incoming().flatten().map_while(|client| Some((client, weak.upgrade()?)))
            {
                spawn(move || proxy.tunnel(client, port));
            }
        });
        (proxy, variable)
    }

    fn tunnel(self: Arc<Self>, mut client: TcpStream, port: u16) -> std::io::Result<()> {
        let (mut request, mut byte) = (Vec::new(), [0]);
        while !request.ends_with(b"\r\n\r\n") {
            client.read_exact(&mut byte)?;
            request.push(byte[0]);
        }
        let server = match (self.refusal.load(SeqCst), TcpStream::connect(("127.0.0.1", port))) {
            (0, Ok(server)) if request.starts_with(b"CONNECT ") => server,
            (0, _) => return client.write_all(b"HTTP/1.1 502 Bad Gateway\r\n\r\n"),
            (status, _) => return client.write_all(format!("HTTP/1.1 {status} No\r\n\r\n").as_bytes()),
        };
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        self.tunnels.fetch_add(1, SeqCst);
        let (up, proxy) = ((client.try_clone()?, server.try_clone()?), self.clone());
        spawn(move || proxy.carry(up.0, up.1, false));
        self.carry(server, client, true);
        Ok(())
    }

    fn carry(&self, mut from: TcpStream, mut to: TcpStream, may_cut: bool) {
        let (mut buffer, mut carried) = (vec![0; 1 << 20], 0);
        let _ = to.set_nodelay(true);
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            sleep(Duration::from_millis(self.delay.load(SeqCst) as u64));
            while self.is_stalled.load(SeqCst) {
                sleep(Duration::from_millis(10));
            }
            carried += count;
            if (may_cut && (1..carried).contains(&self.cut_after.load(SeqCst)))
                || to.write_all(&buffer[..count]).is_err()
            {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }
}
