//! The addresses of the lab's hosts, which are also those that generated traffic has by default.

use std::net::{Ipv4Addr, Ipv6Addr};

/// The addresses of one of the lab's hosts.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    /// The MAC address.
    pub mac: [u8; 6],
    /// The IPv4 address, in a /24.
    pub v4: Ipv4Addr,
    /// The IPv6 address, in a /64.
    pub v6: Ipv6Addr,
}

/// The callers' host.
pub const CALLER: Host = host(Ipv4Addr::new(192, 0, 2, 1), 0, 1);
/// The servers' host.
pub const SERVER: Host = host(Ipv4Addr::new(192, 0, 2, 2), 0, 2);
/// The appliance, on its management link.
pub const APPLIANCE: Host = host(Ipv4Addr::new(198, 51, 100, 1), 1, 1);
/// The centres' host.
pub const CENTRE: Host = host(Ipv4Addr::new(198, 51, 100, 2), 1, 2);

/// A MAC address that no host has. Frames to it cross the wire and reach a tap, and draw no answer.
pub const NOBODY: [u8; 6] = [2, 0, 0, 0, 0, 0xff];

/// The callers' host answers to every address of the benchmarking ranges (RFC 2544, RFC 5180), and the
/// servers have a route to them: a socket or a frame there may use any as its source.
pub const SUBSCRIBERS: [&str; 2] = ["198.18.0.0/15", "2001:2::/48"];

const fn host(v4: Ipv4Addr, link: u8, number: u8) -> Host {
    let v6 = Ipv6Addr::new(0x2001, 0xdb8, link as u16, 0, 0, 0, 0, number as u16);
    Host { mac: [2, 0, 0, 0, link, number], v4, v6 }
}
