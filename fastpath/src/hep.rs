//! Copies of urgent signalling for a HEP collector. A worker only fills a buffer, and another thread sends it.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, SystemTime};

use bluelight_classifier::wire::Hep;
use bluelight_classifier::{Flow, Origin, Seen};
use crossbeam_queue::ArrayQueue;

/// The copies that may wait. Their memory is touched only as it is needed.
const BUFFERS: usize = 512;
/// Waking the thread would cost a worker a system call, so it looks this often.
const PAUSE: Duration = Duration::from_millis(10);

/// The way to a HEP 3 collector, such as Homer or `sngrep`, over UDP.
pub struct Collector(Arc<Queues>);

struct Queues {
    free: ArrayQueue<Vec<u8>>,
    filled: ArrayQueue<Vec<u8>>,
    sent: AtomicU64,
    dropped: AtomicU64,
}

impl Collector {
    /// Opens a socket and starts the sending thread, which ends with this. The collector need not be there yet.
    pub fn at(address: SocketAddr) -> io::Result<Self> {
        let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
        let [free, filled] = [(); 2].map(|()| ArrayQueue::new(BUFFERS));
        while free.push(Vec::with_capacity(Hep::LONGEST)).is_ok() {}
        let queues = Arc::new(Queues { free, filled, sent: 0.into(), dropped: 0.into() });
        let weak = Arc::downgrade(&queues);
        thread::Builder::new().name("hep".to_owned()).spawn(move || send(&socket, address, &weak))?;
        Ok(Self(queues))
    }

    /// Queues a copy if it `is_rationed` and there is room, and otherwise counts it as dropped.
    pub(crate) fn copy(&self, seen: &Seen, is_rationed: bool) {
        let Some(mut record) = is_rationed.then(|| self.0.free.pop()).flatten() else {
            self.0.dropped.fetch_add(1, Relaxed);
            return;
        };
        let (Flow { source, destination, transport }, time) =
            (*seen.flow, SystemTime::UNIX_EPOCH.elapsed().ok());
        Hep::write(
            &Origin { source, destination, carrier: transport.into(), time },
            seen.message.as_bytes(),
            &mut record,
        );
        // There is a place for every buffer.
        let _ = self.0.filled.push(record);
    }

    /// The copies sent, and those dropped.
    pub(crate) fn counts(&self) -> [u64; 2] {
        [self.0.sent.load(Relaxed), self.0.dropped.load(Relaxed)]
    }
}

fn send(socket: &UdpSocket, address: SocketAddr, queues: &Weak<Queues>) {
    while let Some(queues) = queues.upgrade() {
        while let Some(record) = queues.filled.pop() {
            let count = if socket.send_to(&record, address).is_ok() { &queues.sent } else { &queues.dropped };
            count.fetch_add(1, Relaxed);
            let _ = queues.free.push(record);
        }
        thread::sleep(PAUSE);
    }
}
