//! The `AF_PACKET` socket (packet(7)) under every tap and sender.

#![allow(unsafe_code, reason = "no safe wrapper binds a packet socket")]

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, anyhow};
use libc::c_int;
use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with};

use super::socket_option::{self, check};

/// A packet socket for one interface of the calling thread's namespace.
#[derive(Debug)]
pub struct PacketSocket {
    fd: OwnedFd,
    index: c_int,
}

impl PacketSocket {
    /// Opens the socket. It neither sends nor receives until it is bound.
    pub fn open(interface: &str) -> anyhow::Result<Self> {
        let opened = socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None);
        let fd = opened.map_err(io::Error::from).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => anyhow!("raw frames on {interface} need root: use sudo"),
            _ => anyhow!(error).context("cannot open a packet socket"),
        })?;
        let index = netdevice::name_to_index(&fd, interface)
            .map_err(|_| anyhow!("there is no interface {interface:?}: `ip link` lists them"))?;
        Ok(Self { fd, index: index.cast_signed() })
    }

    /// Binds to every frame that arrives, whoever it is addressed to, and to none that leaves.
    pub fn bind_to_receive(&self) -> anyhow::Result<()> {
        let promiscuous = libc::packet_mreq {
            mr_ifindex: self.index,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;
        self.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        self.bind(libc::ETH_P_ALL as u16)
    }

    /// Binds to no protocol, so that the socket receives nothing.
    pub fn bind_to_send(&self) -> anyhow::Result<()> {
        self.bind(0)
    }

    fn bind(&self, protocol: u16) -> anyhow::Result<()> {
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
        let status = unsafe { libc::bind(self.fd.as_raw_fd(), (&raw const address).cast(), length) };
        check(status).context("cannot bind a packet socket")
    }

    /// Sets a socket option.
    pub fn set<T>(&self, level: c_int, name: c_int, value: &T) -> anyhow::Result<()> {
        socket_option::set(self, level, name, value)
            .with_context(|| format!("cannot set option {name} of a packet socket"))
    }

    /// The frames that the socket had no room for since the last call.
    pub fn take_drops(&self) -> anyhow::Result<u64> {
        let [_frames, drops] = socket_option::counters(self, libc::SOL_PACKET, libc::PACKET_STATISTICS)
            .context("cannot read a packet socket's counters")?;
        Ok(drops.into())
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
