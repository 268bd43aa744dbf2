//! TCP as captures and wires really have it.

use bluelight_classifier::{Class, Side};
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_body, with_header};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::wire::flags::{ACK, FIN, SYN};

use crate::rig::{CALLER, Found, Rig, SERVER, at};

fn send(rig: &mut Rig, sequence: usize, flags: u8, data: impl AsRef<[u8]>) {
    rig.read(Side::Unknown, &Ip::tcp(at(CALLER), at(SERVER), (sequence as u32, 1), flags, data).frame());
}

fn texts(found: Vec<Found>) -> Vec<String> {
    found.into_iter().map(|found| found.text).collect()
}

#[test]
fn a_capture_may_start_in_the_middle_of_a_body() {
    let mut rig = Rig::new();
    let stream = format!("4000 RTP/AVP 0\r\n</presence>{}{}", emergency("a"), ordinary("b"));
    stream
        .as_bytes()
        .chunks(37)
        .enumerate()
        .for_each(|(index, data)| send(&mut rig, 500 + 37 * index, ACK, data));
    assert_eq!(texts(rig.finish()), [emergency("a"), ordinary("b")]);
}

#[test]
fn without_a_syn_the_first_segments_may_still_come_in_any_order() {
    let (first, second) = (emergency("a"), emergency("b"));
    let segments = [(1000, &first[..90]), (1090, &first[90..]), (1000 + first.len(), &second[..])];
    for order in [[0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut rig = Rig::new();
        order.into_iter().for_each(|index| send(&mut rig, segments[index].0, ACK, segments[index].1));
        let mut found = texts(rig.finish());
        found.sort();
        assert_eq!(found, [first.clone(), second.clone()], "{order:?}");
    }
}

#[test]
fn a_gap_costs_only_what_was_in_it_and_the_peers_answer_ends_the_wait() {
    let mut rig = Rig::new();
    let (cut, whole) = (with_body(&emergency("a"), &"x".repeat(2000)), emergency("b"));
    send(&mut rig, 0, SYN, "");
    send(&mut rig, 1, ACK, &cut[..1000]);
    send(&mut rig, 1 + cut.len(), ACK, &whole);
    assert!(rig.record.found.is_empty());
    let acknowledged = (1 + cut.len() + whole.len()) as u32;
    rig.read(
        Side::Unknown,
        &Ip::tcp(at(SERVER), at(CALLER), (1, acknowledged), ACK, response(100, "INVITE", "b")).frame(),
    );
    let found: Vec<_> = rig.record.found.iter().map(|found| (found.verdict.class, found.whole)).collect();
    assert_eq!(found, [(Class::Emergency, false), (Class::Emergency, true), (Class::Emergency, true)]);
    assert_eq!(rig.engine.counters().stream_gaps, 1);
}

#[test]
fn wrong_sequence_numbers_lose_nothing() {
    let messages = [emergency("a"), in_dialog("ACK", "a"), in_dialog("BYE", "a"), ordinary("b")];
    let numberings: [fn(usize) -> usize; 5] =
        [|_| 0, |n| 1000 + n, |n| 5000 * n, |n| 90_000 - 7000 * n, |n| n * 0x6f00_0001];
    for (index, numbering) in numberings.into_iter().enumerate() {
        let mut rig = Rig::new();
        messages.iter().enumerate().for_each(|(n, message)| send(&mut rig, numbering(n), ACK, message));
        let (mut found, mut expected) = (texts(rig.finish()), messages.to_vec());
        found.sort();
        expected.sort();
        assert_eq!(found, expected, "numbering {index}");
    }

    let mut rig = Rig::new();
    messages[0].as_bytes().chunks(60).for_each(|data| send(&mut rig, 7, ACK, data));
    assert_eq!(texts(rig.finish()), messages[..1]);
}

#[test]
fn probes_and_late_retransmissions_add_nothing() {
    let mut rig = Rig::new();
    let messages: Vec<String> = (10..40).map(|n| ordinary(&n.to_string())).collect();
    for _ in 0..2 {
        messages
            .iter()
            .enumerate()
            .for_each(|(n, message)| send(&mut rig, 1 + n * message.len(), ACK, message));
        send(&mut rig, messages.concat().len(), ACK, [0]);
        send(&mut rig, 1 + messages.concat().len(), FIN | ACK, "");
    }
    assert_eq!(texts(rig.finish()), messages);
}

#[test]
fn an_emergency_promotes_its_connection_from_its_first_line_until_it_ends() {
    let (mut rig, mut sequence) = (Rig::new(), 1);
    let mut class_of = |rig: &mut Rig, data: &str| {
        send(rig, sequence, ACK, data);
        sequence += data.len();
        (rig.last_ruling().class, rig.last_ruling().cost)
    };
    assert_eq!(class_of(&mut rig, &[ordinary("a"), ordinary("b")].concat()), (Class::Normal, 2));
    assert_eq!(class_of(&mut rig, &emergency("c")[..40]), (Class::Emergency, 1));
    assert_eq!(class_of(&mut rig, &emergency("c")[40..]), (Class::Emergency, 0));
    rig.wait(600);
    assert_eq!(class_of(&mut rig, &ordinary("d")), (Class::Emergency, 1));
    assert_eq!(class_of(&mut rig, &in_dialog("BYE", "c")), (Class::Emergency, 1));
    rig.wait(33);
    assert_eq!(class_of(&mut rig, &ordinary("e")), (Class::Normal, 1));
}

#[test]
fn encrypted_packets_are_counted_and_sip_quoted_in_http_is_no_call() {
    let mut rig = Rig::new();
    send(&mut rig, 1, ACK, [0x16, 3, 1, 0x10, 0, 1, 2, 3]);
    send(&mut rig, 9, ACK, [0x99; 100]);
    rig.read(Side::Unknown, &Ip { protocol: 50, ..Ip::udp(at(CALLER), at(SERVER), [1; 32]) }.frame());
    rig.read(Side::Unknown, &Ip::udp(at(CALLER), at("192.0.2.2:4500"), [1; 32]).frame());
    let log = format!("POST /log HTTP/1.1\r\n\r\n{}", emergency("a"));
    rig.read(Side::Unknown, &Ip::tcp(at("192.0.2.1:999"), at("192.0.2.2:80"), (1, 1), ACK, log).frame());
    assert_eq!(rig.finish(), []);
    let counters = rig.engine.counters();
    assert_eq!((counters.tls_packets, counters.sip_tls_packets, counters.ipsec_packets), (2, 2, 2));
}

#[test]
fn no_way_of_cutting_or_repeating_segments_gets_a_message_past_the_limit() {
    let stream: String = (10..20).map(|n| ordinary(&n.to_string())).collect();
    let length = stream.len() / 10;
    for offset in 1..60 {
        let mut rig = Rig::new();
        send(&mut rig, 0, SYN, "");
        let cuts: Vec<usize> = [0].into_iter().chain((0..10).map(|n| n * length + offset)).collect();
        // The second time, they are what a sender repeats after they have been shed.
        for _ in 0..2 {
            let costs = cuts.windows(2).map(|cut| {
                send(&mut rig, 1 + cut[0], ACK, &stream[cut[0]..cut[1]]);
                rig.last_ruling().cost
            });
            assert!(costs.sum::<u32>() >= 10, "{offset}");
        }
    }
}

/// The Call-IDs of the emergency messages.
fn emergencies(mut rig: Rig) -> Vec<String> {
    let found = rig.finish().into_iter().filter(|found| found.verdict.class == Class::Emergency);
    found
        .map(|found| found.text.split("Call-ID: ").nth(1).unwrap().lines().next().unwrap().to_owned())
        .collect()
}

#[test]
fn a_wrong_length_hides_no_later_message() {
    let sound = with_body(&ordinary("a"), "hello");
    for length in
        ["", "Content-Length: 2\r\n", "Content-Length: 10\r\n", "l: 60\r\n", "Content-Length: 90000\r\n"]
    {
        let (mut rig, first) = (Rig::new(), sound.replace("Content-Length: 5\r\n", length));
        send(&mut rig, 0, SYN, "");
        send(&mut rig, 1, ACK, &first);
        send(&mut rig, 1 + first.len(), ACK, emergency("b"));
        assert_eq!(emergencies(rig), ["b"], "{length}");
    }
}

#[test]
fn a_start_line_in_a_body_is_no_message_and_swallows_none() {
    for fragment in ["SIP/2.0 200 OK\r\n", "INVITE tel:112 SIP/2.0\r\n"] {
        let notify = with_body(&in_dialog("NOTIFY", "a"), fragment);
        let body = notify.len() - fragment.len();
        for cuts in [&[0, body][..], &[0, body, body], &[60]] {
            let mut rig = Rig::new();
            for &cut in cuts {
                send(&mut rig, 1 + cut, ACK, &notify[cut..if cut == 0 { body } else { notify.len() }]);
            }
            send(&mut rig, 1 + notify.len(), ACK, emergency("b"));
            assert_eq!(emergencies(rig), ["b"], "{fragment} {cuts:?}");
        }
    }
}

#[test]
fn a_request_line_quoted_in_a_body_that_is_cut_short_is_no_message() {
    let text = with_body(&ordinary("a"), "I dialled\r\nINVITE sip:911@example.net SIP/2.0\r\nand then");
    let mut rig = Rig::new();
    send(&mut rig, 1, ACK, &text[..text.len() - 3]);
    let found: Vec<_> = rig.finish().iter().map(|found| (found.verdict.class, found.whole)).collect();
    assert_eq!(found, [(Class::Normal, false)]);
}

#[test]
fn a_retransmission_that_begins_with_a_keep_alive_cuts_no_message() {
    let (mut rig, stream) = (Rig::new(), format!("\r\n\r\n{}", emergency("a")));
    send(&mut rig, 0, SYN, "");
    (0..2).for_each(|_| send(&mut rig, 1, ACK, &stream[..60]));
    send(&mut rig, 61, ACK, &stream[60..]);
    assert_eq!(texts(rig.finish()), [emergency("a")]);
}

#[test]
fn without_a_syn_a_sloppy_request_line_may_be_cut_reordered_and_acknowledged() {
    for line in ["sos SIP/2.0", "sos  SIP/2.0", "sos"] {
        let (mut rig, message) = (Rig::new(), emergency("a").replacen("sos SIP/2.0", line, 1));
        send(&mut rig, 110, ACK, &message[10..]);
        rig.read(Side::Unknown, &Ip::tcp(at(SERVER), at(CALLER), (1, 100), ACK, "").frame());
        send(&mut rig, 100, ACK, &message[..10]);
        assert_eq!(emergencies(rig), ["a"], "{line}");
    }
}

#[test]
fn a_segment_that_was_given_up_on_is_read_when_it_comes() {
    let (mut rig, lost) = (Rig::new(), emergency("a"));
    send(&mut rig, 0, SYN, "");
    let later = |n: usize| with_body(&ordinary(&(100 + n).to_string()), &"x".repeat(1000));
    (0..150).for_each(|n| send(&mut rig, 1 + lost.len() + n * later(0).len(), ACK, later(n)));
    send(&mut rig, 1, ACK, lost);
    assert_eq!(emergencies(rig), ["a"]);
}

#[test]
fn a_line_that_is_cut_short_makes_no_emergency() {
    for (to, kept) in
        [("<sip:1125550143@example.net>", "<sip:112"), ("\"911 Plumbing\" <sip:bob@example.net>", "\"911")]
    {
        let message = with_header(&ordinary("a"), &format!("To: {to}"));
        let (mut rig, length) = (Rig::new(), message.find(kept).unwrap() + kept.len());
        send(&mut rig, 1, ACK, &message[..length]);
        rig.read(Side::Unknown, &Ip::udp(at(CALLER), at(SERVER), &message).frame()[..42 + length]);
        let classes: Vec<_> = rig.finish().iter().map(|found| found.verdict.class).collect();
        assert_eq!(classes, [Class::Normal; 2], "{to}");
    }
}
