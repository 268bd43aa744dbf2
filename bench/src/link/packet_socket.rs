//! Opens the packet socket under every tap and sender, and says in a user's words why it can't.

use anyhow::{Context, anyhow};
use bluelight_ebpf::PacketSocket;

pub fn open(interface: &str) -> anyhow::Result<PacketSocket> {
    PacketSocket::open(interface).map_err(|error| match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => anyhow!("raw frames on {interface} need root: use sudo"),
        Some(libc::ENODEV | libc::EINVAL) => {
            anyhow!("there is no interface {interface:?}: `ip link` lists them")
        }
        _ => anyhow!(error).context("cannot open a packet socket"),
    })
}

/// Binds to every frame that arrives, and to none that leaves.
pub fn bind_to_arrivals(socket: &PacketSocket) -> anyhow::Result<()> {
    let arrivals_only = socket.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
    arrivals_only.and_then(|()| socket.bind_to_receive()).context("cannot bind a packet socket")
}
