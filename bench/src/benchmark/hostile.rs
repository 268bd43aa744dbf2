//! Frames of about 1,500 bytes, each made to cost the engine as much as it can in one way.

use bluelight_classifier::wire::protocol;

use super::workload::datagram;
use crate::traffic::{Frame, Recording, Variation};

const ROOM: usize = 1472;
/// Of each kind, so that the tables that a frame touches aren't all in the cache.
const COPIES: u16 = 256;
const IP: usize = 14;
const UDP: usize = IP + 20;
/// Places in a frame that [`as_tcp`] has changed.
pub const SEQUENCE: usize = UDP + 4;
pub const TCP_PAYLOAD: usize = UDP + 20;
const INVITE: &str = "INVITE sip:+12025550100@example.net SIP/2.0\r\n";
const END: &str = "\r\n\r\n";

/// Each kind's name and frames.
pub fn all() -> Vec<(&'static str, Recording)> {
    // A name; what begins the message, fills it up and ends it. `#` stands for the headers of a call.
    let texts = [
        ("short lines", [INVITE, "#", "a:\n", END]),
        ("near misses of header names", [INVITE, "#", "Call-IE:\n", END]),
        ("compact headers", [INVITE, "#", "t:\ni:\nf:\n", END]),
        ("a claim, then near misses", [INVITE, "#Priority: a\n", "prio\n", END]),
        ("a registration of short lines", ["REGISTER sip:x SIP/2.0\r\n", "#", "a:\n", END]),
        ("identities", [INVITE, "#", "P-Asserted-Identity:\n", END]),
        (
            "an emergency of short lines",
            ["INVITE tel:112 SIP/2.0\r\n", "#P-Asserted-Identity: a\n", "a:\n", END],
        ),
        ("folded lines", [INVITE, "#To: x", "\n ", END]),
        ("blank lines first", ["", "", "\r\n", "INVITE sip:1@x SIP/2.0\r\n#\r\n"]),
        ("separators in the number", ["INVITE sip:1", "", "-", "12@x SIP/2.0\r\n#\r\n"]),
        ("escapes in the number", ["INVITE sip:1", "", "%2D", "12@x SIP/2.0\r\n#\r\n"]),
        ("parameters of the number", ["INVITE sip:119", "", ";a", "@x SIP/2.0\r\n#\r\n"]),
        ("labels of a URN", ["INVITE urn:service:sos", "", ".a", " SIP/2.0\r\n#\r\n"]),
        ("escapes in a display name", [INVITE, "#To: \"", "\\\"", "\" <sip:112@x>\r\n\r\n"]),
        ("parameters of To", [INVITE, "#To: <sip:1@x>", ";t", END]),
        ("parameters of an identity", [INVITE, "#P-Asserted-Identity: <sip:1", ";cpc", "@x>\r\n\r\n"]),
        ("Resource-Priority values", [INVITE, "#Resource-Priority: ", "e.1,", END]),
        ("Call-Info values", [INVITE, "#Call-Info: ", "<a>;purpose=e,", END]),
        ("contacts", ["REGISTER sip:x SIP/2.0\r\n", "#Contact: ", "<a;s>,", END]),
        (
            "a long Call-ID of an emergency",
            ["INVITE urn:service:sos SIP/2.0\r\n", "Call-ID: ", "abcdefgh", END],
        ),
        (
            "a long tag of an emergency",
            ["INVITE urn:service:sos SIP/2.0\r\n", "#From: <a>;tag=", "abcd", END],
        ),
    ];
    let mut kinds: Vec<_> =
        texts.into_iter().map(|(name, parts)| (name, copies(|n| udp(n, &fill(parts, n, ROOM))))).collect();

    let in_tcp = |parts| copies(move |n| tcp(n, &fill(parts, n, ROOM - 12)));
    kinds.push(("many messages in a TCP segment", in_tcp(["", "", "ACK a SIP/2.0\n\n", ""])));
    kinds
        .push(("many emergencies in a TCP segment", in_tcp(["", "", "INVITE tel:112 SIP/2.0\ni:$\n\n", ""])));
    kinds.push(("a TCP segment that starts no message", in_tcp(["", "", "A a S\n", ""])));
    kinds.push(("a TCP message that never ends", in_tcp([INVITE, "#", "a:\n", ""])));
    let long = |n| datagram(32_768 + n, 5060, fill([INVITE, "#", "a:\n", END], n, 2 * ROOM).as_bytes());
    kinds.push(("first fragments alone", copies(|n| long(n).into_iter().take(1).collect())));
    kinds.push(("fragments in reverse", copies(|n| long(n).into_iter().rev().collect())));
    kinds.push((
        "nested tunnels",
        copies(|n| tunnelled(udp(n, &fill([INVITE, "#", "a:\n", END], n, ROOM - 150)))),
    ));
    kinds
}

fn copies(make: impl Fn(u16) -> Vec<Frame>) -> Recording {
    Recording::new((0..COPIES).flat_map(make).collect(), Variation::NewCalls)
}

/// `$` in the filling stands for a number of its own.
fn fill([first, second, filling, end]: [&str; 4], copy: u16, room: usize) -> String {
    let call = format!("Call-ID: {copy:012}\r\nCSeq: 1 INVITE\r\n");
    let (mut text, end) = (format!("{first}{second}").replace('#', &call), end.replace('#', &call));
    loop {
        let more = filling.replace('$', &format!("{copy:x}{:x}", text.len()));
        if text.len() + more.len() + end.len() > room {
            return text + &end;
        }
        text += &more;
    }
}

fn udp(copy: u16, message: &str) -> Vec<Frame> {
    datagram(32_768 + copy, 5060, message.as_bytes())
}

fn tcp(copy: u16, stream: &str) -> Vec<Frame> {
    let mut frames = udp(copy, &format!("{:12}{stream}", ""));
    frames.iter_mut().for_each(|frame| as_tcp(&mut frame.bytes));
    frames
}

/// TCP's header begins with the same ports as UDP's, and takes twelve bytes of its payload. No checksum is read.
pub fn as_tcp(udp: &mut [u8]) {
    udp[IP + 9] = protocol::TCP;
    udp[SEQUENCE..TCP_PAYLOAD].copy_from_slice(&[0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x18, 0xff, 0xff, 0, 0, 0, 0]);
}

/// In VXLAN, three times over.
fn tunnelled(frames: Vec<Frame>) -> Vec<Frame> {
    let wrap = |frame: &Frame| datagram(4789, 4789, &[&[8, 0, 0, 0, 0, 0, 1, 0], &frame.bytes[..]].concat());
    (0..3).fold(frames, |frames, _| frames.iter().flat_map(wrap).collect())
}
