//! What Wireshark's "Export PDUs to File" writes, as after decrypting TLS or IPsec: tags, then the PDU.

use std::net::{Ipv6Addr, SocketAddr};

use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{Carrier, Origin};

use crate::Contents;
use crate::input::ByteOrder;

/// A type, and the length of the value.
const TAG_HEADER: usize = 4;

mod tag {
    pub const END: u64 = 0;
    pub const DISSECTOR: u64 = 12;
    pub const IPV4_SOURCE: u64 = 20;
    pub const IPV4_DESTINATION: u64 = 21;
    pub const IPV6_SOURCE: u64 = 22;
    pub const IPV6_DESTINATION: u64 = 23;
    pub const PORT_TYPE: u64 = 24;
    pub const SOURCE_PORT: u64 = 25;
    pub const DESTINATION_PORT: u64 = 26;
}

const SCTP_PORTS: u64 = 1;
const TCP_PORTS: u64 = 2;

/// A PDU that is no frame is given as a message, whatever dissector it names: SIP is known by its first line.
pub(crate) fn contents(frame: &[u8]) -> Option<Contents> {
    let nowhere = SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0));
    let mut origin = Origin { source: nowhere, destination: nowhere, carrier: Carrier::Udp, time: None };
    let (mut link, mut at) = (None, 0);
    loop {
        let (kind, length) = (ByteOrder::Big.read::<2>(frame, at)?, ByteOrder::Big.read::<2>(frame, at + 2)?);
        let value = frame.get(at + TAG_HEADER..)?.get(..length as usize)?;
        at += TAG_HEADER + value.len();
        let number = ByteOrder::Big.read::<4>(value, 0);
        match kind {
            tag::END => break,
            tag::DISSECTOR => link = link_of(value),
            tag::IPV4_SOURCE => origin.source.set_ip((*value.first_chunk::<4>()?).into()),
            tag::IPV4_DESTINATION => origin.destination.set_ip((*value.first_chunk::<4>()?).into()),
            tag::IPV6_SOURCE => origin.source.set_ip((*value.first_chunk::<16>()?).into()),
            tag::IPV6_DESTINATION => origin.destination.set_ip((*value.first_chunk::<16>()?).into()),
            tag::SOURCE_PORT => origin.source.set_port(number? as u16),
            tag::DESTINATION_PORT => origin.destination.set_port(number? as u16),
            tag::PORT_TYPE if number == Some(SCTP_PORTS) => origin.carrier = Carrier::Sctp,
            tag::PORT_TYPE if number == Some(TCP_PORTS) => origin.carrier = Carrier::Tcp,
            _ => {}
        }
    }
    Some(Contents { link, origin: link.is_none().then_some(origin), bytes: at..frame.len() })
}

/// The name is padded with zeros.
fn link_of(dissector: &[u8]) -> Option<LinkType> {
    match dissector.split(|&byte| byte == 0).next()? {
        b"ip" | b"ipv6" | b"raw_ip" => Some(LinkType::RawIp),
        b"eth" | b"eth_withoutfcs" | b"eth_withfcs" | b"eth_maybefcs" => Some(LinkType::Ethernet),
        _ => None,
    }
}
