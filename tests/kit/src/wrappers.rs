//! What captures have around SIP besides UDP and TCP. Like `wire`, this shares no code with the product.

use std::net::{IpAddr, SocketAddr};

use crate::wire::Ip;

/// A HEP 3 record of a SIP message that went over `protocol` at 1,600,000,000.25 s.
pub fn hep(source: SocketAddr, destination: SocketAddr, protocol: u8, message: impl AsRef<[u8]>) -> Vec<u8> {
    let chunk = |vendor: u16, kind: u16, value: &[u8]| {
        [[vendor, kind, 6 + value.len() as u16].map(u16::to_be_bytes).as_flattened(), value].concat()
    };
    let address = |kind: u16, address: IpAddr| match address {
        IpAddr::V4(v4) => chunk(0, kind, &v4.octets()),
        IpAddr::V6(v6) => chunk(0, kind + 2, &v6.octets()),
    };
    let chunks = [
        chunk(0, 1, &[if source.is_ipv4() { 2 } else { 10 }]),
        chunk(0, 2, &[protocol]),
        address(3, source.ip()),
        address(4, destination.ip()),
        chunk(0, 7, &source.port().to_be_bytes()),
        chunk(0, 8, &destination.port().to_be_bytes()),
        chunk(0, 9, &1_600_000_000_u32.to_be_bytes()),
        chunk(0, 10, &250_000_u32.to_be_bytes()),
        chunk(0, 11, &[1]),
        chunk(0, 15, message.as_ref()),
        chunk(2, 15, b"a vendor's own"),
    ]
    .concat();
    [&b"HEP3"[..], &(6 + chunks.len() as u16).to_be_bytes(), &chunks].concat()
}

/// An Ethernet frame in TZSP, after padding and a tag.
pub fn tzsp(frame: &[u8]) -> Vec<u8> {
    [&[1, 0, 0, 1, 0, 41, 2, 1, 1, 1][..], frame].concat()
}

/// A WebSocket frame. Its `first` byte has the flags and the opcode, such as 0x81 for a whole text.
pub fn websocket(first: u8, mask: Option<[u8; 4]>, payload: impl AsRef<[u8]>) -> Vec<u8> {
    let (payload, masked) = (payload.as_ref(), mask.map_or(0, |_| 0x80));
    let mut frame = match payload.len() {
        short @ ..126 => vec![first, masked | short as u8],
        long @ ..0x1_0000 => [&[first, masked | 126][..], &(long as u16).to_be_bytes()].concat(),
        longer => [&[first, masked | 127][..], &(longer as u64).to_be_bytes()].concat(),
    };
    frame.extend(mask.iter().flatten());
    frame.extend(payload.iter().enumerate().map(|(at, byte)| byte ^ mask.map_or(0, |mask| mask[at % 4])));
    frame
}

/// The request and the response that open a WebSocket for SIP.
pub fn websocket_handshake() -> [String; 2] {
    ["GET /ws HTTP/1.1\r\nHost: example.net", "HTTP/1.1 101 Switching Protocols"].map(|start| {
        format!("{start}\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Protocol: sip\r\n\r\n")
    })
}

/// An SCTP packet of these chunks. Its checksum is left to the network card.
pub fn sctp(source: SocketAddr, destination: SocketAddr, chunks: &[Vec<u8>]) -> Ip {
    let header = [source.port(), destination.port(), 7, source.port(), 0, 0].map(u16::to_be_bytes);
    let payload = [header.as_flattened(), &chunks.concat()].concat();
    Ip { source: source.ip(), destination: destination.ip(), traffic_class: 0, protocol: 132, payload }
}

/// An SCTP chunk, with its padding.
pub fn sctp_chunk(kind: u8, flags: u8, value: &[u8]) -> Vec<u8> {
    let mut chunk = [&[kind, flags][..], &(4 + value.len() as u16).to_be_bytes(), value].concat();
    chunk.resize(chunk.len().next_multiple_of(4), 0);
    chunk
}

/// The chunks of one user message, `size` bytes in each, with TSNs from `tsn` on. `interleaved` makes I-DATA.
pub fn sctp_data(tsn: u32, message: impl AsRef<[u8]>, size: usize, interleaved: bool) -> Vec<Vec<u8>> {
    let last = (message.as_ref().len() - 1) / size;
    let chunk = |(index, piece): (usize, &[u8])| {
        let (flags, index) = (u8::from(index == 0) << 1 | u8::from(index == last), index as u32);
        // Other messages' chunks may come between those of I-DATA.
        let (kind, words) = match interleaved {
            true => (64, vec![tsn.wrapping_add(2 * index), 0, tsn, index]),
            false => (0, vec![tsn.wrapping_add(index), 0, 0]),
        };
        let header: Vec<u8> = words.into_iter().flat_map(u32::to_be_bytes).collect();
        sctp_chunk(kind, flags, &[&header[..], piece].concat())
    };
    message.as_ref().chunks(size).enumerate().map(chunk).collect()
}
