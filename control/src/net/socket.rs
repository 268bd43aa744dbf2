//! Sockets for SIP.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// CS5, the code point for signalling (RFC 4594 section 4.2), above the two ECN bits.
const TRAFFIC_CLASS: u32 = 40 << 2;

/// A non-blocking socket for `address`'s family, marked as signalling.
pub(super) fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    socket.set_tos_v4(TRAFFIC_CLASS)?;
    if address.is_ipv6() {
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    Ok(socket)
}
