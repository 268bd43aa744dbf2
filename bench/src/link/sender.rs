//! Frames out of an interface in batches, as fast as it takes them.

use std::fmt;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::time::Instant;

use anyhow::{Context, ensure};
use bluelight_ebpf::PacketSocket;
use rustix::io::Errno;
use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, sendmmsg};
use serde::Serialize;

use super::Interface;
use super::packet_socket;
use super::xsk::{STUCK, XskSender};

const ETHERNET_HEADER: usize = 14;

/// The kind of socket that sends.
#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Driver {
    /// `AF_XDP`, which goes straight to the NIC's driver.
    AfXdp,
    /// `AF_PACKET`, which passes the interface's queue discipline and its taps.
    AfPacket,
}

impl fmt::Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::AfXdp => "AF_XDP",
            Self::AfPacket => "AF_PACKET",
        })
    }
}

/// Sends frames out of one interface.
#[derive(Debug)]
pub struct Sender {
    interface: Interface,
    socket: Socket,
    waiting: usize,
}

#[derive(Debug)]
enum Socket {
    Xdp(Box<XskSender>),
    Packet(PacketSender),
}

impl Sender {
    /// The frames that one system call sends.
    pub const BATCH: usize = 32;

    /// Opens `driver`'s kind of socket. Given none, it opens `AF_XDP` if it can, else `AF_PACKET`.
    pub fn open(interface: Interface, driver: Option<Driver>) -> anyhow::Result<Self> {
        interface.check_carrier()?;
        let name = interface.name();
        // Opened first, since it gives the clearest message when privileges are missing.
        let packet = packet_socket::open(name)?;
        let xdp = || {
            ensure!(longest_frame(&interface) <= XskSender::LONGEST, "its MTU is too large");
            XskSender::open(name).map(|sender| Socket::Xdp(Box::new(sender)))
        };
        let socket = match driver {
            Some(Driver::AfXdp) => xdp().with_context(|| format!("cannot use AF_XDP on {name}"))?,
            Some(Driver::AfPacket) => PacketSender::bind(packet)?,
            None => xdp().or_else(|error| {
                tracing::info!("sending through AF_PACKET, since {name} gives no AF_XDP: {error:#}");
                PacketSender::bind(packet)
            })?,
        };
        Ok(Self { interface, socket, waiting: 0 })
    }

    /// The interface that it sends on.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// The kind of socket in use.
    pub fn driver(&self) -> Driver {
        match self.socket {
            Socket::Xdp(_) => Driver::AfXdp,
            Socket::Packet(_) => Driver::AfPacket,
        }
    }

    /// Whether the interface can carry a frame of this length.
    pub fn fits(&self, frame: &[u8]) -> bool {
        // Linux allows one 802.1Q tag beyond the MTU.
        let untagged = if frame.get(12..14) == Some(&[0x81, 0]) { 0 } else { 4 };
        (ETHERNET_HEADER..=longest_frame(&self.interface) - untagged).contains(&frame.len())
    }

    /// Whether a whole batch waits, so that the next [`push`](Self::push) would send it first.
    pub fn is_full(&self) -> bool {
        self.waiting >= Self::BATCH
    }

    /// Adds a frame that [`fits`](Self::fits) to the batch.
    pub fn push(&mut self, frame: &[u8]) -> anyhow::Result<()> {
        if self.is_full() {
            self.flush()?;
        }
        self.waiting += 1;
        match &mut self.socket {
            Socket::Xdp(sender) => sender.push(frame)?,
            Socket::Packet(sender) => sender.push(frame),
        }
        Ok(())
    }

    /// Sends the batch, waiting for room if it must.
    pub fn flush(&mut self) -> anyhow::Result<()> {
        if std::mem::take(&mut self.waiting) == 0 {
            return Ok(());
        }
        match &mut self.socket {
            Socket::Xdp(sender) => sender.flush(),
            Socket::Packet(sender) => sender.flush(),
        }
        .with_context(|| format!("cannot send on {}", self.interface.name()))
    }

    /// The frames that the interface, or the queue in front of it, has dropped so far.
    pub fn drops(&self) -> anyhow::Result<u64> {
        match &self.socket {
            Socket::Xdp(_) => Ok(self.interface.counters()?.send_drops),
            Socket::Packet(sender) => Ok(sender.refused),
        }
    }
}

fn longest_frame(interface: &Interface) -> usize {
    interface.mtu() + ETHERNET_HEADER + 4
}

#[derive(Debug)]
struct PacketSender {
    socket: PacketSocket,
    bytes: Vec<u8>,
    frames: Vec<Range<usize>>,
    refused: u64,
}

impl PacketSender {
    fn bind(socket: PacketSocket) -> anyhow::Result<Socket> {
        socket.bind_to_send()?;
        rustix::net::sockopt::set_socket_timeout(&socket, rustix::net::sockopt::Timeout::Send, Some(STUCK))?;
        Ok(Socket::Packet(Self { socket, bytes: Vec::new(), frames: Vec::new(), refused: 0 }))
    }

    fn push(&mut self, frame: &[u8]) {
        self.frames.push(self.bytes.len()..self.bytes.len() + frame.len());
        self.bytes.extend_from_slice(frame);
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let parts: Vec<_> = self.frames.drain(..).map(|frame| [IoSlice::new(&self.bytes[frame])]).collect();
        let mut controls: Vec<_> = parts.iter().map(|_| SendAncillaryBuffer::default()).collect();
        let mut messages: Vec<_> =
            parts.iter().zip(&mut controls).map(|(part, control)| MMsgHdr::new(part, control)).collect();
        let (mut done, mut full_since) = (0, None);
        while done < messages.len() {
            match sendmmsg(&self.socket, &mut messages[done..], SendFlags::empty()) {
                Ok(sent) => (done, full_since) = (done + sent, None),
                Err(Errno::INTR) => {}
                // A full queue empties in a moment; a filter that drops the frame never relents.
                Err(Errno::NOBUFS)
                    if full_since.get_or_insert_with(Instant::now).elapsed().as_millis() < 20 =>
                {
                    std::thread::yield_now();
                }
                Err(Errno::NOBUFS) => (done, full_since, self.refused) = (done + 1, None, self.refused + 1),
                Err(error) => return Err(io::Error::from(error).into()),
            }
        }
        self.bytes.clear();
        Ok(())
    }
}
