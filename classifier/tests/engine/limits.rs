//! Every table is bounded, what passes a limit is counted, and no sender can use up another's room.

use std::collections::HashSet;

use bluelight_classifier::{Capacity, Class, Fairness, Network, RuleSettings, Rules, Side, limits};
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, with_body, with_header};
use bluelight_testkit::wire::flags::{ACK, SYN};
use bluelight_testkit::wire::{Ip, Link, Tunnel};

use crate::rig::{CALLER, Rig, SERVER, at};

/// Many addresses of one prefix, and a few other hosts.
fn attacker(n: usize) -> (String, &'static str) {
    match n % 2 {
        0 => (format!("[2001:db8:bad::{n:x}]:5060"), "[2001:db8::2]:5060"),
        _ => (format!("198.51.100.{}:{}", n % 4, 1024 + n), SERVER),
    }
}

fn stream(rig: &mut Rig, data: &str) {
    for (index, piece) in data.as_bytes().chunks(1400).enumerate() {
        rig.read(
            Side::Access,
            &Ip::tcp(at(CALLER), at(SERVER), (1400 * index as u32, 1), ACK, piece).frame(),
        );
    }
}

#[test]
fn a_message_of_64_kib_is_read_to_its_last_header() {
    let padding = "X-Padding: 0123456789012345678901234567890123456789012345678901\r\n".repeat(990);
    let message = with_header(&ordinary("c"), "To: <tel:112>").replacen("Via", &format!("{padding}Via"), 1);
    assert!(message.len() > 64_000);
    let mut rig = Rig::new();
    stream(&mut rig, &message);
    for fragment in Ip::udp(at(CALLER), at(SERVER), &message).fragments(1, 1480).iter().rev() {
        rig.read(Side::Access, &Link::Plain.frame(fragment));
    }
    let found = rig.finish();
    assert!(
        found.len() == 2 && found.iter().all(|found| found.whole && found.verdict.class == Class::Emergency)
    );
}

#[test]
fn an_oversized_message_is_judged_and_counted_and_the_stream_goes_on() {
    let huge = "x".repeat(3 * limits::MESSAGE_BYTES);
    for message in [with_body(&emergency("a"), &huge), with_header(&emergency("a"), &format!("X: {huge}"))] {
        let mut rig = Rig::new();
        stream(&mut rig, &(message + &ordinary("b")));
        let found: Vec<_> = rig.finish().iter().map(|found| (found.verdict.class, found.whole)).collect();
        assert_eq!(found, [(Class::Emergency, false), (Class::Normal, true)]);
        assert_eq!(rig.engine.counters().oversized_messages, 1);
    }
}

#[test]
fn tunnels_are_entered_to_the_stated_depth() {
    let (mut rig, mut ip) = (Rig::new(), Ip::udp(at(CALLER), at(SERVER), emergency("c")));
    for _ in 0..limits::TUNNEL_DEPTH + 2 {
        rig.read(Side::Access, &ip.frame());
        ip = Tunnel::Gre.around(&ip.packet(), false);
    }
    assert_eq!((rig.finish().len(), rig.engine.counters().too_deep), (limits::TUNNEL_DEPTH + 1, 1));
}

#[test]
fn a_datagram_that_lacks_a_fragment_is_judged_on_what_came() {
    let mut rig = Rig::new();
    let fragments =
        Ip::udp(at(CALLER), at(SERVER), with_body(&emergency("c"), &"x".repeat(3000))).fragments(1, 1000);
    [2, 0].into_iter().for_each(|index| rig.read(Side::Access, &Link::Plain.frame(&fragments[index])));
    assert!(rig.record.rulings.is_empty());
    rig.wait(31);
    assert_eq!(
        (rig.record.rulings[0].0.len(), rig.last_ruling().class, rig.last_ruling().cost),
        (2, Class::Emergency, 1)
    );
    assert_eq!(rig.engine.counters().incomplete_datagrams, 1);
}

#[test]
fn a_flood_of_fragments_evicts_only_its_own() {
    let mut rig = Rig::new();
    let message = with_body(&emergency("c"), &"x".repeat(2000));
    let ours = Ip::udp(at(CALLER), at(SERVER), &message).fragments(1, 1480);
    rig.read(Side::Access, &Link::Plain.frame(&ours[1]));
    for n in 0..3000 {
        let (from, to) = attacker(n);
        rig.read(
            Side::Access,
            &Link::Plain.frame(&Ip::udp(at(&from), at(to), [0; 99]).fragments(n as u16, 32)[1]),
        );
    }
    rig.read(Side::Access, &Link::Plain.frame(&ours[0]));
    assert_eq!(rig.finish().into_iter().map(|found| found.text).collect::<Vec<_>>(), [message]);
    assert!(rig.engine.counters().evicted_datagrams > 2900);
}

#[test]
fn a_flood_of_half_open_streams_evicts_only_its_own() {
    let (mut rig, message) = (Rig::new(), with_header(&ordinary("c"), "To: <tel:112>"));
    rig.read(Side::Access, &Ip::tcp(at(CALLER), at(SERVER), (0, 1), ACK, &message[..60]).frame());
    for n in 0..3000 {
        let (from, to) = attacker(n);
        rig.read(Side::Access, &Ip::tcp(at(&from), at(to), (0, 0), SYN, "").frame());
        rig.read(Side::Access, &Ip::tcp(at(&from), at(to), (1, 1), ACK, &ordinary("x")[..60]).frame());
    }
    rig.read(Side::Access, &Ip::tcp(at(CALLER), at(SERVER), (60, 1), ACK, &message[60..]).frame());
    assert_eq!(rig.last_ruling().class, Class::Emergency);
    assert!(rig.engine.counters().evicted_streams > 2900);
}

#[test]
fn a_flood_of_fake_calls_evicts_only_its_own() {
    let mut rig = Rig::new();
    rig.udp(CALLER, SERVER, &emergency("real"));
    for n in 0..10_000 {
        let (from, to) = attacker(n);
        rig.udp(&from, to, &emergency(&n.to_string()));
    }
    assert_eq!(rig.class(CALLER, SERVER, &in_dialog("BYE", "real")), Class::Emergency);
    assert!(rig.engine.counters().evicted_calls > 5000);
}

#[test]
fn a_strangers_tunnel_makes_few_senders_and_a_peers_makes_one_of_each_host() {
    let outer = Tunnel::Gre.around(&[0x45], false).source;
    for (peer, expected) in [("203.0.113.77".parse().unwrap(), 50..=64), (outer, 1000..=1000)] {
        let fairness = Fairness::new(64, [(Network::host(peer), 1.try_into().unwrap())]);
        let rules = Rules::new(&RuleSettings { fairness: fairness.clone(), ..RuleSettings::default() });
        let (mut rig, mut senders) = (Rig::with(rules.into(), &Capacity::SMALL), HashSet::new());
        for n in 0..1000_u16 {
            let inner =
                Ip::udp(([198, 18, (n >> 8) as u8, n as u8], 5060).into(), at(SERVER), emergency("c"));
            for piece in inner.fragments(n, if n % 2 == 0 { 1400 } else { 128 }) {
                rig.read(Side::Access, &Tunnel::Gre.around(&piece, false).frame());
            }
            senders.insert(fairness.sender(rig.last_ruling().payer));
        }
        assert!(expected.contains(&senders.len()), "{}", senders.len());
    }
}
