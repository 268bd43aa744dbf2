//! One UDP socket. Under load, datagrams of one size to or from one peer cross the kernel's IP stack as a bundle
//! (UDP segmentation offload and GRO), which costs a fraction of what they would one by one.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use bluelight_ebpf::socket_option;
use bluelight_sip::flow::{Flow, Transport};
use bytes::Bytes;
use nix::sys::socket::sockopt::{Ipv4RecvErr, Ipv6RecvErr, UdpGroSegment};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
};
use rustix::net::{RecvFlags, sockopt};

use super::{Heard, READS_AT_ONCE};

const BUFFER_BYTES: usize = 16 << 20;
/// Fewer datagrams go one by one, so that at ordinary rates a capture on this host shows each by itself.
const SMALLEST_BUNDLE: usize = 16;
/// The kernel's limits.
const LARGEST_BUNDLE: usize = 64;
const BUNDLE_BYTES: usize = 65_000;

pub struct Port {
    pub socket: UdpSocket,
    pub local: SocketAddr,
    is_audio: bool,
    /// Datagrams that wait to be sent, and the addressee and the size of each of them.
    bundle: Vec<u8>,
    shape: (SocketAddr, usize),
    unsent: u64,
}

impl Port {
    pub fn bind(address: SocketAddr, is_audio: bool) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // Without privilege, the kernel cuts these to net.core.rmem_max and wmem_max.
        sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, BUFFER_BYTES))?;
        sockopt::set_socket_send_buffer_size(&socket, BUFFER_BYTES)?;
        // A kernel that lacks it only costs more.
        let _ = setsockopt(&socket, UdpGroSegment, &true);
        let local = socket.local_addr()?;
        Ok(Self { socket, local, is_audio, bundle: Vec::new(), shape: (local, 0), unsent: 0 })
    }

    /// Without this, only a connected socket learns that nothing listens.
    pub fn hear_of_errors(self) -> io::Result<Self> {
        match self.local {
            SocketAddr::V4(_) => setsockopt(&self.socket, Ipv4RecvErr, &true)?,
            SocketAddr::V6(_) => setsockopt(&self.socket, Ipv6RecvErr, &true)?,
        }
        Ok(self)
    }

    pub fn push(&mut self, to: SocketAddr, datagram: &[u8], heard: &mut Vec<Heard>) {
        let room = BUNDLE_BYTES.min(LARGEST_BUNDLE * datagram.len());
        if self.shape != (to, datagram.len()) || self.bundle.len() + datagram.len() > room {
            self.flush(heard);
            self.shape = (to, datagram.len());
        }
        self.bundle.extend_from_slice(datagram);
    }

    pub fn flush(&mut self, heard: &mut Vec<Heard>) {
        let (to, size) = self.shape;
        if self.bundle.is_empty() {
            return;
        }
        // A bundle is refused if its datagrams must be fragmented, and by some interfaces.
        if self.bundle.len() < SMALLEST_BUNDLE * size || self.send_bundle().is_err() {
            for datagram in self.bundle.chunks(size) {
                // The first failure may only be the news of an earlier datagram's fate.
                for _ in 0..2 {
                    let Err(error) = self.socket.send_to(datagram, to) else { break };
                    if error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(libc::ENOBUFS) {
                        self.unsent += 1;
                        break;
                    }
                    heard.push(unreachable(&error));
                }
            }
        }
        self.bundle.clear();
    }

    fn send_bundle(&self) -> nix::Result<usize> {
        let (to, size) = (SockaddrStorage::from(self.shape.0), self.shape.1 as u16);
        let (bundle, control) = ([IoSlice::new(&self.bundle)], [ControlMessage::UdpGsoSegments(&size)]);
        sendmsg(self.socket.as_raw_fd(), &bundle, &control, MsgFlags::empty(), Some(&to))
    }

    /// `has_errors` is whether polling said so.
    pub fn read(&self, buffer: &mut [u8], has_errors: bool, heard: &mut Vec<Heard>) {
        let enough = heard.len() + READS_AT_ONCE;
        for _ in 0..READS_AT_ONCE {
            match self.receive_bundle(buffer) {
                Ok((from, length, size)) => self.unbundle(from, &buffer[..length], size, heard),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => heard.push(unreachable(&error)),
            }
            if heard.len() >= enough {
                break;
            }
        }
        // The kernel also keeps a copy of each datagram that failed, in the receive buffer.
        while has_errors && rustix::net::recv(&self.socket, &mut *buffer, RecvFlags::ERRQUEUE).is_ok() {}
    }

    /// Gives the sender, the length of the bundle, and the size of its datagrams.
    fn receive_bundle(&self, buffer: &mut [u8]) -> io::Result<(SocketAddr, usize, usize)> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(libc::c_int));
        let received = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let size = match received.cmsgs()?.next() {
            Some(ControlMessageOwned::UdpGroSegments(size)) => size as usize,
            _ => received.bytes,
        };
        let from = received.address.and_then(|address| match address.as_sockaddr_in() {
            Some(&ipv4) => Some(SocketAddr::from(ipv4)),
            None => address.as_sockaddr_in6().copied().map(SocketAddr::from),
        });
        Ok((from.ok_or(ErrorKind::InvalidData)?, received.bytes, size.max(1)))
    }

    fn unbundle(&self, from: SocketAddr, bundle: &[u8], size: usize, heard: &mut Vec<Heard>) {
        let flow = Flow::new(Transport::Udp, self.local, from);
        heard.extend(bundle.chunks(size).map(|datagram| match self.is_audio {
            true => Heard::Audio { from, to: self.local, packet: datagram.to_vec() },
            false => Heard::Message(flow.clone(), Bytes::copy_from_slice(datagram)),
        }));
    }

    /// What it has had no room for, coming or going.
    pub fn drops(&self) -> io::Result<u64> {
        let [.., overflowed] =
            socket_option::counters::<9>(&self.socket, libc::SOL_SOCKET, libc::SO_MEMINFO)?;
        Ok(self.unsent + u64::from(overflowed))
    }
}

fn unreachable(error: &io::Error) -> Heard {
    Heard::Unreachable(match error.kind() {
        ErrorKind::ConnectionRefused => "nothing listens there (connection refused)".to_owned(),
        _ => error.to_string(),
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn bundled_datagrams_arrive_one_by_one_and_in_order_at_a_plain_socket_and_at_a_port() {
        let loopback = SocketAddr::from(([127, 0, 0, 1], 0));
        let [mut sender, port] = [(); 2].map(|()| Port::bind(loopback, false).unwrap());
        let plain = UdpSocket::bind(loopback).unwrap();
        plain.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let datagrams: Vec<String> = (0..110).map(|number| number.to_string()).collect();
        let (mut heard, mut buffer) = (Vec::new(), vec![0; 65_536]);
        for to in [plain.local_addr().unwrap(), port.local] {
            datagrams.iter().for_each(|datagram| sender.push(to, datagram.as_bytes(), &mut heard));
        }
        sender.flush(&mut heard);
        for datagram in &datagrams {
            let length = plain.recv(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], datagram.as_bytes());
        }
        bluelight_testkit::eventually("every datagram", || {
            port.read(&mut buffer, false, &mut heard);
            heard.len() >= datagrams.len()
        });
        let is_it = |(heard, datagram): (&Heard, &String)| matches!(heard, Heard::Message(_, bytes) if bytes == datagram);
        assert!(heard.iter().zip(&datagrams).all(is_it), "{heard:?}");
    }
}
