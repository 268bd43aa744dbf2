//! The kernel's sockets, for callers or for a far end. They need no privilege.

use std::collections::BTreeSet;
use std::io;
use std::mem::MaybeUninit;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use bluelight_sip::flow::{Flow, Transport};
use foldhash::HashMap;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustls::{ServerConfig, ServerConnection};

use super::connection::Connection;
use super::port::Port;
use super::{Heard, Network, Target, TlsClient, tls};
use crate::traffic::Call;

/// The least time between two tries to replace a connection, and between two looks at unfinished messages.
const PAUSE: Duration = Duration::from_millis(100);
const MOST_ACCEPTED: usize = 10_000;

enum Socket {
    Port(Port),
    Listener(TcpListener, Option<Arc<ServerConfig>>),
    Connection(Box<Connection>),
}

/// One of the callers' connections, which is made again when it ends.
struct Line {
    token: u64,
    local: SocketAddr,
    retry_at: Instant,
}

/// A set of sockets, in the network namespace of the thread that opened them.
pub struct Sockets {
    poller: OwnedFd,
    sockets: HashMap<u64, Socket>,
    tokens: u64,
    /// Those of the UDP sockets by their address, and of the connections by their two ends.
    by_ends: HashMap<(SocketAddr, Option<SocketAddr>), u64>,
    audio: Vec<SocketAddr>,
    /// For callers.
    target: Option<(Target, Option<TlsClient>)>,
    lines: Vec<Line>,
    /// Sockets that may have something to send, and those among them that wait for room.
    unflushed: BTreeSet<u64>,
    blocked: BTreeSet<u64>,
    /// What sending has shown.
    news: Vec<Heard>,
    buffer: Vec<u8>,
    next_sweep: Instant,
}

impl Sockets {
    /// For callers. Over TCP or TLS they share this many connections, which are made at once.
    pub fn connect(target: &Target, tls: Option<TlsClient>, connections: usize) -> anyhow::Result<Self> {
        let (mut sockets, now) = (Self::new()?, Instant::now());
        let unreachable = |error| anyhow!("cannot reach {target}: {}", tls::explain(&error));
        for _ in 0..if target.transport == Transport::Udp { 1 } else { connections.max(1) } {
            let (token, local) = if target.transport == Transport::Udp {
                let port = facing(target.address).and_then(|own| Port::bind((own, 0).into(), false));
                let port = port.and_then(Port::hear_of_errors).map_err(unreachable)?;
                let local = port.local;
                (sockets.add(Socket::Port(port))?, local)
            } else {
                let connection = Connection::open(target, tls.as_ref()).map_err(unreachable)?;
                let local = connection.flow.local;
                (sockets.add(Socket::Connection(connection.into()))?, local)
            };
            sockets.lines.push(Line { token, local, retry_at: now });
            sockets.open_audio(local.ip())?;
        }
        sockets.target = Some((target.clone(), tls));
        Ok(sockets)
    }

    /// For a far end. `tls` serves the listeners of that transport.
    pub fn listen(
        listeners: &[(Transport, SocketAddr)],
        tls: Option<&Arc<ServerConfig>>,
    ) -> anyhow::Result<Self> {
        let mut sockets = Self::new()?;
        for &(transport, address) in listeners {
            ensure!(
                !address.ip().is_unspecified() && address.port() != 0,
                "the far end gives its address to callers, so it can't be {address}: name one address and port"
            );
            let socket = match transport {
                Transport::Udp => Port::bind(address, false).map(Socket::Port),
                _ => TcpListener::bind(address).and_then(|listener| {
                    listener.set_nonblocking(true)?;
                    Ok(Socket::Listener(listener, tls.filter(|_| transport == Transport::Tls).cloned()))
                }),
            };
            sockets.add(
                socket.with_context(|| format!("cannot answer at {address} over {}", transport.as_str()))?,
            )?;
            sockets.open_audio(address.ip())?;
        }
        Ok(sockets)
    }

    fn new() -> io::Result<Self> {
        // The usual limit is a thousand files, and anyone may raise it.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let (sockets, by_ends, audio, lines, unflushed, blocked, news) = Default::default();
        Ok(Self {
            poller: epoll::create(CreateFlags::CLOEXEC)?,
            sockets,
            tokens: 0,
            by_ends,
            audio,
            target: None,
            lines,
            unflushed,
            blocked,
            news,
            buffer: vec![0; 65_536],
            next_sweep: Instant::now(),
        })
    }

