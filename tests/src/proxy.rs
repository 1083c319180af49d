//! An HTTP CONNECT proxy on loopback that can refuse, cut, and hold a study at a chosen point.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{sleep, spawn};
use std::time::Duration;

use crate::process::Running;

type Condition = Box<dyn Fn() -> bool + Send>;

/// Whatever a client asks for, its tunnel leads to the one loopback port given to [`Proxy::to`].
#[derive(Default)]
pub struct Proxy {
    /// The status with which tunnels are refused; zero grants them.
    pub refusal: AtomicUsize,
    /// A connection is cut once it has carried this many bytes towards the site; zero never cuts.
    pub cut_after: AtomicUsize,
    /// How many tunnels have been granted.
    pub tunnels: AtomicUsize,
    hold: Mutex<Option<Condition>>,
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

    /// Passes no byte while `condition` holds, in place of any earlier condition. It is tested before each piece is
    /// passed on, so no message that a site sends after the condition has come true reaches the coordinator.
    pub fn hold_when(&self, condition: impl Fn() -> bool + Send + 'static) {
        *self.hold.lock().unwrap() = Some(Box::new(condition));
    }

    /// Lets the study run until `agent` logs `words`, and holds it there. The proxy must be holding already, or the
    /// study could be past that point.
    #[track_caller]
    pub fn run_until(&self, agent: &Running, words: &str) {
        let (log, awaited) = (agent.stderr.clone(), words.to_owned());
        self.hold_when(move || log.text().contains(&awaited));
        agent.logs(words);
    }

    /// Passes no byte until another condition is set.
    pub fn hold(&self) {
        self.hold_when(|| true);
    }

    /// Passes all bytes again.
    pub fn release(&self) {
        self.hold_when(|| false);
    }

    fn is_holding(&self) -> bool {
        self.hold.lock().unwrap().as_ref().is_some_and(|condition| condition())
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
        let (from_client, to_server, proxy) = (client.try_clone()?, server.try_clone()?, self.clone());
        spawn(move || proxy.carry(from_client, to_server, false));
        self.carry(server, client, true);
        Ok(())
    }

    fn carry(&self, mut from: TcpStream, mut to: TcpStream, may_cut: bool) {
        let (mut buffer, mut carried) = (vec![0; 1 << 20], 0);
        let _ = to.set_nodelay(true);
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            while self.is_holding() {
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
