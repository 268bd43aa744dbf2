//! A packet socket (packet(7)) that only receives. It needs no program on the port, and changes none of its settings.

#![allow(unsafe_code, reason = "no safe wrapper covers the options of packet sockets")]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_JSET};
use libc::{BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, c_int, sock_filter};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_recv_buffer_size_force};
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, recv, socket_with};

const RECEIVE_BUFFER: usize = 64 << 20;

const fn step(code: u32, k: u32, if_true: u8, if_false: u8) -> sock_filter {
    sock_filter { code: code as u16, jt: if_true, jf: if_false, k }
}

/// Most of a mirror port's frames are RTP, and this keeps them in the kernel: whole UDP datagrams that begin with
/// its version. ESP on port 4500 and VXLAN with a group policy may begin so too. A jump counts the steps it skips.
const ALL_BUT_RTP: [sock_filter; 23] = [
    step(BPF_LD | BPF_H | BPF_ABS, 12, 0, 0),
    step(BPF_JMP | BPF_JEQ, 0x86dd, 7, 0),
    step(BPF_JMP | BPF_JEQ, 0x0800, 0, 19),
    // IPv4: UDP, and no fragment.
    step(BPF_LD | BPF_B | BPF_ABS, 23, 0, 0),
    step(BPF_JMP | BPF_JEQ, 17, 0, 17),
    step(BPF_LD | BPF_H | BPF_ABS, 20, 0, 0),
    step(BPF_JMP | BPF_JSET, 0x3fff, 15, 0),
    step(BPF_LDX | BPF_B | BPF_MSH, 14, 0, 0),
    step(BPF_JMP | BPF_JA, 3, 0, 0),
    // IPv6: UDP at once.
    step(BPF_LD | BPF_B | BPF_ABS, 20, 0, 0),
    step(BPF_JMP | BPF_JEQ, 17, 0, 11),
    step(BPF_LDX | BPF_IMM, 40, 0, 0),
    // Both ports, then the first byte of the payload.
    step(BPF_LD | BPF_H | BPF_IND, 14, 0, 0),
    step(BPF_JMP | BPF_JEQ, 4500, 8, 0),
    step(BPF_LD | BPF_H | BPF_IND, 16, 0, 0),
    step(BPF_JMP | BPF_JEQ, 4500, 6, 0),
    step(BPF_LD | BPF_B | BPF_IND, 22, 0, 0),
    step(BPF_JMP | BPF_JEQ, 0x88, 4, 0),
    step(BPF_ALU | BPF_AND, 0xc0, 0, 0),
    step(BPF_JMP | BPF_JEQ, 0x80, 1, 0),
    step(BPF_JMP | BPF_JA, 1, 0, 0),
    step(BPF_RET, 0, 0, 0),
    step(BPF_RET, u32::MAX, 0, 0),
];

pub(super) struct Listener(OwnedFd);

impl Listener {
    /// Gets every frame of the port with this index, whoever it is addressed to.
    pub fn open(index: u32) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let listener = Self(socket_with(AddressFamily::PACKET, SocketType::RAW, flags, None)?);
        set_socket_recv_buffer_size_force(&listener.0, RECEIVE_BUFFER)
            .or_else(|_| set_socket_recv_buffer_size(&listener.0, RECEIVE_BUFFER))?;
        let filter =
            libc::sock_fprog { len: ALL_BUT_RTP.len() as u16, filter: ALL_BUT_RTP.as_ptr().cast_mut() };
        listener.set(libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &filter)?;
        // The kernel undoes this when the socket closes.
        let (mr_ifindex, mr_type) = (index.cast_signed(), libc::PACKET_MR_PROMISC as u16);
        let promiscuous = libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
        listener.set(libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &promiscuous)?;

        // SAFETY: an address of all zeros is a valid one.
        let mut port: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        (port.sll_family, port.sll_ifindex) = (libc::AF_PACKET as u16, mr_ifindex);
        port.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        // SAFETY: the pointer and the length are those of `port`, which the kernel only reads.
        checked(unsafe {
            libc::bind(listener.0.as_raw_fd(), (&raw const port).cast(), size_of_val(&port) as _)
        })?;
        Ok(listener)
    }

    fn set<T>(&self, level: c_int, name: c_int, value: &T) -> io::Result<()> {
        let pointer = std::ptr::from_ref(value).cast();
        // SAFETY: the pointer and the length are those of `value`, which the kernel only reads.
        checked(unsafe { libc::setsockopt(self.0.as_raw_fd(), level, name, pointer, size_of::<T>() as _) })
    }

    /// The length of the next frame, if one has come. A port that is down has none, and may come up again.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<usize> {
        recv(&self.0, buffer, RecvFlags::empty()).ok().map(|(length, _)| length)
    }

    pub fn wait(&self, time: Duration) {
        let _ = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Timespec::try_from(time).ok().as_ref());
    }

    /// The frames that found no room since the last call.
    pub fn take_drops(&self) -> u64 {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let (mut length, pointer) = (size_of_val(&counts) as libc::socklen_t, (&raw mut counts).cast());
        // SAFETY: the kernel writes at most `length` bytes, and any bytes are valid counts.
        unsafe {
            libc::getsockopt(
                self.0.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                pointer,
                &mut length,
            )
        };
        counts.tp_drops.into()
    }
}

fn checked(status: c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
