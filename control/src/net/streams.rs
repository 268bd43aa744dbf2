//! TCP and TLS connections, in both directions. Each is a task with a bounded queue.

use std::collections::HashMap;
use std::io::{self, Cursor, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::{NetworkSet, Rules};
use bluelight_mapping::http::in_plain_words;
use bluelight_relay::Standing;
use bluelight_sip::admission::{Admission, Ticket};
use bluelight_sip::{Deframer, Flow, Frame, Transport};
use bytes::Bytes;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::proxy_protocol;
use crate::credentials::Access;
use crate::relay_handle::RelayHandle;
use crate::throttle::Throttle;
use crate::tls::{Listener, Tls};

/// The most connections, made and accepted.
const MAX_CONNECTIONS: usize = 8192;

/// The most bytes that may wait for one peer to read them: one that the relay connected to, and any other.
const QUEUE_BYTES: (usize, usize) = (8 << 20, 1 << 20);

/// The most messages of one connection that may wait for the relay.
const MESSAGES_IN_FLIGHT: usize = 32;

/// For a handshake, the first message, the rest of a message, or a write.
const PATIENCE: Duration = Duration::from_secs(10);

/// A connection may be quiet for as long as a call may last: it can be the only way through a NAT.
const IDLE_LIMIT: Duration = Duration::from_secs(12 * 3600);

/// How long a caller that has closed its sending half may still be sent responses.
const HALF_CLOSED: Duration = Duration::from_millis(500);

static FAILED_HANDSHAKES: Throttle = Throttle::new(Duration::from_secs(5));
static UNREADABLE: Throttle = Throttle::new(Duration::from_secs(5));
static UNLISTED_BALANCERS: Throttle = Throttle::new(Duration::from_secs(5));

type Key = (Transport, SocketAddr, Option<Arc<str>>);
type Queued = (Bytes, Option<OwnedSemaphorePermit>);

#[derive(Clone)]
struct Link {
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

/// Who is at the other end of a connection.
struct Peer {
    standing: Standing,
    /// One that the operator knows, or that the relay connected to, needn't speak first.
    is_known: bool,
}

pub(crate) struct Streams {
    links: Mutex<HashMap<Key, Link>>,
    admission: Mutex<Admission>,
    tls: Arc<Tls>,
    access: Access,
    rules: Arc<Rules>,
    /// Whose PROXY protocol headers are believed.
    balancers: NetworkSet,
    relay: RelayHandle,
    runtime: Handle,
}

fn key(flow: &Flow) -> Key {
    (flow.transport, flow.peer, flow.name.clone())
}

impl Streams {
    pub fn new(
        tls: Arc<Tls>,
        access: Access,
        rules: Arc<Rules>,
        balancers: NetworkSet,
        relay: RelayHandle,
        runtime: Handle,
    ) -> Arc<Self> {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let files = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files });
        // Half of the descriptors stay for centres, HTTP and storage.
        let capacity = files.map_or(MAX_CONNECTIONS, |files| MAX_CONNECTIONS.min(files as usize / 2));
        let admission = Mutex::new(Admission::new(capacity));
        Arc::new(Self { links: Mutex::default(), admission, tls, access, rules, balancers, relay, runtime })
    }

    /// Sends over the flow's connection, or else a new one. False if the peer isn't reading.
    pub fn send(self: &Arc<Self>, flow: &Flow, bytes: &Bytes) -> bool {
        let mut links = self.links.lock();
        let redialled = || Flow { peer: SocketAddr::new(flow.peer.ip(), flow.listens_on), ..flow.clone() };
        let link = match links.get(&key(flow)).or_else(|| links.get(&key(&redialled()))) {
            Some(link) => link.clone(),
            None if links.len() >= 2 * MAX_CONNECTIONS => return false,
            None => {
                let (flow, (link, queue)) = (redialled(), Link::new(QUEUE_BYTES.0));
                links.insert(key(&flow), link.clone());
                self.runtime.spawn(Arc::clone(self).connect(flow, link.clone(), queue));
                link
            }
        };
        let room = link.room.try_acquire_many_owned(bytes.len() as u32);
        room.is_ok_and(|room| link.queue.send((bytes.clone(), Some(room))).is_ok())
    }

    async fn connect(self: Arc<Self>, flow: Flow, link: Link, mut queue: mpsc::UnboundedReceiver<Queued>) {
        let dial = async {
            let socket = TcpSocket::from_std_stream(super::socket::socket(flow.peer, Type::STREAM)?.into());
            // If the address is another node's, the kernel chooses one.
            let _ = socket.bind(SocketAddr::new(flow.local.ip(), 0));
            let stream = tuned(timeout(PATIENCE, socket.connect(flow.peer)).await??);
            let peer = |names: &[String]| Peer { standing: self.access.standing(names), is_known: true };
            if flow.transport == Transport::Tcp {
                return Ok(self.converse(stream, &flow, &link, &mut queue, peer(&[])).await);
            }
            let name = flow.name.as_deref().map_or_else(|| flow.peer.ip().to_string(), str::to_owned);
            let handshake = timeout(PATIENCE, self.tls.connect(name, stream)).await?;
            let warn = |error: &io::Error| {
                if FAILED_HANDSHAKES.allows() {
                    tracing::warn!(error = %in_plain_words(error), "a TLS connection could not be made");
                }
            };
            let (stream, names) = handshake.inspect_err(warn)?;
            io::Result::Ok(self.converse(stream, &flow, &link, &mut queue, peer(&names)).await)
        };
        match dial.await {
            Ok(ending) => self.ended(flow, &link, ending),
            Err(error) => {
                tracing::debug!(peer = %flow.peer, %error, "a connection could not be made");
                self.forget(&flow, &link);
                queue.close();
                while let Ok((bytes, _)) = queue.try_recv() {
                    self.relay.run(move |relay| relay.undeliverable(bytes));
                }
            }
        }
    }

    /// Serves a listener for ever.
    pub async fn accept(self: Arc<Self>, listener: TcpListener, transport: Transport) {
        loop {
            let accepted =
                listener.accept().await.and_then(|(stream, peer)| Ok((stream.local_addr()?, peer, stream)));
            let Ok((local, peer, stream)) = accepted else {
                sleep(Duration::from_millis(10)).await;
                continue;
            };
            let flow = Flow::new(transport, local, peer);
            let (Some(ticket), streams) = (self.admit(&flow), Arc::clone(&self)) else {
                continue;
            };
            tokio::spawn(async move {
                let mut ticket = ticket;
                if let Err(error) = streams.serve(tuned(stream), flow, &mut ticket).await {
                    log_failure(peer, &error);
                }
                streams.admission.lock().release(ticket);
            });
        }
    }

    fn admit(&self, flow: &Flow) -> Option<Ticket> {
        let peer = flow.peer.ip();
        self.admission.lock().admit(peer, self.rules.trusts(peer) || self.balancers.contains(peer), 1)
    }

    /// Serves a connection that was accepted. An error is one from before it could carry SIP.
    async fn serve(&self, mut stream: TcpStream, mut flow: Flow, ticket: &mut Ticket) -> io::Result<()> {
        let first = if self.rules.trusts(flow.peer.ip()) { IDLE_LIMIT } else { 6 * PATIENCE };
        let first = if flow.transport == Transport::Tls { PATIENCE } else { first };
        let preamble = timeout(first, proxy_protocol::read(&mut stream)).await??;
        match preamble.client {
            Some(client) if self.balancers.contains(flow.peer.ip()) => {
                flow = Flow::new(flow.transport, flow.local, client);
                let own = self.admit(&flow).ok_or(ErrorKind::QuotaExceeded)?;
                self.admission.lock().release(std::mem::replace(ticket, own));
            }
            Some(_) if UNLISTED_BALANCERS.allows() => tracing::warn!(
                peer = %flow.peer,
                "ignored a PROXY protocol header: if this is a load balancer, list it in proxy_protocol"
            ),
            _ => {}
        }
        let (reader, writer) = stream.split();
        let stream = tokio::io::join(Cursor::new(preamble.rest).chain(reader), writer);
        let (link, mut queue) = Link::new(QUEUE_BYTES.1);
        let peer = |names: &[String]| {
            let standing = self.access.standing(names);
            Peer { is_known: self.rules.trusts(flow.peer.ip()) || standing != Standing::default(), standing }
        };
        let ending = match flow.transport {
            Transport::Tls => {
                let handshake = timeout(PATIENCE, self.tls.accept(Listener::Sip, stream, flow.peer));
                let (stream, names) = handshake.await?.map_err(io::Error::other)?;
                self.links.lock().insert(key(&flow), link.clone());
                self.converse(stream, &flow, &link, &mut queue, peer(&names)).await
            }
            _ => {
                self.links.lock().insert(key(&flow), link.clone());
                self.converse(stream, &flow, &link, &mut queue, peer(&[])).await
            }
        };
        self.ended(flow, &link, ending);
        Ok(())
    }

    /// Reads and writes until the connection ends.
    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        flow: &Flow,
        link: &Link,
        queue: &mut mpsc::UnboundedReceiver<Queued>,
        Peer { standing, is_known }: Peer,
    ) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        let reading = async {
            self.read(reader, flow, link, &standing, if is_known { IDLE_LIMIT } else { 6 * PATIENCE })
                .await?;
            if !is_known {
                sleep(HALF_CLOSED).await;
            }
            Ok(())
        };
        tokio::select! {
            result = reading => result,
            result = write(writer, queue) => result,
        }
    }

    async fn read(
        &self,
        mut reader: impl AsyncRead + Unpin,
        flow: &Flow,
        link: &Link,
        standing: &Standing,
        first: Duration,
    ) -> io::Result<()> {
        let (mut deframer, in_flight) = (Deframer::default(), Arc::new(Semaphore::new(MESSAGES_IN_FLIGHT)));
        let (mut deadline, mut flush_at) = (Instant::now() + first, None);
        loop {
            let read = timeout_at(flush_at.unwrap_or(deadline), reader.read_buf(deframer.buffer())).await;
            let has_ended = matches!(read, Ok(Ok(0) | Err(_)));
            let mut is_stalled = read.is_err();
            if is_stalled && flush_at.is_none() {
                return Err(ErrorKind::TimedOut.into());
            }
            let not_sip = |_| io::Error::new(ErrorKind::InvalidData, "what it sends is not SIP");
            while let Some(frame) = deframer
                .next_frame()
                .map_err(not_sip)?
                .or_else(|| (has_ended || is_stalled).then(|| deframer.flush())?)
            {
                (deadline, flush_at, is_stalled) = (Instant::now() + IDLE_LIMIT, None, false);
                let (permit, flow) = (Arc::clone(&in_flight).acquire_owned().await.ok(), flow.clone());
                let standing = standing.clone();
                match frame {
                    Frame::Ping => drop(link.queue.send((Bytes::from_static(b"\r\n"), permit))),
                    Frame::Message(bytes) => self.relay.run(move |relay| {
                        relay.receive_from(bytes, flow, standing);
                        drop(permit);
                    }),
                }
            }
            if has_ended {
                return read?.map(drop);
            }
            if deframer.is_within_a_message() {
                deadline = deadline.min(Instant::now() + 3 * PATIENCE);
            }
            let due = deframer.patience().map(|patience| deadline.min(Instant::now() + patience));
            flush_at = flush_at.filter(|_| deframer.may_have_missed_an_end()).or(due);
        }
    }

    /// A connection that carried SIP has ended. The relay sends again whatever still has no final response.
    fn ended(&self, flow: Flow, link: &Link, ending: io::Result<()>) {
        self.forget(&flow, link);
        // Many peers close TLS without saying so.
        let error = ending.err().filter(|error| error.kind() != ErrorKind::UnexpectedEof);
        error.iter().for_each(|error| log_failure(flow.peer, error));
        self.relay.run(move |relay| relay.disconnected(&flow, error.is_some()));
    }

    fn forget(&self, flow: &Flow, link: &Link) {
        let mut links = self.links.lock();
        if links.get(&key(flow)).is_some_and(|current| current.queue.same_channel(&link.queue)) {
            links.remove(&key(flow));
        }
    }
}

