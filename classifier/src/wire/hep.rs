//! HEP 3, in which servers and capture agents send copies of their messages to a collector such as Homer.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::{be16, protocol};
use crate::network::address_bits;
use crate::{Carrier, Origin};

pub(crate) const MAGIC: &[u8] = b"HEP3";
/// Of a record: the magic and a length. Of a chunk: a vendor, a type and a length. Both lengths count it.
pub(crate) const HEADER: usize = 6;

/// The types of the chunks of vendor zero.
mod chunk {
    pub const FAMILY: u16 = 1;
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
    pub const AGENT: u16 = 12;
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
    /// The longest record that is written, which one datagram holds.
    pub const LONGEST: usize = 65_000;

    /// Replaces the contents of `record` with the copy of a message, or of as much of it as fits.
    pub fn write(origin: &Origin, message: &[u8], record: &mut Vec<u8>) {
        record.clear();
        record.extend(MAGIC.iter().chain(&[0; 2]));
        let mut put = |kind: u16, value: &[u8]| {
            let value = &value[..value.len().min(Self::LONGEST - HEADER - record.len())];
            record.extend([0, kind, (HEADER + value.len()) as u16].map(u16::to_be_bytes).as_flattened());
            record.extend(value);
        };
        let Origin { source, destination, carrier, time } = *origin;
        let [from, to] = [source, destination].map(|end| address_bits(end.ip()).to_be_bytes());
        let (family, kinds, skipped) = match (source, destination) {
            (SocketAddr::V4(_), SocketAddr::V4(_)) => (2, [chunk::IPV4_SOURCE, chunk::IPV4_DESTINATION], 12),
            _ => (10, [chunk::IPV6_SOURCE, chunk::IPV6_DESTINATION], 0),
        };
        let protocol = match carrier {
            Carrier::Udp => protocol::UDP,
            Carrier::Tcp | Carrier::WebSocket => protocol::TCP,
            Carrier::Sctp => protocol::SCTP,
        };
        let time = time.unwrap_or_default();
        put(chunk::FAMILY, &[family]);
        put(chunk::PROTOCOL, &[protocol]);
        put(chunk::SOURCE_PORT, &source.port().to_be_bytes());
        put(chunk::DESTINATION_PORT, &destination.port().to_be_bytes());
        put(chunk::SECONDS, &(time.as_secs() as u32).to_be_bytes());
        put(chunk::MICROSECONDS, &time.subsec_micros().to_be_bytes());
        put(chunk::PAYLOAD_TYPE, &[SIP]);
        put(chunk::AGENT, &[0; 4]);
        put(kinds[0], &from[skipped..]);
        put(kinds[1], &to[skipped..]);
        put(chunk::PAYLOAD, message);
        let length = (record.len() as u16).to_be_bytes();
        record[MAGIC.len()..HEADER].copy_from_slice(&length);
    }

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
