//! TCP and TLS connections, in both directions. Each is a task with a bounded queue.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::Rules;
use bytes::Bytes;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::RelayHandle;
use crate::admission::Admission;
use crate::flow::{Flow, Transport};
use crate::sip::{Deframer, Frame};
use crate::throttle::Throttle;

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

type Key = (Transport, SocketAddr, Option<Arc<str>>);
type Queued = (Bytes, Option<OwnedSemaphorePermit>);

#[derive(Clone)]
struct Link {
    queue: mpsc::UnboundedSender<Queued>,
    room: Arc<Semaphore>,
}

pub(crate) struct Streams {
    links: Mutex<HashMap<Key, Link>>,
    admission: Mutex<Admission>,
    connector: TlsConnector,
    rules: Arc<Rules>,
    relay: RelayHandle,
    runtime: Handle,
}

fn key(flow: &Flow) -> Key {
    (flow.transport, flow.peer, flow.name.clone())
}

impl Streams {
    pub fn new(connector: TlsConnector, rules: Arc<Rules>, relay: RelayHandle, runtime: Handle) -> Arc<Self> {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let files = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files, maximum: files });
        // Half of the descriptors stay for centres, HTTP and storage.
        let capacity = files.map_or(MAX_CONNECTIONS, |files| MAX_CONNECTIONS.min(files as usize / 2));
        let admission = Mutex::new(Admission::new(capacity));
        Arc::new(Self { links: Mutex::default(), admission, connector, rules, relay, runtime })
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
        let result = async {
            let socket =
                TcpSocket::from_std_stream(super::listeners::socket(flow.peer, Type::STREAM)?.into());
            // If the address is another node's, the kernel chooses one.
            let _ = socket.bind(SocketAddr::new(flow.local.ip(), 0));
            let stream = tuned(timeout(PATIENCE, socket.connect(flow.peer)).await??);
            if flow.transport == Transport::Tcp {
                return self.converse(stream, &flow, &link, &mut queue, true).await;
            }
            let name = flow.name.as_deref().map_or_else(|| flow.peer.ip().to_string(), str::to_owned);
            let name = ServerName::try_from(name).map_err(io::Error::other)?;
            let handshake = timeout(PATIENCE, self.connector.connect(name, stream)).await?;
            let warn = |error: &io::Error| {
                if FAILED_HANDSHAKES.allows() {
                    tracing::warn!(%error, "a TLS connection could not be made");
                }
            };
            self.converse(handshake.inspect_err(warn)?, &flow, &link, &mut queue, true).await
        };
        if let Err(error) = result.await {
            tracing::debug!(peer = %flow.peer, %error, "a connection failed");
        }
        self.close(&flow, &link, queue);
    }

    /// Serves a listener for ever.
    pub async fn accept(self: Arc<Self>, listener: TcpListener, tls: Option<TlsAcceptor>) {
        let transport = if tls.is_some() { Transport::Tls } else { Transport::Tcp };
        loop {
            let accepted =
                listener.accept().await.and_then(|(stream, peer)| Ok((stream.local_addr()?, peer, stream)));
            let Ok((local, peer, stream)) = accepted else {
                sleep(Duration::from_millis(10)).await;
                continue;
            };
            let flow = Flow::new(transport, local, peer);
            let ticket = self.admission.lock().admit(flow.peer.ip(), self.rules.trusts(flow.peer.ip()), 1);
            let (Some(ticket), streams, tls) = (ticket, Arc::clone(&self), tls.clone()) else { continue };
            tokio::spawn(async move {
                let (stream, (link, mut queue)) = (tuned(stream), Link::new(QUEUE_BYTES.1));
                streams.links.lock().insert(key(&flow), link.clone());
                let is_known = streams.rules.trusts(flow.peer.ip());
                let result = async {
                    let Some(tls) = tls else {
                        return streams.converse(stream, &flow, &link, &mut queue, is_known).await;
                    };
                    streams
                        .converse(
                            timeout(PATIENCE, tls.accept(stream)).await??,
                            &flow,
                            &link,
                            &mut queue,
                            is_known,
                        )
                        .await
                };
                if let Err(error) = result.await {
                    tracing::debug!(%peer, %error, "a connection failed");
                }
                streams.close(&flow, &link, queue);
                streams.admission.lock().release(ticket);
            });
        }
    }

    /// Reads and writes until the connection ends. A trusted peer, or one that the relay
    /// connected to, `is_known`, and needn't speak first.
    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        flow: &Flow,
        link: &Link,
        queue: &mut mpsc::UnboundedReceiver<Queued>,
        is_known: bool,
    ) -> io::Result<()> {
        let (reader, writer) = tokio::io::split(stream);
        let reading = async {
            self.read(reader, flow, link, if is_known { IDLE_LIMIT } else { 6 * PATIENCE }).await?;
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
        first: Duration,
    ) -> io::Result<()> {
        let (mut deframer, in_flight) = (Deframer::default(), Arc::new(Semaphore::new(MESSAGES_IN_FLIGHT)));
        let mut deadline = Instant::now() + first;
        while timeout_at(deadline, reader.read_buf(deframer.buffer())).await?? > 0 {
            while let Some(frame) = deframer.next_frame().map_err(|_| ErrorKind::InvalidData)? {
                deadline = Instant::now() + IDLE_LIMIT;
                let (permit, flow) = (Arc::clone(&in_flight).acquire_owned().await.ok(), flow.clone());
                match frame {
                    Frame::Ping => drop(link.queue.send((Bytes::from_static(b"\r\n"), permit))),
                    Frame::Message(bytes) => self.relay.run(move |relay| {
                        relay.receive(bytes, flow);
                        drop(permit);
                    }),
                }
            }
            if deframer.is_within_a_message() {
                deadline = deadline.min(Instant::now() + 3 * PATIENCE);
            }
        }
        Ok(())
    }

    /// Forgets a connection, and tells the relay what was never sent.
    fn close(&self, flow: &Flow, link: &Link, mut queue: mpsc::UnboundedReceiver<Queued>) {
        let mut links = self.links.lock();
        if links.get(&key(flow)).is_some_and(|current| current.queue.same_channel(&link.queue)) {
            links.remove(&key(flow));
        }
        drop(links);
        queue.close();
        while let Ok((bytes, _)) = queue.try_recv() {
            self.relay.run(move |relay| relay.undeliverable(bytes));
        }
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
