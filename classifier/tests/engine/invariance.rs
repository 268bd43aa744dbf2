//! A verdict doesn't change with letter case, header order, fragmentation, segmentation or encapsulation.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use bluelight_classifier::{Capacity, Rules, Side, Verdict};
use bluelight_testkit::sip::{request, with_body, with_header};
use bluelight_testkit::wire::flags::{ACK, SYN};
use bluelight_testkit::wire::{Ip, Link, Tunnel};
use proptest::prelude::*;
use proptest::sample::{Index, select, subsequence};

use crate::rig::{CALLER, Rig, SERVER, at, seeded, settings};

static RULES: LazyLock<Arc<Rules>> = LazyLock::new(|| Arc::new(Rules::new(&settings("JP US", "any"))));

const URIS: &[&str] = &[
    "urn:service:sos.fire",
    "urn:nena:service:sos",
    "urn:service:test.sos",
    "urn:service:counseling",
    "tel:184110",
    "sips:9-1-1@example.net;user=phone",
    "sip:9110@example.net",
    "sip:bob@example.net",
    "sip:+81312345678@example.net",
    "tel:15",
];
const HEADERS: &[&str] = &[
    "t: \"Help\" <sip:119@example.net>",
    "Priority: psap-callback",
    "Resource-Priority: dsn.routine,\r\n wps.1",
    "P-Asserted-Identity: <tel:+33123456789>",
    "Contact: <sip:a@192.0.2.1;sos>",
    "Subject: urn:service:sos",
];

prop_compose! {
    /// Its body quotes an emergency call, which is none.
    fn message()(
        method in select(&["INVITE", "INVITE", "MESSAGE", "REGISTER", "OPTIONS"][..]),
        uri in select(URIS),
        headers in subsequence(HEADERS, 0..3),
        call_id in "[a-z0-9]{16}",
        padding in 0..3000_usize,
    ) -> String {
        let message = headers.iter().fold(request(method, uri, &call_id), |message, header| with_header(&message, header));
        with_body(&message, &format!("{}\r\n{}", "x".repeat(padding), request("INVITE", "tel:112", "quoted")))
    }
}

fn verdict(message: &str) -> Verdict {
    RULES.judge(message.as_bytes(), at(CALLER).ip()).unwrap()
}

fn hosts(ipv6: bool) -> (SocketAddr, SocketAddr) {
    if ipv6 { (at("[2001:db8::1]:7000"), at("[2001:db8::2]:7001")) } else { (at(CALLER), at(SERVER)) }
}

fn shuffle<T>(items: &mut [T], swaps: &[(Index, Index)]) {
    for (a, b) in swaps {
        items.swap(a.index(items.len()), b.index(items.len()));
    }
}

fn swaps() -> impl Strategy<Value = Vec<(Index, Index)>> {
    prop::collection::vec(any::<(Index, Index)>(), 0..12)
}

