//! What makes a sender known, and how many can be.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::admission::{KnownSenders, Senders};
use bluelight_classifier::wire::{LinkType, Tcp};
use bluelight_classifier::{Capacity, Engine, Flow, Frame, Memory, Observer, Rules, Seen, Side};
use bluelight_testkit::sip::{in_dialog, ordinary, response};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::wire::flags::{ACK, SYN};

use crate::network::host;

struct Learning(Senders, Rules);

impl Observer for Learning {
    fn message(&mut self, seen: &Seen) {
        self.0.learn(seen, &self.1);
    }

    fn segment(&mut self, flow: &Flow, tcp: &Tcp, side: Side) {
        self.0.note_segment(flow, tcp, side, &self.1);
    }
}

#[test]
fn only_what_a_forger_cannot_do_makes_an_address_known() {
    let (phone, server) = (SocketAddr::new(host(0), 5060), SocketAddr::from(([192, 0, 2, 2], 5060)));
    let says = |message: &str| (Side::Access, Ip::udp(phone, server, message));
    let hears = |message: &str| (Side::Core, Ip::udp(server, phone, message));
    let (invite, ack) = (ordinary("c"), in_dialog("ACK", "c"));
    let answer = |status| hears(&response(status, "INVITE", "c"));
    let handshake = |acknowledged| {
        vec![
            (Side::Access, Ip::tcp(phone, server, (7, 0), SYN, "")),
            (Side::Core, Ip::tcp(server, phone, (1000, 8), SYN | ACK, "")),
            (Side::Access, Ip::tcp(phone, server, (8, acknowledged), ACK, "")),
        ]
    };
    for (what, packets, is_known) in [
        ("a registration", vec![hears(&response(200, "REGISTER", "r"))], true),
        ("a challenge", vec![hears(&response(401, "REGISTER", "r"))], false),
        (
            "an answer from the access side",
            vec![(Side::Access, hears(&response(200, "REGISTER", "r")).1)],
            false,
        ),
        ("a ping", vec![hears(&response(200, "OPTIONS", "o"))], false),
        ("a call", vec![says(&invite), answer(200), says(&ack)], true),
        ("an answered call", vec![says(&invite), answer(200)], false),
        ("a guessed tag", vec![says(&invite), answer(200), says(&ack.replace("tag=2", "tag=3"))], false),
        ("a tag of its own", vec![says(&in_dialog("INVITE", "c")), answer(200), says(&ack)], false),
        ("a refused call", vec![says(&invite), answer(403), says(&ack)], false),
        ("a handshake", handshake(1001), true),
        ("a guessed handshake", handshake(1002), false),
    ] {
        let mut engine = Engine::new(Arc::default(), Arc::new(Memory::new(&Capacity::SMALL)));
        let mut learning = Learning(Senders::new(KnownSenders::new(100)), Rules::default());
        for (side, ip) in packets {
            let frame = Frame { id: 0, side, link: LinkType::Ethernet, bytes: &ip.frame() };
            engine.read(frame, Duration::from_secs(1), &mut learning);
        }
        let known = learning.0.known();
        assert_eq!((known.contains(phone.ip(), 64), known.count()), (is_known, is_known.into()), "{what}");
    }
}

#[test]
fn four_million_neighbours_fit_in_under_nine_bytes_each() {
    let known = KnownSenders::new(4_000_000);
    let sender = |n: u32| match n % 2 {
        0 => host(n / 2),
        _ => IpAddr::from(Ipv6Addr::from(0x2001_0002 << 96 | u128::from(n / 2) << 64)),
    };
    (0..4_000_000).for_each(|n| _ = known.insert(sender(n), 64, true));
    assert!((0..4_000_000).all(|n| known.contains(sender(n), 64)));
    assert!((4_000_000..4_200_000).filter(|&n| known.contains(sender(n), 64)).count() < 10);
    const { assert!(KnownSenders::WORDS * 4 < 9 * 4_000_000) };
}

#[test]
fn a_sender_is_known_for_eight_days_and_handshakes_push_out_no_registration() {
    let known = KnownSenders::new(100);
    known.set_day(20_000);
    (0..100).for_each(|n| _ = known.insert(host(n), 64, true));
    known.set_day(20_005);
    (1000..9000).for_each(|n| _ = known.insert(host(n), 64, false));
    known.insert(host(0), 64, false);
    for (day, registered) in [(20_008, 100), (20_007, 100), (20_009, 1), (20_133, 0)] {
        known.set_day(day);
        assert_eq!((0..100).filter(|&n| known.contains(host(n), 64)).count(), registered, "{day}");
    }
}
