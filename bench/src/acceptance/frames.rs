//! The frames of the acceptance test.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use bluelight_classifier::wire::{Datagram, Dscp};

use crate::lab::{NOBODY, SERVER};

const SOURCE: [u8; 6] = [2, 0, 0, 0, 0, 0xfe];
const SIP: u16 = 5060;
const MEDIA: u16 = 40_000;
const MTU: usize = 1500;
/// Ethernet pads a frame to this length.
const SHORTEST: usize = 60;

/// What comes between the MAC addresses and IP.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Link {
    Untagged,
    Vlan,
    QinQ,
    Pppoe,
    Mpls,
}

impl Link {
    const ALL: [Self; 5] = [Self::Untagged, Self::Vlan, Self::QinQ, Self::Pppoe, Self::Mpls];

    fn header(self, address: IpAddr) -> Vec<u8> {
        let (ip, ppp) = if address.is_ipv4() { (0x0800, 0x21) } else { (0x86dd, 0x57) };
        let words: &[u16] = match self {
            Self::Untagged => &[ip],
            Self::Vlan => &[0x8100, 7, ip],
            Self::QinQ => &[0x88a8, 9, 0x8100, 7, ip],
            Self::Pppoe => &[0x8864, 0x1100, 1, 0, ppp],
            Self::Mpls => &[0x8847, 0x0001, 0x0140],
        };
        NOBODY.into_iter().chain(SOURCE).chain(words.iter().flat_map(|word| word.to_be_bytes())).collect()
    }

    /// The part of the MTU that the header takes. Tags take none.
    fn overhead(self) -> usize {
        match self {
            Self::Pppoe => 8,
            Self::Mpls => 4,
            _ => 0,
        }
    }
}

/// A UDP datagram.
#[derive(Clone)]
pub(super) struct Packet {
    link: Link,
    source: SocketAddr,
    destination: SocketAddr,
    id: u32,
    payload: Vec<u8>,
    /// The code point that it should arrive with.
    pub mark: Option<Dscp>,
}

/// A kind of packet: its name, and how to make one.
pub(super) type Kind = (&'static str, fn() -> Packet);

/// Makes every packet differ from every other, so that none can stand in for one that was lost.
fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// Callers are neighbours in the benchmarking range (RFC 2544).
fn caller(id: u32) -> IpAddr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + id % 65_521).into()
}

