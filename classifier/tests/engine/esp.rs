//! SIP in ESP with no cipher is read like any other, and ESP with a cipher never is.

use bluelight_classifier::wire::{LinkType, Packet};
use bluelight_classifier::{Class, Side, wire};
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, with_body};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Esp, Ip, Link, Tunnel, noise};

use crate::rig::{Rig, at};

const V4: [&str; 2] = ["192.0.2.1:6101", "192.0.2.2:5103"];
const V6: [&str; 2] = ["[2001:db8::1]:6101", "[2001:db8::2]:5103"];

/// The packets that carry `ip` in each mode and encapsulation, whole and in fragments from the last to the first.
fn carriages(ip: &Ip, esp: Esp) -> Vec<Vec<Vec<u8>>> {
    let modes = [ip.in_esp(esp), ip.in_esp_tunnel(esp)];
    let sealed = modes.into_iter().flat_map(|bare| [bare.in_udp_4500(), bare]);
    let in_gtp = |packet: &Vec<u8>| Tunnel::GtpU.around(packet, false);
    let ways = |sealed: Ip| {
        let fragments: Vec<_> = sealed.fragments(9, 1200).into_iter().rev().collect();
        let tunnelled = fragments.iter().map(|fragment| in_gtp(fragment).packet()).collect();
        [vec![sealed.packet()], in_gtp(&sealed.packet()).fragments(9, 1200), tunnelled, fragments]
    };
    sealed.flat_map(ways).collect()
}

#[test]
fn every_layout_and_carriage_gives_the_exact_message() {
    let layouts = Esp::new(0x1234, 1).layouts().into_iter().enumerate();
    for ((n, esp), [from, to]) in layouts.flat_map(|layout| [V4, V6].map(|hosts| (layout, hosts))) {
        let invite = with_body(&emergency("c"), &"x".repeat(2000 + n));
        for ip in [Ip::udp(at(from), at(to), &invite), Ip::tcp(at(from), at(to), (1, 1), ACK, &invite)] {
            for (packets, side) in
                carriages(&ip, esp).iter().zip([Side::Access, Side::Unknown, Side::Core].iter().cycle())
            {
                let mut rig = Rig::new();
                packets.iter().for_each(|packet| rig.read(*side, &Link::Plain.frame(packet)));
                assert_eq!(rig.last_ruling().class, Class::Emergency, "{esp:?}");
                let found = rig.finish();
                assert!(found.len() == 1 && found[0].whole && found[0].text == invite, "{esp:?} {found:?}");
            }
        }
    }
}

#[test]
fn a_stream_keeps_its_bytes_whatever_the_check_values_happen_to_be() {
    let stream: String = (0..300).map(|n| ordinary(&n.to_string())).collect();
    for esp in Esp::new(7, 0).layouts() {
        let mut rig = Rig::new();
        for (index, piece) in stream.as_bytes().chunks(101).enumerate() {
            let segment = Ip::tcp(at(V4[0]), at(V4[1]), (101 * index as u32, 1), ACK, piece);
            let mut sealed = segment.in_esp(Esp { sequence: index as u32, ..esp });
            // The end of a longer check value reads as the trailer of a shorter one.
            let length = sealed.payload.len();
            if esp.check_length > 12 {
                sealed.payload[length - 14..length - 12].copy_from_slice(&[0, 6]);
            }
            rig.read(Side::Access, &sealed.frame());
        }
        assert_eq!(rig.finish().into_iter().map(|found| found.text).collect::<String>(), stream, "{esp:?}");
    }
}

#[test]
fn a_packet_with_no_trailer_or_an_odd_one_is_read_by_its_start_line() {
    let ip = Ip::udp(at(V4[0]), at(V4[1]), with_body(&emergency("c"), &"x".repeat(2000)));
    let usual = ip.in_esp(Esp::new(7, 1));
    let odd = ip.in_esp(Esp { check_length: 64, ..Esp::new(7, 1) });
    for (packet, is_whole) in
        [(&usual.packet()[..300], false), (&usual.fragments(1, 1200)[0], false), (&odd.packet(), true)]
    {
        let mut rig = Rig::new();
        rig.read(Side::Unknown, &Link::Plain.frame(packet));
        let found = rig.finish();
        assert_eq!((found[0].verdict.class, found[0].whole), (Class::Emergency, is_whole));
    }
}

#[test]
fn fragments_inside_an_esp_tunnel_are_put_together() {
    let ip = Ip::udp(at(V4[0]), at(V4[1]), with_body(&emergency("c"), &"x".repeat(2000)));
    let mut rig = Rig::new();
    for (fragment, sequence) in ip.fragments(1, 1200).into_iter().zip(1..) {
        rig.read(
            Side::Access,
            &Ip { protocol: 4, payload: fragment, ..ip.clone() }.in_esp(Esp::new(7, sequence)).frame(),
        );
    }
    assert_eq!(rig.last_ruling().class, Class::Emergency);
}

#[test]
fn an_spi_is_one_line_and_a_shed_segment_costs_again() {
    let mut rig = Rig::new();
    let mut ruling = |ip: Ip, spi| {
        rig.read(Side::Access, &ip.in_esp(Esp::new(spi, 1)).frame());
        let ruling = rig.last_ruling();
        (ruling.stream.map(|flow| (flow.source, flow.destination)), ruling.cost)
    };
    let (udp, tcp) =
        (|text| Ip::udp(at(V4[0]), at(V4[1]), text), |text| Ip::tcp(at(V4[0]), at(V4[1]), (1, 1), ACK, text));
    let (line, _) = ruling(udp(ordinary("a")), 7);
    assert!(line.is_some() && ruling(udp(ordinary("a")), 8).0 != line);
    let rest =
        [udp("\r\n\r\n".into()), tcp(in_dialog("BYE", "b")), tcp(in_dialog("BYE", "b")), tcp(String::new())];
    assert_eq!(rest.map(|ip| ruling(ip, 7)), [(line, 0), (line, 1), (line, 1), (line, 0)]);
}

#[test]
fn no_encrypted_packet_is_opened() {
    let mut frame = Ip { protocol: 50, payload: vec![1; 120], ..Ip::udp(at(V4[0]), at(V4[1]), "") }.frame();
    let cipher = noise(1, 1_000_112);
    let opened = cipher.windows(112).filter(|payload| {
        frame[42..].copy_from_slice(payload);
        let packet = Packet::parse(LinkType::Ethernet, &frame).unwrap();
        wire::Esp::of(&packet, &frame).unwrap().open().is_some()
    });
    assert_eq!(opened.count(), 0);
}