    /// Where all calls at this address have their audio.
    pub(crate) fn audio_address(&self, host: IpAddr) -> SocketAddr {
        self.audio.iter().copied().find(|audio| audio.ip() == host).unwrap_or((host, 0).into())
    }

    fn open_audio(&mut self, host: IpAddr) -> io::Result<()> {
        // RTP has even ports, and some relays refuse others (RFC 3550 section 11).
        while self.audio_address(host).port() == 0 {
            let port = Port::bind((host, 0).into(), true)?;
            if port.local.port() % 2 == 0 {
                self.audio.push(port.local);
                self.add(Socket::Port(port))?;
            }
        }
        Ok(())
    }

    fn add(&mut self, socket: Socket) -> io::Result<u64> {
        self.tokens += 1;
        let (fd, ends) = match &socket {
            Socket::Port(port) => (port.socket.as_fd(), Some((port.local, None))),
            Socket::Listener(listener, _) => (listener.as_fd(), None),
            Socket::Connection(it) => (it.stream.as_fd(), Some((it.flow.local, Some(it.flow.peer)))),
        };
        epoll::add(&self.poller, fd, EventData::new_u64(self.tokens), EventFlags::IN)?;
        self.by_ends.extend(ends.map(|ends| (ends, self.tokens)));
        self.sockets.insert(self.tokens, socket);
        Ok(self.tokens)
    }

    fn close(&mut self, token: u64, cause: &io::Error) {
        if let Some(Socket::Connection(connection)) = self.sockets.remove(&token) {
            self.by_ends.remove(&(connection.flow.local, Some(connection.flow.peer)));
            self.blocked.remove(&token);
            self.news.push(Heard::Disconnected(tls::explain(cause)));
        }
    }

    /// One of the callers' lines. If it has ended, a new connection takes its place.
    fn line(&mut self, number: u64) -> Option<&Line> {
        let index = number.checked_rem(self.lines.len() as u64)? as usize;
        if !self.sockets.contains_key(&self.lines[index].token)
            && self.lines[index].retry_at <= Instant::now()
        {
            self.lines[index].retry_at = Instant::now() + PAUSE;
            let (target, tls) = self.target.as_ref()?;
            let connection = Connection::reopen(target, tls.as_ref()).ok()?;
            self.lines[index].local = connection.flow.local;
            self.lines[index].token = self.add(Socket::Connection(connection.into())).ok()?;
        }
        Some(&self.lines[index])
    }

    fn send_datagram(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        if let Some(&token) = self.by_ends.get(&(from, None))
            && let Some(Socket::Port(port)) = self.sockets.get_mut(&token)
        {
            port.push(to, payload, &mut self.news);
            self.unflushed.insert(token);
        }
    }

    fn read(&mut self, token: u64, flags: EventFlags, heard: &mut Vec<Heard>) {
        let buffer = &mut self.buffer[..];
        match self.sockets.get_mut(&token) {
            Some(Socket::Port(port)) => port.read(buffer, flags.contains(EventFlags::ERR), heard),
            Some(Socket::Listener(listener, tls)) => {
                if let Ok(connection) = accept(listener, tls.as_ref())
                    && self.sockets.len() < MOST_ACCEPTED
                {
                    let _ = self.add(Socket::Connection(connection.into()));
                }
            }
            Some(Socket::Connection(connection)) => match connection.read(buffer, heard) {
                Ok(()) => _ = self.unflushed.insert(token),
                Err(error) => {
                    // TLS may have an alert to send, which tells the peer why.
                    let _ = connection.flush();
                    self.close(token, &error);
                }
            },
            None => {}
        }
    }
}

impl Network for Sockets {
    fn target(&self) -> String {
        self.target.as_ref().map(|(target, _)| target.to_string()).unwrap_or_default()
    }

    fn is_one_host(&self) -> bool {
        true
    }