fn message(start_line: &str, to: &str, call: u32, body: &str) -> Vec<u8> {
    let content = if body.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
    format!(
        "{start_line}\r\nVia: SIP/2.0/UDP caller.invalid;branch=z9hG4bK{call}\r\nMax-Forwards: 70\r\n\
         From: <sip:{call}@caller.invalid>;tag=1\r\nTo: {to}\r\nCall-ID: acceptance-{call}\r\nCSeq: 1 INVITE\r\n\
         {content}Content-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .into_bytes()
}

impl Packet {
    fn new(port: u16, mark: Option<Dscp>, payload: impl FnOnce(u32) -> Vec<u8>) -> Self {
        let id = serial();
        let (source, destination) = ((caller(id), port).into(), (SERVER.v4, port).into());
        Self { link: Link::Untagged, source, destination, id, payload: payload(id), mark }
    }

    /// Not SIP.
    pub fn bulk() -> Self {
        Self::new(9, None, |id| format!("{id:18}").into_bytes())
    }

    pub fn ordinary() -> Self {
        Self::invite("sip:callee@server.invalid", None)
    }

    pub fn emergency() -> Self {
        Self::invite("urn:service:sos", Some(Dscp::CS5))
    }

    fn invite(uri: &str, mark: Option<Dscp>) -> Self {
        Self::new(SIP, mark, |id| message(&format!("INVITE {uri} SIP/2.0"), &format!("<{uri}>"), id, ""))
    }

    /// An emergency INVITE that offers audio, and its answer.
    pub fn emergency_call() -> [Self; 2] {
        let invite = Self::new(SIP, Some(Dscp::CS5), |id| {
            let address = caller(id);
            let offer = format!(
                "v=0\r\no=- 1 1 IN IP4 {address}\r\ns=-\r\nc=IN IP4 {address}\r\nt=0 0\r\nm=audio {MEDIA} RTP/AVP 0\r\n"
            );
            message("INVITE urn:service:sos SIP/2.0", "<urn:service:sos>", id, &offer)
        });
        let payload = message("SIP/2.0 200 OK", "<urn:service:sos>;tag=2", invite.id, "");
        let answer = Self { payload, ..invite.clone() }.reversed();
        [invite, answer]
    }

    /// Audio of the call that this INVITE opened.
    pub fn media(&self) -> Self {
        let (source, destination) = ((self.source.ip(), MEDIA).into(), (SERVER.v4, MEDIA).into());
        Self { source, destination, mark: Some(Dscp::EF), ..Self::bulk() }
    }

    pub fn reversed(self) -> Self {
        Self { source: self.destination, destination: self.source, ..self }
    }

    fn over_ipv6(self) -> Self {
        let source = Ipv6Addr::new(0x2001, 2, 0, self.id as u16, 0, 0, 0, 1);
        let port = self.source.port();
        Self { source: (source, port).into(), destination: (SERVER.v6, port).into(), ..self }
    }

    /// Lengthened until its IP packet has `length` bytes, less the link's overhead. SIP gets a long header.
    pub fn of_length(mut self, length: usize) -> Self {
        let headers = self.link.overhead() + 8 + if self.source.is_ipv4() { 20 } else { 40 };
        let filling = "x".repeat(length.saturating_sub(headers + self.payload.len() + "Subject: \r\n".len()));
        let at = self.payload.len() - 2;
        self.payload.splice(at..at, format!("Subject: {filling}\r\n").into_bytes());
        self
    }

    fn build(&self, dscp: Option<Dscp>) -> Vec<Vec<u8>> {
        let Self { link, source, destination, id, ref payload, .. } = *self;
        // The builder allows for PPPoE by itself.
        let (link_header, mtu) =
            (&link.header(source.ip()), MTU - usize::from(link == Link::Mpls) * link.overhead());
        let mut frames = Vec::new();
        Datagram { link_header, source, destination, dscp, id, mtu, payload }
            .frames(&mut Vec::new(), |frame| frames.push(frame.to_vec()));
        frames
    }

    pub fn sent(&self) -> Vec<Vec<u8>> {
        self.build(None)
    }

    pub fn expected(&self) -> Vec<Vec<u8>> {
        self.build(self.mark)
    }
}

/// One form of traffic: its frames as they are sent, and as they should arrive.
pub(super) struct Form {
    pub name: String,
    pub sent: Vec<Vec<u8>>,
    pub expected: Vec<Vec<u8>>,
}

/// Every link header with both IP versions, three sizes and three kinds of payload; and frames that aren't IP.
pub(super) fn forms(is_reversed: bool) -> Vec<Form> {
    let kinds: [Kind; 3] =
        [("UDP", Packet::bulk), ("SIP", Packet::ordinary), ("emergency", Packet::emergency)];
    let mut forms = Vec::new();
    for (link, version) in Link::ALL.into_iter().flat_map(|link| [(link, 4), (link, 6)]) {
        for (size, length) in [("small", 0), ("full-size", MTU), ("fragmented", 2 * MTU + 500)] {
            for (kind, make) in kinds {
                let packet = Packet { link, ..if version == 4 { make() } else { make().over_ipv6() } };
                let packet = if is_reversed { packet.reversed() } else { packet }.of_length(length);
                let name = format!("{size} {kind} over IPv{version}, {link:?}");
                forms.push(Form { name, sent: packet.sent(), expected: packet.expected() });
            }
        }
    }
    // Some cards' firmware keeps link-local protocols for itself.
    let link_local = |last| [0x01, 0x80, 0xc2, 0, 0, last];
    let others: [(&str, [u8; 6], &[u8]); 6] = [
        ("ARP", [0xff; 6], &[0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, 1]),
        ("multicast", [0x33, 0x33, 0, 0, 0x12, 0x34], &[0x88, 0xb5]),
        ("spanning tree", link_local(0), &[0, 46, 0x42, 0x42, 3]),
        ("LACP", link_local(2), &[0x88, 0x09, 1, 1]),
        ("802.1X", link_local(3), &[0x88, 0x8e, 2, 1]),
        ("LLDP", link_local(0xe), &[0x88, 0xcc]),
    ];
    forms.extend(others.map(|(name, destination, start)| {
        let frame = raw(destination, start);
        Form { name: name.to_owned(), sent: vec![frame.clone()], expected: vec![frame] }
    }));
    forms
}

fn raw(destination: [u8; 6], start: &[u8]) -> Vec<u8> {
    let mut frame = [&destination[..], &SOURCE, start].concat();
    frame.resize(SHORTEST - 4, 0);
    frame.extend(serial().to_be_bytes());
    frame
}

/// A frame of the EtherType for local experiments, which nothing routes or answers.
pub(super) fn probe() -> Vec<u8> {
    raw(NOBODY, &[0x88, 0xb5])
}

pub(super) fn is_ours(frame: &[u8]) -> bool {
    frame.get(6..12) == Some(&SOURCE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_size_frames_are_as_long_as_ethernet_allows_and_none_is_padded() {
        for form in forms(false) {
            let tags =
                ["Vlan", "QinQ"].iter().position(|link| form.name.ends_with(link)).map_or(0, |at| at + 1);
            let lengths: Vec<usize> = form.sent.iter().map(Vec::len).collect();
            assert!(!form.name.starts_with("full-size") || lengths == [1514 + 4 * tags], "{}", form.name);
            assert_eq!(form.name.starts_with("fragmented"), lengths.len() == 3, "{}", form.name);
            assert!(lengths.iter().all(|&length| length >= SHORTEST), "{}", form.name);
            assert_eq!(form.name.contains("emergency"), form.sent != form.expected, "{}", form.name);
        }
    }
}
