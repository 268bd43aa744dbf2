//! A UDP listener. It answers from the address that was called, and learns of ICMP errors.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use bluelight_sip::{Flow, Transport};
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::Socket;

/// Room for a burst of a few thousand calls.
const BUFFER_BYTES: usize = 8 << 20;

pub(crate) struct Datagrams {
    socket: Socket,
    pub address: SocketAddr,
}

impl Datagrams {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = super::socket::socket(address, socket2::Type::DGRAM)?;
        // Only a privileged process may exceed net.core.rmem_max.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        socket.set_send_buffer_size(BUFFER_BYTES)?;
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket, address })
    }

    /// The length and the flow of the next datagram, if one waits.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<(usize, Flow)> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 64]);
        let flags = MsgFlags::MSG_DONTWAIT;
        let received =
            recvmsg::<SockaddrStorage>(self.socket.as_raw_fd(), &mut parts, Some(&mut control), flags)
                .ok()?;
        let peer = received.address.and_then(|from| match from.as_sockaddr_in() {
            Some(v4) => Some(SocketAddr::from(*v4)),
            None => from.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)),
        })?;
        let called = received.cmsgs().into_iter().flatten().find_map(|message| match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into()),
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
            _ => None,
        });
        let local = SocketAddr::new(called.unwrap_or(self.address.ip()), self.address.port());
        Some((received.bytes, Flow::new(Transport::Udp, local, peer)))
    }

    /// The start of the next datagram that an ICMP error has returned, if one waits.
    pub fn returned<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let (mut parts, mut control) = ([IoSliceMut::new(buffer)], [0; 256]);
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_ERRQUEUE;
        let received = recvmsg::<()>(self.socket.as_raw_fd(), &mut parts, Some(&mut control), flags).ok()?;
        // A smaller path MTU is no failure: the retransmission is fragmented to fit.
        let is_about_size = received.cmsgs().into_iter().flatten().any(|message| match message {
            ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
                error.ee_errno == Errno::EMSGSIZE as u32
            }
            _ => false,
        });
        let length = if is_about_size { 0 } else { received.bytes };
        buffer.get(..length)
    }

    /// Sends a datagram. A full buffer loses it, as the network may.
    pub fn send(&self, flow: &Flow, bytes: &[u8]) -> io::Result<()> {
        let in_family = |address: IpAddr| match address {
            IpAddr::V4(v4) if self.address.is_ipv6() => v4.to_ipv6_mapped().into(),
            other => other,
        };
        let peer = SockaddrStorage::from(SocketAddr::new(in_family(flow.peer.ip()), flow.peer.port()));
        let in_addr = |address: Ipv4Addr| libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) };
        let (v4, v6);
        let source = match in_family(flow.local.ip()) {
            IpAddr::V4(ip) => {
                v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: in_addr(ip), ipi_addr: in_addr(ip) };
                [ControlMessage::Ipv4PacketInfo(&v4)]
            }
            IpAddr::V6(ip) => {
                v6 =
                    libc::in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: libc::in6_addr { s6_addr: ip.octets() } };
                [ControlMessage::Ipv6PacketInfo(&v6)]
            }
        };
        let control = if self.address.ip().is_unspecified() { &source[..] } else { &[] };
        let (socket, parts) = (self.socket.as_raw_fd(), [IoSlice::new(bytes)]);
        let send = |control| sendmsg(socket, &parts, control, MsgFlags::MSG_DONTWAIT, Some(&peer));
        // An ICMP error about an earlier datagram fails the next call on the socket, whoever that is for. The last
        // try lets the kernel choose the source: a dialog taken over from another node names that node's address.
        match send(control).or_else(|_| send(control)).or_else(|_| send(&[])) {
            Ok(_) | Err(Errno::EAGAIN | Errno::ENOBUFS | Errno::ECONNREFUSED) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl AsFd for Datagrams {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