fn log_failure(peer: SocketAddr, error: &io::Error) {
    if error.kind() == ErrorKind::InvalidData && UNREADABLE.allows() {
        tracing::warn!(%peer, "closed a connection: {error}");
    } else {
        tracing::debug!(%peer, %error, "a connection failed");
    }
}

impl Link {
    fn new(bytes: usize) -> (Self, mpsc::UnboundedReceiver<Queued>) {
        let (queue, receiver) = mpsc::unbounded_channel();
        (Self { queue, room: Arc::new(Semaphore::new(bytes)) }, receiver)
    }
}

async fn write(
    mut writer: impl AsyncWrite + Unpin,
    queue: &mut mpsc::UnboundedReceiver<Queued>,
) -> io::Result<()> {
    while let Some((bytes, _room)) = queue.recv().await {
        timeout(PATIENCE, async { writer.write_all(&bytes).await.and(writer.flush().await) }).await??;
    }
    Ok(())
}

/// Sends at once, and notices a peer that has vanished.
fn tuned(stream: TcpStream) -> TcpStream {
    let _ = stream.set_nodelay(true);
    let socket = SockRef::from(&stream);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(6 * PATIENCE).with_interval(PATIENCE));
    let _ = socket.set_tcp_user_timeout(Some(3 * PATIENCE));
    stream
}
