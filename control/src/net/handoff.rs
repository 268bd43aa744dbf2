//! The listening end of the hand-off. `bluelight_classifier::handoff` has the format.

use std::collections::VecDeque;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bluelight_classifier::handoff::{
    DecodeError, Envelope, FromControl, HeavySender, OutcomeReport, Report, TAP_NOTICE, ToControl,
};
use bluelight_classifier::{Class, Transport as WireTransport};
use bluelight_relay::{Announcement, Reception, Relay};
use bluelight_sip::{Flow, Transport};
use bytes::Bytes;
use rustix::time::{ClockId, clock_gettime};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::metrics::Metrics;
use crate::status::Wire;

/// One connection for each queue of each fast path.
const MAX_WORKERS: usize = 1024;

/// The most packets that may wait for one worker to read them. One that falls further behind is dropped,
/// and sends its calls on by itself.
const MAX_BACKLOG: usize = 4096;

/// The most call-back windows that may wait for one worker.
const MAX_WINDOWS: usize = 1 << 18;

/// A worker reports its load every second.
const LOAD_LIFETIME: Duration = Duration::from_secs(3);

struct Worker {
    socket: Socket,
    /// Answers and messages to callers, in order.
    backlog: VecDeque<Vec<u8>>,
    /// Sent when nothing more urgent waits, a few at a time.
    windows: VecDeque<Announcement>,
    shedding_until: Option<Instant>,
    report: Option<(Report, Instant)>,
    heaviest: Vec<HeavySender>,
    is_tap: bool,
    closed: bool,
}

pub(crate) struct HandOff {
    listener: Socket,
    path: PathBuf,
    workers: Vec<Worker>,
    /// The worker that was heard last, and so is known to be alive.
    latest: usize,
}

impl HandOff {
    /// Listens at `path`, for this user and root alone. A socket that a dead process left is replaced.
    pub fn listen(path: &Path) -> io::Result<Self> {
        let (address, new) =
            (SockAddr::unix(path)?, || Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None));
        if let Ok(found) = fs::symlink_metadata(path) {
            if !found.file_type().is_socket() {
                return Err(io::Error::other("a file that is not a socket is in the way"));
            } else if !new()?
                .connect(&address)
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
            {
                return Err(io::Error::other("another control process is listening there"));
            }
            fs::remove_file(path)?;
        }
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let listener = new()?;
        listener.bind(&address)?;
        // Nobody can connect before `listen`.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        listener.listen(128)?;
        Ok(Self { listener, path: path.to_owned(), workers: Vec::new(), latest: 0 })
    }

    /// The sockets to wait on, each with whether it has something to write.
    pub fn sockets(&self) -> impl Iterator<Item = (BorrowedFd<'_>, bool)> {
        let waiting = |worker: &Worker| !worker.backlog.is_empty() || !worker.windows.is_empty();
        let workers = self.workers.iter().map(move |worker| (worker.socket.as_fd(), waiting(worker)));
        [(self.listener.as_fd(), false)].into_iter().chain(workers)
    }

    /// Accepts workers, and gives the relay up to `batch` messages from each.
    pub fn serve(&mut self, relay: &mut Relay, batch: usize, buffer: &mut [u8], metrics: &Metrics) {
        while let Ok((socket, _)) = self.listener.accept() {
            if self.workers.len() < MAX_WORKERS && socket.set_nonblocking(true).is_ok() {
                let _ = socket.set_send_buffer_size(4 << 20);
                let ((backlog, shedding_until, report, heaviest), windows) =
                    (Default::default(), relay.announcements().into());
                let mut worker = Worker {
                    socket,
                    backlog,
                    windows,
                    shedding_until,
                    report,
                    heaviest,
                    is_tap: false,
                    closed: false,
                };
                worker.send(&FromControl::Heartbeat);
                self.workers.push(worker);
                tracing::info!("a fast-path worker has connected");
            }
        }
        for (index, worker) in self.workers.iter_mut().enumerate() {
            for _ in 0..batch {
                match (&worker.socket).read(buffer) {
                    Ok(length @ 1..) => worker.take(&buffer[..length], relay, metrics),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    _ => worker.closed = true,
                }
                if worker.closed {
                    break;
                }
                self.latest = index;
            }
            worker.flush(batch);
        }
        for _ in self.workers.extract_if(.., |worker| worker.closed) {
            tracing::info!("a fast-path worker has gone");
        }
        metrics.workers.set(self.workers.len() as i64);
    }

    /// Says that the relay is serving. It comes from the relay's own thread, so it stops if that does.
    pub fn heartbeat(&mut self) {
        let idle = self.workers.iter_mut().filter(|worker| worker.backlog.is_empty());
        idle.for_each(|worker| worker.send(&FromControl::Heartbeat));
    }

    /// What the fast path has said lately. A frozen worker keeps its connection, but its counts grow old.
    pub fn wire(&self, now: Instant) -> Wire {
        let mut wire = Wire::default();
        for worker in &self.workers {
            wire.is_shedding |= worker.shedding_until.is_some_and(|until| until > now);
            wire.is_tap |= worker.is_tap;
            if let Some((report, _)) = worker.report.filter(|(_, at)| now < *at + LOAD_LIFETIME) {
                wire.reports.push(report);
                wire.senders.extend(&worker.heaviest);
            }
        }
        wire
    }

    /// Sends a message to a caller on the wire, or if `is_hand_back` puts the caller's own request back there.
    pub fn send(&mut self, flow: &Flow, message: &[u8], is_hand_back: bool) {
        let index = self.latest.min(self.workers.len().saturating_sub(1));
        let (Some(path), Some(worker)) = (flow.wire, self.workers.get_mut(index)) else { return };
        let (source, destination) =
            if is_hand_back { (flow.peer, flow.local) } else { (flow.local, flow.peer) };
        let envelope = Envelope {
            source,
            destination,
            transport: WireTransport::Udp,
            class: Class::Emergency,
            path,
            message,
        };
        worker.send(&if is_hand_back {
            FromControl::HandBack(envelope)
        } else {
            FromControl::Send(envelope)
        });
    }

    pub fn announce(&mut self, window: &Announcement) {
        let with_room = self.workers.iter_mut().filter(|worker| worker.windows.len() < MAX_WINDOWS);
        with_room.for_each(|worker| worker.windows.push_back(window.clone()));
    }
}

