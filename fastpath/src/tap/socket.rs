//! The tap's packet socket, which only receives.

use std::io;
use std::time::Duration;

use bluelight_ebpf::PacketSocket;
use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP, BPF_JSET};
use libc::{BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, sock_filter};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::{set_socket_recv_buffer_size, set_socket_recv_buffer_size_force};
use rustix::net::{RecvFlags, recv};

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

pub(super) struct Listener(PacketSocket);

impl Listener {
    /// Gets every frame of the port, whoever it is addressed to.
    pub fn open(port: &str) -> io::Result<Self> {
        let socket = PacketSocket::open(port)?;
        set_socket_recv_buffer_size_force(&socket, RECEIVE_BUFFER)
            .or_else(|_| set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER))?;
        let filter =
            libc::sock_fprog { len: ALL_BUT_RTP.len() as u16, filter: ALL_BUT_RTP.as_ptr().cast_mut() };
        socket.set(libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &filter)?;
        socket.bind_to_receive()?;
        Ok(Self(socket))
    }

    /// The length of the next frame, if one has come. A port that is down has none, and may come up again.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<usize> {
        recv(&self.0, buffer, RecvFlags::DONTWAIT).ok().map(|(length, _)| length)
    }

    pub fn wait(&self, time: Duration) {
        let _ = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Timespec::try_from(time).ok().as_ref());
    }

    /// The frames that found no room since the last call.
    pub fn take_drops(&self) -> u64 {
        self.0.take_drops().unwrap_or(0)
    }
}
