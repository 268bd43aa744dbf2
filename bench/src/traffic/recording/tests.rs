//! A recording from end to end: what goes in as a capture, and what comes out lap by lap.

use std::collections::{BTreeMap, BTreeSet};

use bluelight_capture::Writer;
use bluelight_classifier::wire::{Content, LinkType, Packet, checksum, protocol};

use super::*;
use crate::traffic::{Random, sip_text};

const ENDS: [[&str; 2]; 2] =
    [["10.0.0.1:40000", "10.9.0.2:5060"], ["[2001:db8::1]:40000", "[2001:db8::2]:5060"]];

fn invite() -> String {
    format!(
        "INVITE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP a;branch=z9hG4bKfirstbranch\r\nX: {}\r\n\
         f: <sip:a@example.net>;tag=sometag\r\nTo: <urn:service:sos>\r\ni: 0123456789abcdef@a\r\n\
         CSeq: 1 INVITE\r\nContent-Length: 0\r\n\r\n",
        "x".repeat(200),
    )
}

/// One frame of any length. As TCP it has a wrong checksum, like a capture from before offload.
fn frame(ends: [&str; 2], is_tcp: bool, payload: &[u8]) -> Vec<u8> {
    let ([source, destination], mut frame) = (ends.map(|end| end.parse::<SocketAddr>().unwrap()), Vec::new());
    let payload = [&[0; 12][..12 * usize::from(is_tcp)], payload].concat();
    Framing { mtu: 9000, ..Framing::default() }
        .frames((source, destination), 1, &payload, |it| frame = it.to_vec());
    if is_tcp {
        let (next_header, tcp) = if source.is_ipv4() { (23, 34) } else { (20, 54) };
        frame[next_header] = protocol::TCP;
        frame[tcp + 4..tcp + 16].copy_from_slice(&[0, 0, 0, 9, 0, 0, 0, 1, 0x50, 0x18, 0xff, 0xff]);
    }
    frame
}

fn record(link: LinkType, frames: &[Vec<u8>], mtu: usize) -> Recording {
    let mut capture = Writer::new(Vec::new()).unwrap();
    frames.iter().for_each(|frame| capture.write(Duration::ZERO, link, frame, frame.len()).unwrap());
    let mut recorder = Recorder::new(
        Framing { mtu, ..Framing::default() },
        Rewrite { into_lab: true, ..Rewrite::default() },
    );
    recorder.add(&capture.finish().unwrap()[..]).unwrap();
    recorder.finish(Variation::NewCalls).unwrap()
}

/// The text that a lap's frames carry, after checking every checksum on the way.
fn carried(frames: &[Frame]) -> Vec<u8> {
    let (mut stream, mut datagram) = (BTreeMap::new(), Vec::new());
    for frame in frames {
        let mut packet = Packet::parse(LinkType::Ethernet, &frame.bytes).unwrap();
        let ip = packet.layers()[0];
        assert!(packet.source.is_ipv6() || checksum::of(&frame.bytes[14..34]) == 0);
        assert!(
            lab::SUBSCRIBERS
                .iter()
                .any(|it| it.parse::<bluelight_classifier::Network>().unwrap().contains(packet.source))
        );
        let mut segment = &frame.bytes[ip.payload as usize..];
        if let Content::Fragment(fragment) = packet.content {
            assert_eq!(fragment.offset, datagram.len());
            datagram.extend_from_slice(fragment.data);
            if fragment.more {
                continue;
            }
            (packet, segment) =
                (Packet::reassembled(packet.source, packet.destination, ip.protocol, &datagram), &datagram);
        }
        assert_eq!(checksum::of_segment(packet.source, packet.destination, ip.protocol, segment), 0);
        match packet.content {
            Content::Udp(udp) => stream.insert(0, udp.payload().to_vec()),
            Content::Tcp(tcp) => stream.insert(tcp.sequence(), tcp.payload().to_vec()),
            other => panic!("{other:?}"),
        };
    }
    stream.into_values().flatten().collect()
}