    fn ends(&mut self, call: &Call) -> (Flow, SocketAddr) {
        let first = self.lines.first().map_or(call.caller, |line| line.local);
        let local = self.line(call.source).map_or(first, |line| line.local);
        let (transport, peer) = self
            .target
            .as_ref()
            .map_or((Transport::Udp, call.server), |(target, _)| (target.transport, target.address));
        (Flow::new(transport, local, peer), self.audio_address(local.ip()))
    }

    fn send(&mut self, flow: &Flow, message: &[u8]) -> anyhow::Result<()> {
        if !flow.is_reliable() {
            self.send_datagram(flow.local, flow.peer, message);
            return Ok(());
        }
        // A call outlives the connection that it began on.
        let own = self.by_ends.get(&(flow.local, Some(flow.peer))).copied();
        if let Some(token) = own.or_else(|| Some(self.line(flow.local.port().into())?.token))
            && let Some(Socket::Connection(connection)) = self.sockets.get_mut(&token)
            && connection.push(message)
        {
            self.unflushed.insert(token);
        }
        Ok(())
    }

    fn send_audio(&mut self, from: SocketAddr, to: SocketAddr, packet: &[u8]) -> anyhow::Result<()> {
        self.send_datagram(from, to, packet);
        Ok(())
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        while let Some(token) = self.unflushed.pop_first() {
            let connection = match self.sockets.get_mut(&token) {
                Some(Socket::Connection(connection)) => connection,
                Some(Socket::Port(port)) => {
                    port.flush(&mut self.news);
                    continue;
                }
                _ => continue,
            };
            let wanted = match connection.flush() {
                Ok(true) if self.blocked.remove(&token) => EventFlags::IN,
                Ok(false) if self.blocked.insert(token) => EventFlags::IN | EventFlags::OUT,
                Ok(_) => continue,
                Err(error) => {
                    // What the peer said before it closed tells more than a broken pipe does.
                    let cause = connection.read(&mut self.buffer, &mut self.news).err().unwrap_or(error);
                    self.close(token, &cause);
                    continue;
                }
            };
            epoll::modify(&self.poller, &connection.stream, EventData::new_u64(token), wanted)?;
        }
        Ok(())
    }

    fn receive(&mut self, until: Instant, heard: &mut Vec<Heard>) -> anyhow::Result<()> {
        let now = Instant::now();
        let wait = if self.news.is_empty() { until.saturating_duration_since(now) } else { Duration::ZERO };
        let mut room = [MaybeUninit::<Event>::uninit(); 64];
        match epoll::wait(&self.poller, &mut room, Some(&Timespec::try_from(wait)?)) {
            Ok((events, _)) => {
                events.iter().for_each(|&Event { flags, data, .. }| self.read(data.u64(), flags, heard))
            }
            Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if now >= self.next_sweep {
            self.next_sweep = now + PAUSE;
            for socket in self.sockets.values_mut() {
                if let Socket::Connection(connection) = socket {
                    connection.stop_waiting(now, heard);
                }
            }
        }
        heard.append(&mut self.news);
        Ok(())
    }

    fn drops(&mut self) -> anyhow::Result<u64> {
        let mut drops = 0;
        for socket in self.sockets.values() {
            if let Socket::Port(port) = socket {
                drops += port.drops()?;
            }
        }
        Ok(drops)
    }
}

impl Drop for Sockets {
    /// A server that has just answered a BYE may not have finished with its call. SIPp's then counts the call as
    /// failed if the connection closes.
    fn drop(&mut self) {
        if self.target.as_ref().is_some_and(|(target, _)| target.transport != Transport::Udp) {
            std::thread::sleep(3 * PAUSE);
        }
    }
}

/// This machine's address towards `peer`. Finding it sends nothing.
fn facing(peer: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let probe = UdpSocket::bind((any, 0))?;
    probe.connect(peer)?;
    Ok(probe.local_addr()?.ip())
}

fn accept(listener: &TcpListener, tls: Option<&Arc<ServerConfig>>) -> io::Result<Connection> {
    let (stream, peer) = listener.accept()?;
    let flow =
        Flow::new(if tls.is_some() { Transport::Tls } else { Transport::Tcp }, stream.local_addr()?, peer);
    let tls =
        tls.map(|config| ServerConnection::new(Arc::clone(config))).transpose().map_err(io::Error::other)?;
    Connection::new(stream, flow, tls.map(Into::into))
}