fn read(frames: &[Vec<u8>]) -> Vec<(String, Verdict)> {
    let mut rig = Rig::with(Arc::clone(&RULES), &Capacity::SMALL);
    frames.iter().for_each(|frame| rig.read(Side::Unknown, frame));
    rig.finish().into_iter().map(|found| (found.text, found.verdict)).collect()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn letter_case(message in message(), flips in any::<u64>()) {
        let flip = |(index, c): (usize, char)| if flips >> (index % 64) & 1 == 0 { c.to_ascii_lowercase() } else { c.to_ascii_uppercase() };
        prop_assert_eq!(verdict(&message.chars().enumerate().map(flip).collect::<String>()), verdict(&message));
    }

    #[test]
    fn header_order_and_line_ends(message in message(), swaps in swaps(), line_end in select(&["\r\n", "\n"][..])) {
        let (head, body) = message.split_once("\r\n\r\n").unwrap();
        let folded = head.replace("\r\n ", "\0");
        let mut lines: Vec<&str> = folded.split("\r\n").collect();
        shuffle(&mut lines[1..], &swaps);
        let head = lines.join(line_end).replace('\0', &format!("{line_end}\t"));
        prop_assert_eq!(verdict(&format!("{head}{line_end}{line_end}{body}")), verdict(&message));
    }

    #[test]
    fn fragmentation_and_encapsulation(
        message in message(),
        (ipv6, extensions) in any::<(bool, bool)>(),
        layers in prop::collection::vec((select(&Tunnel::ALL[..]), any::<bool>(), prop::option::of(40..200_usize)), 0..3),
        units in prop::option::of(30..200_usize),
        link in select(&Link::ALL[..]),
        swaps in swaps(),
    ) {
        let split = |ip: Ip, id: usize, units: Option<usize>| units.map_or_else(|| vec![ip.packet()], |units| ip.fragments(id as u16, 8 * units));
        let (source, destination) = hosts(ipv6);
        let ip = Ip::udp(source, destination, &message);
        let mut packets = split(if extensions { ip.with_extension_headers() } else { ip }, 0, units);
        for (depth, (tunnel, over_ipv6, units)) in layers.into_iter().enumerate() {
            let wrap = |(index, packet): (usize, &Vec<u8>)| split(tunnel.around(packet, over_ipv6), 1000 * depth + index, units);
            packets = packets.iter().enumerate().flat_map(wrap).collect();
        }
        shuffle(&mut packets, &swaps);
        let frames: Vec<_> = packets.iter().map(|packet| link.frame(packet)).collect();
        prop_assert_eq!(read(&frames), [(message.clone(), verdict(&message))]);
    }

    #[test]
    fn segmentation_reordering_and_retransmission(
        messages in prop::collection::vec((message(), any::<bool>()), 1..5),
        cuts in prop::collection::vec(any::<Index>(), 0..20),
        repeats in prop::collection::vec(any::<(Index, Index)>(), 0..4),
        swaps in swaps(),
        first in prop_oneof![Just(u32::MAX - 500), any::<u32>()],
        (ipv6, has_syn) in any::<(bool, bool)>(),
    ) {
        let stream: String = messages.iter().flat_map(|(message, ping)| [if *ping { "\r\n\r\n" } else { "" }, message]).collect();
        let mut edges: Vec<usize> = cuts.iter().map(|cut| cut.index(stream.len())).chain([0, stream.len()]).collect();
        edges.sort_unstable();
        edges.dedup();
        let mut ranges: Vec<_> = edges.windows(2).map(|pair| pair[0]..pair[1]).collect();
        ranges.extend(repeats.iter().map(|(a, b)| [a, b].map(|end| end.index(stream.len()))).map(|[a, b]| a.min(b)..a.max(b)));
        // Without a SYN, the first segment is what tells where the stream begins.
        shuffle(&mut ranges[..], &swaps);
        if !has_syn {
            ranges.sort_by_key(|range| range.start != 0 || range.is_empty());
        }
        let (source, destination) = hosts(ipv6);
        let syn = has_syn.then(|| Ip::tcp(source, destination, (first.wrapping_sub(1), 0), SYN, ""));
        let data = ranges.into_iter().map(|range| Ip::tcp(source, destination, (first.wrapping_add(range.start as u32), 1), ACK, &stream[range]));
        let frames: Vec<_> = syn.into_iter().chain(data).map(|ip| ip.frame()).collect();
        prop_assert_eq!(read(&frames), messages.iter().map(|(message, _)| (message.clone(), verdict(message))).collect::<Vec<_>>());
    }

    #[test]
    fn damaged_frames_do_no_harm(
        message in message(),
        (tunnel, link, ipv6) in (select(&Tunnel::ALL[..]), select(&Link::ALL[..]), any::<bool>()),
        damage in prop::collection::vec((0..160_usize, any::<u8>(), any::<Index>()), 1..60),
    ) {
        let (source, destination) = hosts(ipv6);
        let whole = [Ip::udp(source, destination, &message), Ip::tcp(source, destination, (1, 1), ACK, &message)];
        let frames: Vec<Vec<u8>> = damage.into_iter().enumerate().map(|(index, (at, byte, length))| {
            let mut frame = link.frame(&tunnel.around(&whole[index % 2].packet(), ipv6).packet());
            frame[at] = byte;
            frame.truncate(2 * length.index(frame.len()));
            frame
        }).collect();
        // `finish` checks that each frame comes out exactly once.
        prop_assert!(read(&frames).len() <= 2 * frames.len());
    }
}
