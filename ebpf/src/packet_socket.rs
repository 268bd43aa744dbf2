//! An `AF_PACKET` socket (packet(7)). It needs no program on the port, and changes none of its settings.

#![allow(unsafe_code, reason = "no safe wrapper binds a packet socket")]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libc::c_int;
use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with};

use crate::socket_option::{self, check};

/// A packet socket for one interface of the calling thread's namespace.
#[derive(Debug)]
pub struct PacketSocket {
    fd: OwnedFd,
    index: c_int,
}

impl PacketSocket {
    /// Opens the socket. It neither sends nor receives until it is bound.
    pub fn open(interface: &str) -> io::Result<Self> {
        let fd = socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        Ok(Self { index: netdevice::name_to_index(&fd, interface)?.cast_signed(), fd })
    }

    /// Binds to every frame, whoever it is addressed to. The port is promiscuous until the socket closes.
    pub fn bind_to_receive(&self) -> io::Result<()> {
        let promiscuous = libc::packet_mreq {
            mr_ifindex: self.index,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;
        self.bind(libc::ETH_P_ALL as u16)
    }

    /// Binds to no protocol, so that the socket receives nothing.
    pub fn bind_to_send(&self) -> io::Result<()> {
        self.bind(0)
    }

    fn bind(&self, protocol: u16) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: protocol.to_be(),
            sll_ifindex: self.index,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and the length describe `address`, which outlives the call.
        check(unsafe { libc::bind(self.fd.as_raw_fd(), (&raw const address).cast(), length) })
    }

    /// Sets a socket option.
    pub fn set<T>(&self, level: c_int, name: c_int, value: &T) -> io::Result<()> {
        socket_option::set(self, level, name, value)
    }

    /// The frames that the socket had no room for since the last call.
    pub fn take_drops(&self) -> io::Result<u64> {
        let [_frames, drops] = socket_option::counters(self, libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
        Ok(drops.into())
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
