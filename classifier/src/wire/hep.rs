//! HEP 3, in which servers and capture agents send copies of their messages to a collector such as Homer.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::{be16, protocol};
use crate::{Carrier, Origin};

pub(crate) const MAGIC: &[u8] = b"HEP3";
/// Of a record: the magic and a length. Of a chunk: a vendor, a type and a length. Both lengths count it.
pub(crate) const HEADER: usize = 6;

/// The types of the chunks of vendor zero.
mod chunk {
    pub const PROTOCOL: u16 = 2;
    pub const IPV4_SOURCE: u16 = 3;
    pub const IPV4_DESTINATION: u16 = 4;
    pub const IPV6_SOURCE: u16 = 5;
    pub const IPV6_DESTINATION: u16 = 6;
    pub const SOURCE_PORT: u16 = 7;
    pub const DESTINATION_PORT: u16 = 8;
    pub const SECONDS: u16 = 9;
    pub const MICROSECONDS: u16 = 10;
    pub const PAYLOAD_TYPE: u16 = 11;
    pub const PAYLOAD: u16 = 15;
    pub const COMPRESSED_PAYLOAD: u16 = 16;
}

/// The payload type of SIP. Others are logs and reports, which may quote it.
const SIP: u8 = 1;
/// What some senders give as the protocol of TLS.
const TLS: u8 = 22;

/// The copy of one SIP message.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Hep<'a> {
    /// Where and when the message went.
    pub origin: Origin,
    /// As much of the message as there is, or `None` if it is compressed.
    pub message: Option<&'a [u8]>,
}

impl<'a> Hep<'a> {
    /// The length of the record that `bytes` begin with, which may be more than they hold.
    pub(crate) fn length(bytes: &[u8]) -> Option<usize> {
        be16(bytes.strip_prefix(MAGIC)?, 0).map(usize::from).filter(|&length| length >= HEADER)
    }

    /// Reads a record, or as much of one as there is. `None` if it holds no SIP.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.get(HEADER..Self::length(bytes)?.min(bytes.len()))?;
        let mut ends = [SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)); 2];
        let (mut carrier, mut seconds, mut microseconds, mut message) = (Carrier::Udp, None, 0, None);
        while let [Some(vendor), Some(kind), Some(length)] = [0, 2, 4].map(|at| be16(rest, at))
            && let Some(value) = rest.get(HEADER..usize::from(length).min(rest.len()))
        {
            rest = &rest[HEADER + value.len()..];
            let word = value.as_array().copied().map(u32::from_be_bytes);
            let address = value.as_array::<4>().map(|v4| IpAddr::from(*v4));
            let address = address.or(value.as_array::<16>().map(|v6| IpAddr::from(*v6).to_canonical()));
            match (kind, value) {
                _ if vendor != 0 => {}
                (chunk::PROTOCOL, [protocol::TCP | TLS]) => carrier = Carrier::Tcp,
                (chunk::PROTOCOL, [protocol::SCTP]) => carrier = Carrier::Sctp,
                (chunk::IPV4_SOURCE | chunk::IPV6_SOURCE, _) => ends[0].set_ip(address?),
                (chunk::IPV4_DESTINATION | chunk::IPV6_DESTINATION, _) => ends[1].set_ip(address?),
                (chunk::SOURCE_PORT, _) => ends[0].set_port(be16(value, 0)?),
                (chunk::DESTINATION_PORT, _) => ends[1].set_port(be16(value, 0)?),
                (chunk::SECONDS, _) => seconds = word,
                (chunk::MICROSECONDS, _) => microseconds = word.unwrap_or(0),
                (chunk::PAYLOAD_TYPE, [other]) if *other > SIP => return None,
                (chunk::PAYLOAD, _) => message = Some(Some(value)),
                (chunk::COMPRESSED_PAYLOAD, _) => message = Some(None),
                _ => {}
            }
        }
        let time = seconds
            .map(|whole| Duration::from_secs(whole.into()) + Duration::from_micros(microseconds.into()));
        let [source, destination] = ends;
        Some(Self { origin: Origin { source, destination, carrier, time }, message: message? })
    }
}