#[test]
fn each_lap_is_a_new_call_with_right_checksums_wherever_the_message_is_cut() {
    let text = invite();
    for (ends, is_tcp, mtu) in ENDS.into_iter().flat_map(|ends| (140..460).map(move |n| (ends, n % 3 > 0, n)))
    {
        let mut recording = record(LinkType::Ethernet, &[frame(ends, is_tcp, text.as_bytes())], mtu);
        assert!(recording.frames().iter().all(|frame| frame.bytes.len() <= mtu + 14));
        let laps = [(); 4].map(|()| carried(&recording.lap()));
        assert_eq!(laps[0], text.as_bytes());
        for name in ["Call-ID", "From", "Via"] {
            let values: BTreeSet<_> = laps.iter().map(|lap| sip_text::header(lap, name).unwrap()).collect();
            assert_eq!(values.len(), laps.len(), "{name} with an MTU of {mtu}");
        }
        for lap in &laps[1..] {
            let lap = str::from_utf8(lap).unwrap();
            assert!(lap.len() == text.len() && lap.contains(";branch=z9hG4bK") && lap.contains("cdef@a\r\n"));
            assert!(!["first", "some", "tag\r", "0123", "89ab"].iter().any(|old| lap.contains(old)), "{lap}");
        }
    }
}

#[test]
fn a_tunnel_is_rewritten_at_every_depth() {
    let inner = frame(ENDS[1], false, invite().as_bytes());
    let outer =
        frame(["10.0.0.1:4789", "10.0.0.2:4789"], false, &[&[8, 0, 0, 0, 0, 0, 1, 0], &inner[..]].concat());
    let mut recording = record(LinkType::Ethernet, &[outer], 1500);
    for _ in 0..2 {
        let bytes = recording.lap().remove(0).bytes;
        let [source, destination] = layers::layers(&bytes)[0].addresses(&bytes);
        assert!(source.to_string().starts_with("198.1"));
        assert_eq!(checksum::of_segment(source, destination, protocol::UDP, &bytes[34..]), 0);
        assert!(
            carried(&[Frame { bytes: bytes[50..].to_vec(), ..Frame::default() }]).starts_with(b"INVITE ")
        );
    }
}

#[test]
fn every_link_type_becomes_the_same_ethernet() {
    for ethernet in ENDS.map(|ends| frame(ends, false, invite().as_bytes())) {
        let (ether_type, ip) = (&ethernet[12..14], &ethernet[14..]);
        let expected = record(LinkType::Ethernet, std::slice::from_ref(&ethernet), 1500).lap();
        for (link, header) in [
            (LinkType::RawIp, Vec::new()),
            (LinkType::Loopback, vec![2, 0, 0, 0]),
            (LinkType::LinuxCooked, [&[0; 14], ether_type].concat()),
            (LinkType::LinuxCooked2, [ether_type, &[0; 18]].concat()),
        ] {
            assert_eq!(record(link, &[[&header, ip].concat()], 1500).lap(), expected, "{link:?}");
        }
    }
}

#[test]
fn damaged_frames_keep_their_length_in_every_lap() {
    let mut sound: Vec<_> = ENDS
        .iter()
        .flat_map(|&ends| [false, true].map(|tcp| frame(ends, tcp, invite().as_bytes())))
        .collect();
    sound.extend(record(LinkType::Ethernet, &sound, 200).lap().into_iter().map(|frame| frame.bytes));
    for seed in 0..150 {
        let (mut random, mut frames) = (Random::new(seed, 0), sound.clone());
        for frame in &mut frames {
            for _ in 0..random.below(4) {
                let value = *random.pick(&[0, 1, 4, 6, 17, 41, 44, 47, 0x45, 0x4f, 0x60, 0xff]).unwrap();
                frame[12 + random.below(44) as usize] = value;
            }
            frame.truncate(if random.below(4) == 0 { 14 + random.below(90) as usize } else { usize::MAX });
        }
        let mut recording = record(LinkType::Ethernet, &frames, 68 + random.below(400) as usize);
        let mut lengths = || recording.lap().iter().map(|frame| frame.bytes.len()).collect::<Vec<_>>();
        assert_eq!(lengths(), lengths());
    }
}

#[test]
fn fragments_that_come_before_the_first_share_its_class() {
    let sent = [frame(["10.0.0.1:5080", "10.0.0.2:40000"], false, invite().as_bytes())];
    let mut frames = record(LinkType::Ethernet, &sent, 200).lap();
    frames.reverse();
    assert_eq!(classes::assign(&mut frames, Rules::default()), [5060, 5080].into());
    assert!(frames.len() > 2 && frames.iter().all(|frame| frame.category == Category::Emergency));
}
