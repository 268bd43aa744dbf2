//! An `AF_XDP` socket in copy mode, which needs no XDP program to send and works on every driver.

#![allow(unsafe_code, reason = "the rings of an AF_XDP socket are memory shared with the kernel")]

use std::error::Error;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::io::Errno;
use rustix::net::SendFlags;
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

/// An interface that takes nothing for this long is broken, not busy.
pub(super) const STUCK: Duration = Duration::from_secs(10);
const RING: u32 = 2048;
const CHUNK: u32 = 4096;

/// Frame memory for `frames` frames.
pub fn umem(frames: u32) -> anyhow::Result<(Umem, Vec<FrameDesc>)> {
    let config = UmemConfig::builder()
        .frame_size(FrameSize::new(CHUNK)?)
        .fill_queue_size(QueueSize::new(RING)?)
        .comp_queue_size(QueueSize::new(RING)?)
        .build()?;
    Ok(Umem::new(config, frames.try_into()?, false)?)
}

/// The four rings of a socket on queue 0 of an interface.
#[derive(Debug)]
pub struct XskPort {
    pub transmit: TxQueue,
    pub receive: RxQueue,
    pub fill: FillQueue,
    pub completion: CompQueue,
}

impl XskPort {
    pub fn bind(umem: &Umem, interface: &str) -> anyhow::Result<Self> {
        let config = SocketConfig::builder()
            .rx_queue_size(QueueSize::new(RING)?)
            .tx_queue_size(QueueSize::new(RING)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_COPY | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        let (name, deadline) = (interface.parse()?, Instant::now() + Duration::from_secs(2));
        loop {
            // SAFETY: libxdp loads no program, so it has none to free twice.
            match unsafe { Socket::new(config, umem, &name, 0) } {
                Ok((transmit, receive, Some((fill, completion)))) => {
                    return Ok(Self { transmit, receive, fill, completion });
                }
                Ok(_) => bail!("{interface} is bound already"),
                // The kernel frees a closed socket's queue a moment later.
                Err(error) if is_busy(&error) && Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(10));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Makes the kernel send all that is on the transmit ring. One call sends one batch.
    pub fn kick(&mut self) -> anyhow::Result<()> {
        // SAFETY: the socket stays open while `self.transmit` lives.
        let fd = unsafe { BorrowedFd::borrow_raw(self.transmit.fd().as_raw_fd()) };
        let mut deadline = None;
        while self.transmit.nb_free_exact() < RING {
            match rustix::net::send(fd, &[], SendFlags::DONTWAIT) {
                Ok(_) => {}
                // EBUSY: the driver dropped a frame, and counted it.
                Err(Errno::AGAIN | Errno::BUSY | Errno::NOBUFS | Errno::INTR) => {
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + STUCK);
                    ensure!(Instant::now() < deadline, "the interface takes no more frames");
                }
                Err(error) => return Err(io::Error::from(error).into()),
            }
        }
        Ok(())
    }
}

fn is_busy(error: &impl Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == ErrorKind::ResourceBusy)
}

/// A socket that only sends.
#[derive(Debug)]
pub struct XskSender {
    port: XskPort,
    umem: Umem,
    /// Frames that the kernel doesn't hold. The last one back is the first out again, still in the cache.
    free: Vec<FrameDesc>,
    batch: Vec<FrameDesc>,
    completed: Vec<FrameDesc>,
}

impl XskSender {
    /// The longest frame: a chunk less the headroom that XDP reserves.
    pub const LONGEST: usize = CHUNK as usize - 256;

    pub fn open(interface: &str) -> anyhow::Result<Self> {
        let (umem, free) = umem(RING)?;
        let port = XskPort::bind(&umem, interface)?;
        Ok(Self { port, umem, free, batch: Vec::new(), completed: vec![FrameDesc::default(); 256] })
    }

    pub fn push(&mut self, frame: &[u8]) -> anyhow::Result<()> {
        let mut descriptor = match self.free.pop() {
            Some(descriptor) => descriptor,
            None => self.wait_for_a_frame()?,
        };
        // SAFETY: the descriptor is of this memory, and came off `free`, so the kernel doesn't hold it.
        let mut data = unsafe { self.umem.data_mut(&mut descriptor) };
        let mut cursor = data.cursor();
        cursor.set_pos(0);
        cursor.write_all(frame).context("the frame is too long for AF_XDP")?;
        self.batch.push(descriptor);
        Ok(())
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        // SAFETY: the frames are of this memory, and aren't touched again until they complete.
        let queued = unsafe { self.port.transmit.produce(&self.batch) };
        ensure!(queued == self.batch.len(), "the transmit ring is full");
        self.batch.clear();
        self.port.kick()?;
        self.reclaim();
        Ok(())
    }

    fn reclaim(&mut self) {
        // SAFETY: the completion ring is of this memory.
        let count = unsafe { self.port.completion.consume(&mut self.completed) };
        self.free.extend_from_slice(&self.completed[..count]);
    }

    fn wait_for_a_frame(&mut self) -> anyhow::Result<FrameDesc> {
        let deadline = Instant::now() + STUCK;
        loop {
            self.reclaim();
            if let Some(descriptor) = self.free.pop() {
                return Ok(descriptor);
            }
            ensure!(Instant::now() < deadline, "the interface takes no more frames");
            thread::yield_now();
        }
    }
}
