//! The connection to the control process. No call here ever blocks.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::time::Duration;

use bluelight_classifier::handoff::{DecodeError, FromControl, MAX_PACKET, ToControl};
use rustix::io::Errno;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketAddrUnix, SocketFlags, SocketType, connect, recv, send,
    socket_with,
};

/// Six heartbeats.
const SILENCE: Duration = Duration::from_millis(300);
const RECONNECT: Duration = Duration::from_millis(100);
const SEND_BUFFER: usize = 8 << 20;

pub(super) struct Link {
    address: SocketAddrUnix,
    socket: Option<OwnedFd>,
    next_attempt: Duration,
    up_until: Duration,
    outgoing: Vec<u8>,
    incoming: Box<[u8]>,
    complained: bool,
}

impl Link {
    pub fn new(address: SocketAddrUnix) -> Self {
        Self {
            address,
            socket: None,
            next_attempt: Duration::ZERO,
            up_until: Duration::ZERO,
            outgoing: Vec::with_capacity(MAX_PACKET),
            incoming: vec![0; MAX_PACKET].into_boxed_slice(),
            complained: false,
        }
    }

    pub fn socket(&self) -> Option<RawFd> {
        self.socket.as_ref().map(AsRawFd::as_raw_fd)
    }

    /// Whether the control process has been heard from lately.
    pub fn is_up(&self, now: Duration) -> bool {
        now < self.up_until
    }

    /// False if the control process is gone or has not kept up.
    pub fn send(&mut self, message: &ToControl) -> bool {
        self.send_with(|packet| message.encode(packet))
    }

    pub fn send_with(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> bool {
        encode(&mut self.outgoing);
        self.socket.as_ref().is_some_and(|socket| send(socket, &self.outgoing, SendFlags::NOSIGNAL).is_ok())
    }

    /// The next message, if one has come. Connects, or reconnects, as needed.
    pub fn receive(&mut self, now: Duration) -> Option<FromControl<'_>> {
        if self.socket.is_none() && now >= self.next_attempt {
            self.next_attempt = now + RECONNECT;
            self.socket = self.connect().ok();
        }
        let length = match recv(self.socket.as_ref()?, &mut self.incoming[..], RecvFlags::empty()) {
            Ok((length @ 1.., _)) => length,
            Err(Errno::AGAIN | Errno::INTR) => return None,
            _ => {
                (self.socket, self.up_until) = (None, Duration::ZERO);
                return None;
            }
        };
        match FromControl::decode(&self.incoming[..length]) {
            Ok(message) => {
                if message == FromControl::Heartbeat {
                    (self.up_until, self.complained) = (now + SILENCE, false);
                }
                Some(message)
            }
            Err(DecodeError::UnknownKind(_)) => None,
            Err(error) => {
                if !std::mem::replace(&mut self.complained, true) {
                    tracing::error!("emergency calls stay on the wire: {error}");
                }
                (self.socket, self.up_until) = (None, Duration::ZERO);
                None
            }
        }
    }

    fn connect(&self) -> rustix::io::Result<OwnedFd> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let socket = socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
        set_socket_send_buffer_size_force(&socket, SEND_BUFFER)
            .or_else(|_| set_socket_send_buffer_size(&socket, SEND_BUFFER))?;
        connect(&socket, &self.address)?;
        Ok(socket)
    }
}