impl Drop for HandOff {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Worker {
    fn take(&mut self, packet: &[u8], relay: &mut Relay, metrics: &Metrics) {
        let flow = |envelope: &Envelope| {
            let transport =
                if envelope.transport == WireTransport::Udp { Transport::Udp } else { Transport::Tcp };
            Flow { wire: Some(envelope.path), ..Flow::new(transport, envelope.destination, envelope.source) }
        };
        let result = match ToControl::decode(packet) {
            Ok(ToControl::Diverted { id, deadline, envelope }) => {
                let is_late =
                    Duration::try_from(clock_gettime(ClockId::Monotonic)).is_ok_and(|now| now > deadline);
                let receive = || relay.receive(Bytes::copy_from_slice(envelope.message), flow(&envelope));
                let (answer, result) = match (!is_late).then(receive) {
                    Some(Reception::Taken) => (FromControl::Taken(id), "taken"),
                    Some(Reception::Declined) => (FromControl::Declined(id), "declined"),
                    None => (FromControl::Declined(id), "late"),
                };
                self.send(&answer);
                result
            }
            Ok(ToControl::Observed(envelope)) => {
                relay.observe(Bytes::copy_from_slice(envelope.message), &flow(&envelope));
                "observed"
            }
            Ok(ToControl::Load { shedding }) => {
                return self.shedding_until = shedding.then(|| Instant::now() + LOAD_LIFETIME);
            }
            Ok(ToControl::Report(report)) => return self.report = Some((report, Instant::now())),
            Err(DecodeError::UnknownKind(_)) => return self.take_newer_kind(packet, relay),
            Err(error) => {
                tracing::error!("dropping a fast-path worker: {error}");
                return self.closed = true;
            }
        };
        metrics.handed_off.with_label_values(&[result]).inc();
    }

    fn take_newer_kind(&mut self, packet: &[u8], relay: &mut Relay) {
        if let Ok(report) = OutcomeReport::decode(packet) {
            relay.observe_outcome(&report);
        } else if let Ok(heaviest) = HeavySender::decode(packet) {
            self.heaviest = heaviest;
        }
        self.is_tap |= packet == TAP_NOTICE;
    }

    fn send(&mut self, message: &FromControl) {
        let mut packet = Vec::new();
        message.encode(&mut packet);
        self.backlog.push_back(packet);
        self.closed |= self.backlog.len() > MAX_BACKLOG;
        self.flush(0);
    }

    /// Writes the backlog, and then up to `windows` call-back windows.
    fn flush(&mut self, windows: usize) {
        while let Some(packet) = self.backlog.front() {
            match self.socket.send_with_flags(packet, nix::libc::MSG_NOSIGNAL) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // Reading finds out if the worker has gone.
                _ => self.backlog.pop_front(),
            };
        }
        for _ in 0..windows {
            let Some(window) = self.windows.pop_front_if(|_| self.backlog.is_empty()) else { return };
            let Announcement { caller, centre, remaining } = window;
            self.send(&FromControl::CallbackWindow { caller: caller.as_bytes(), centre, remaining });
        }
    }
}
