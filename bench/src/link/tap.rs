//! One frame at a time, as it is on the wire.

#![allow(unsafe_code, reason = "no safe wrapper reads a packet socket's auxiliary data")]

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use anyhow::Context;
use bluelight_ebpf::PacketSocket;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::SendFlags;

use super::packet_socket;

const BUFFER_BYTES: libc::c_int = 128 << 20;
const LARGEST_FRAME: usize = 65_536 + 64;
const MAC_ADDRESSES: usize = 12;

/// Sends whole frames out of an interface, and receives every frame that arrives on it.
#[derive(Debug)]
pub struct Tap {
    socket: PacketSocket,
}

impl Tap {
    /// Taps an interface of the calling thread's namespace. Frames are kept from now on, up to 256 MB.
    pub fn open(interface: &str) -> anyhow::Result<Self> {
        let socket = packet_socket::open(interface)?;
        socket
            .set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &BUFFER_BYTES)
            .context("cannot size a packet socket")?;
        socket.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        packet_socket::bind_to_arrivals(&socket)?;
        Ok(Self { socket })
    }

    /// Sends a frame. While the link has no room for it, it tries again, for up to a second.
    pub fn send(&self, frame: &[u8]) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(1);
        loop {
            match rustix::net::send(&self.socket, frame, SendFlags::empty()) {
                Err(Errno::NOBUFS | Errno::INTR) if Instant::now() < deadline => std::thread::yield_now(),
                sent => return sent.map(drop).with_context(|| format!("cannot send {} bytes", frame.len())),
            }
        }
    }

    /// Sends a frame if the link takes it at once.
    pub(crate) fn offer(&self, frame: &[u8]) {
        let _ = rustix::net::send(&self.socket, frame, SendFlags::empty());
    }

    /// The next frame that arrives within `patience`, with its VLAN tag in place.
    pub fn receive(&self, patience: Duration) -> anyhow::Result<Option<Vec<u8>>> {
        self.receive_if(patience, |_| true)
    }

    /// The next frame that `wanted` accepts, within `patience`. The frames before it are discarded.
    pub fn receive_if(
        &self,
        patience: Duration,
        mut wanted: impl FnMut(&[u8]) -> bool,
    ) -> anyhow::Result<Option<Vec<u8>>> {
        let deadline = Instant::now() + patience;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            match self.read() {
                Ok(frame) if wanted(&frame) => return Ok(Some(frame)),
                Ok(_) => {}
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if left.is_zero() => return Ok(None),
                Err(_) => {
                    let mut waiting = [PollFd::new(&self.socket, PollFlags::IN)];
                    match poll(&mut waiting, Some(&Timespec::try_from(left)?)) {
                        Ok(_) | Err(Errno::INTR) => {}
                        Err(error) => return Err(error.into()),
                    }
                }
            }
        }
    }

    /// The frames that the tap had no room for since the last call.
    pub fn take_drops(&self) -> anyhow::Result<u64> {
        Ok(self.socket.take_drops()?)
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        /// The only control message that the socket was asked for.
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);

        let mut frame = Vec::<u8>::with_capacity(LARGEST_FRAME);
        let mut part = libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: LARGEST_FRAME };
        // SAFETY: both are C structures of integers and pointers, for which zero is valid.
        let (mut header, mut control): (libc::msghdr, Control) = unsafe { std::mem::zeroed() };
        (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
        (header.msg_control, header.msg_controllen) = ((&raw mut control).cast(), size_of::<Control>() as _);
        // SAFETY: `header` points to buffers of the stated lengths, which outlive the call.
        let length =
            unsafe { libc::recvmsg(self.socket.as_fd().as_raw_fd(), &mut header, libc::MSG_DONTWAIT) };
        let length = usize::try_from(length).map_err(|_| io::Error::last_os_error())?;
        // SAFETY: the kernel wrote that many bytes, and no more than the capacity.
        unsafe { frame.set_len(length) };

        // The kernel takes the outer tag off before any socket sees the frame.
        let Control(_, details) = control;
        if details.tp_status & libc::TP_STATUS_VLAN_VALID != 0 && length >= MAC_ADDRESSES {
            let tag = [details.tp_vlan_tpid.to_be_bytes(), details.tp_vlan_tci.to_be_bytes()];
            frame.splice(MAC_ADDRESSES..MAC_ADDRESSES, tag.into_iter().flatten());
        }
        frame.shrink_to_fit();
        Ok(frame)
    }
}
