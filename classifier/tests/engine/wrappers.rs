//! SCTP, WebSocket and HEP in a capture, however they are cut, packed, reordered and repeated.

use bluelight_classifier::{Class, Side};
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_body};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Ip, Link, noise};
use bluelight_testkit::wrappers::{hep, sctp, sctp_chunk, sctp_data, websocket, websocket_handshake};
use proptest::prelude::*;

use crate::rig::{CALLER, Rig, SERVER, at, seeded};

const MASK: Option<[u8; 4]> = Some([0x37, 0xfa, 0x21, 0x3d]);

fn messages() -> Vec<String> {
    vec![ordinary("a"), with_body(&emergency("b"), &"x".repeat(3000)), in_dialog("BYE", "b")]
}

fn whole_texts(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<String> {
    let mut rig = Rig::new();
    frames.into_iter().for_each(|frame| rig.read(Side::Unknown, &frame));
    let found = rig.finish();
    assert!(found.iter().all(|found| found.whole) && rig.engine.counters().stream_gaps == 0, "{found:?}");
    found.into_iter().map(|found| found.text).collect()
}

fn segment(sequence: usize, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    Ip::tcp(at("192.0.2.1:50000"), at("192.0.2.2:8080"), (sequence as u32, 1), ACK, bytes).frame()
}

/// A stream whose first `head` bytes come first, and the rest in swapped pairs of segments, each of them twice.
fn jumbled(stream: &[u8], head: usize, size: usize) -> Vec<Vec<u8>> {
    let rest: Vec<_> =
        stream[head..].chunks(size).enumerate().map(|(n, it)| segment(head + n * size, it)).collect();
    let swapped = rest.chunks(2).flat_map(|pair| pair.iter().rev().chain(pair).cloned());
    [segment(0, &stream[..head])].into_iter().chain(swapped).collect()
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn sctp_gives_each_message_once(
        size in 20..4000_usize,
        bundled in 1..5_usize,
        interleaved: bool,
        order in Just((0..400).collect::<Vec<usize>>()).prop_shuffle(),
    ) {
        // The TSNs wrap round in the second message.
        let tsns = [u32::MAX - 1000, u32::MAX, 1000];
        let chunks: Vec<_> =
            messages().iter().zip(tsns).flat_map(|(text, tsn)| sctp_data(tsn, text, size, interleaved)).collect();
        let twice: Vec<_> = order.iter().chain(&order).filter_map(|&n| chunks.get(n).cloned()).collect();
        let acknowledgment = [sctp_chunk(3, 0, &[0; 13])];
        let packets = twice.chunks(bundled).map(|it| sctp(at(CALLER), at(SERVER), &[&acknowledgment, it].concat()));
        let (mut found, mut expected) = (whole_texts(packets.map(|ip| ip.frame())), messages());
        found.sort();
        expected.sort();
        prop_assert_eq!(found, expected);
    }

    #[test]
    fn websocket_gives_each_message_once(frame_size in 1..4000_usize, size in 1..1500_usize, masked: bool) {
        let [handshake, _] = websocket_handshake();
        let (mut stream, mask) = (handshake.clone().into_bytes(), MASK.filter(|_| masked));
        for message in messages() {
            let last = (message.len() - 1) / frame_size;
            for (n, piece) in message.as_bytes().chunks(frame_size).enumerate() {
                stream.extend(websocket(u8::from(n == last) << 7 | u8::from(n == 0), mask, piece));
                stream.extend(websocket(0x89, mask, "ping"));
            }
        }
        prop_assert_eq!(whole_texts(jumbled(&stream, handshake.len(), size)), messages());
    }

    #[test]
    fn hep_over_tcp_gives_each_message_once_from_mid_stream_on(size in 1..1500_usize, before in 0..50_usize) {
        let records = messages().into_iter().flat_map(|message| hep(at(CALLER), at(SERVER), 17, message));
        let stream: Vec<u8> = std::iter::repeat_n(b'x', before).chain(records).collect();
        prop_assert_eq!(whole_texts(jumbled(&stream, 60, size)), messages());
    }
}

#[test]
fn a_websocket_is_picked_up_with_no_handshake_and_again_after_a_gap() {
    let frames = [
        emergency("a"),
        with_body(&ordinary("lost"), &"x".repeat(500)),
        with_body(&emergency("b"), &"x".repeat(70_000)),
    ]
    .map(|message| websocket(0x82, MASK, message));
    let mut rig = Rig::new();
    rig.read(Side::Unknown, &segment(0, [&frames[0][..], &frames[1][..400]].concat()));
    for (n, piece) in frames[2].chunks(1400).enumerate() {
        rig.read(Side::Unknown, &segment(frames[0].len() + frames[1].len() + 1400 * n, piece));
    }
    let answer = websocket(0x81, None, response(200, "INVITE", "b"));
    rig.read(
        Side::Unknown,
        &Ip::tcp(at("192.0.2.2:8080"), at("192.0.2.1:50000"), (1, 80_000), ACK, answer).frame(),
    );
    let found: Vec<_> = rig.finish().iter().map(|found| (found.verdict.class, found.whole)).collect();
    let emergency = (Class::Emergency, true);
    assert_eq!(found, [emergency, (Class::Normal, false), emergency, emergency]);
}

#[test]
fn an_sctp_message_that_lacks_a_piece_is_judged_on_its_start_and_other_protocols_are_passed_over() {
    let mut rig = Rig::new();
    let (sip, diameter) =
        (sctp_data(1, &messages()[1], 1000, false), sctp_data(50, noise(1, 3000), 1000, false));
    for chunk in [&sip[0], &sip[1], &sip[3], &diameter[0], &diameter[2]] {
        rig.read(Side::Unknown, &sctp(at(CALLER), at(SERVER), std::slice::from_ref(chunk)).frame());
    }
    let found = rig.finish();
    assert_eq!(
        (found.len(), found[0].verdict.class, found[0].whole, found[0].text.len()),
        (1, Class::Emergency, false, 2000)
    );
}

#[test]
fn a_wire_is_searched_for_no_wrapper() {
    let mut rig = Rig::new();
    let copy = Ip::udp(at(CALLER), at("192.0.2.2:9060"), hep(at(CALLER), at(SERVER), 17, emergency("a")));
    rig.read(Side::Access, &copy.frame());
    rig.read(
        Side::Access,
        &Link::Plain.frame(&sctp(at(CALLER), at(SERVER), &sctp_data(1, emergency("b"), 999, false)).packet()),
    );
    assert_eq!(rig.finish(), []);
}

#[test]
fn a_stream_is_unwrapped_though_its_first_wrappers_header_comes_by_itself() {
    let (message, record) = (emergency("a"), |text: &str| hep(at(CALLER), at(SERVER), 17, text));
    let plain = record(&message);
    let length = (plain.len() as u16 + 8).to_be_bytes();
    let with_a_vendors_chunk = [b"HEP3", &length[..], &[0, 2, 0, 1, 0, 8, 0, 0], &plain[6..]].concat();
    for (stream, head, port) in [
        (websocket(0x81, MASK, &message), 8, 50_000),
        (websocket(0x81, None, &message), 4, 50_000),
        (plain.clone(), 3, at(CALLER).port()),
        (plain.clone(), 6, at(CALLER).port()),
        (with_a_vendors_chunk, 200, at(CALLER).port()),
    ] {
        let mut rig = Rig::new();
        rig.read(Side::Unknown, &segment(0, &stream[..head]));
        rig.read(Side::Unknown, &segment(head, &stream[head..]));
        let found: Vec<_> = rig.finish().into_iter().map(|found| (found.text, found.source.port())).collect();
        assert_eq!(found, [(message.clone(), port)], "{head}");
    }
}
