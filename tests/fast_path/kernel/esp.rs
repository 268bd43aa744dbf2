//! VoLTE's IPsec on the wire: limited, marked and kept in order if it is SIP with no cipher, else left alone.

use std::collections::HashMap;
use std::fs::File;
use std::net::SocketAddr;
use std::process::Command;

use bluelight_bench::lab::Veth;
use bluelight_capture::Reader;
use bluelight_classifier::wire::{Content, LinkType, Packet};
use bluelight_testkit::sip::{emergency, ordinary, response, with_body, with_header};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Esp, Ip, Link, Tunnel, noise};
use bluelight_testkit::{Signal, corpus, eventually};

use crate::appliance::{Appliance, BLUELIGHT, arrived, at, next, paced};

/// The `n`th of many phones, of IPv6 if `n` is odd, and its P-CSCF.
fn ends(n: usize) -> (SocketAddr, SocketAddr) {
    match n % 2 {
        0 => (([198, 18, (n >> 8) as u8, n as u8], 6101).into(), at("192.0.2.2:5103")),
        _ => (at(&format!("[2001:2:0:{n:x}::1]:6101")), at("[2001:db8::2]:5103")),
    }
}

/// The frames of the `n`th phone's message as they arrive with this DSCP. Phones differ in every way that they can.
fn from_phone(n: usize, message: &str, dscp: u8) -> Vec<Vec<u8>> {
    let ((phone, p_cscf), esp) = (ends(n), Esp::new(1000 + n as u32, 1).layouts()[n / 2 % 6]);
    let inner = if n % 7 < 2 {
        Ip::tcp(phone, p_cscf, (1, 1), ACK, message)
    } else {
        Ip::udp(phone, p_cscf, message)
    };
    let sealed = match n % 5 {
        0 => inner.in_esp(esp).in_udp_4500(),
        1 => inner.in_esp_tunnel(esp).in_udp_4500(),
        _ => inner.in_esp(esp),
    };
    let sealed = sealed.marked(dscp);
    let packets = if message.len() > 1200 { sealed.fragments(n as u16, 1200) } else { vec![sealed.packet()] };
    let carry = |packet: &Vec<u8>| match n % 11 {
        ..3 => Tunnel::GtpU.around(packet, false).marked(dscp).frame(),
        _ => Link::Plain.frame(packet),
    };
    packets.iter().map(carry).collect()
}

#[test]
fn at_ten_times_the_limit_every_emergency_arrives_marked_and_otherwise_unchanged() {
    let Some(mut appliance) = Appliance::idle(Veth { queues: 2, ..Veth::default() }, "limit = 400") else {
        return;
    };
    appliance.run();
    let message = |n: usize| {
        let id = n.to_string();
        match n % 83 {
            40 => with_header(&ordinary(&id), "To: <tel:112>"),
            82 => with_body(&emergency(&id), &"x".repeat(2000)),
            _ => ordinary(&id),
        }
    };
    let (count, is_urgent) = (12_000, |n: &usize| matches!(n % 83, 40 | 82));
    let frames: Vec<_> = (0..count).map(|n| from_phone(n, &message(n), 0)).collect();
    let time = paced(4000, count, |n| {
        let backwards = n % 3 == 0;
        let mut frames: Vec<_> = frames[n].iter().collect();
        frames.rotate_left(backwards.into());
        frames.into_iter().for_each(|frame| appliance.callers.send(frame).unwrap());
    });
    appliance.settle();
    let through = arrived(&appliance.servers);
    for n in (0..count).filter(is_urgent) {
        assert!(from_phone(n, &message(n), 40).iter().all(|frame| through.contains_key(frame)), "phone {n}");
    }
    let messages = appliance.metric(&["messages_total", "forwarded"]) as f64;
    assert!((0.8..1.3).contains(&(messages / (400.0 * time.as_secs_f64()))), "{messages}");
    assert!(appliance.metric(&["xdp_shed_requests"]) > 3000);
}

#[test]
fn each_spi_keeps_its_order_when_an_emergency_changes_its_ring_and_its_queue() {
    for config in ["", "limit = 200"] {
        let Some(appliance) = Appliance::start(config) else { return };
        let packet = |n: usize| {
            let ((phone, p_cscf), id) = (ends(n % 4 * 2), n.to_string());
            let inner = match n / 4 % 25 {
                12 => Ip::udp(phone, p_cscf, emergency(&id)),
                5 | 20 => Ip::tcp(phone, p_cscf, (1, 1), ACK, ""),
                _ => Ip::udp(phone, p_cscf, ordinary(&id)),
            };
            inner.in_esp(Esp::new(1 + n as u32 % 4, n as u32)).frame()
        };
        // While the worker is held still, the packets of one SPI come to lie on both rings.
        let packets: Vec<_> = (0..300).map(packet).collect();
        appliance.daemon().signal(Signal::STOP);
        packets.iter().for_each(|frame| appliance.callers.send(frame).unwrap());
        appliance.daemon().signal(Signal::CONT);
        appliance.settle();

        let (mut latest, mut marked) = (HashMap::new(), 0);
        for _ in 0..appliance.metric(&["bluelight_forwarded_frames"])
            + appliance.metric(&["xdp_frames", "failed_open"])
        {
            let frame = next(&appliance.servers);
            let sequence = frame[38..42].to_vec();
            assert!(
                latest.insert(frame[37], sequence.clone()).is_none_or(|last| last < sequence),
                "{config}"
            );
            marked += usize::from(frame[15] >> 2 == 40 && frame[50..].starts_with(b"INVITE"));
        }
        assert_eq!(marked, 12, "{config}");
    }
}

#[test]
fn a_call_over_tcp_is_marked_in_both_directions_to_its_last_segment() {
    let Some(appliance) = Appliance::start("") else { return };
    let ((phone, p_cscf), invite) = (ends(0), with_body(&emergency("c"), &"x".repeat(2400)));
    for (n, piece) in (0..).zip(invite.as_bytes().chunks(1300)) {
        assert_eq!(
            appliance.mark_of(&Ip::tcp(phone, p_cscf, (1300 * n, 1), ACK, piece).in_esp(Esp::new(7, n))),
            40
        );
    }
    for (n, text) in (0..).zip([String::new(), response(200, "INVITE", "c")]) {
        let back = Ip::tcp(p_cscf, phone, (1, invite.len() as u32), ACK, text).in_esp(Esp::new(8, n));
        assert_eq!(appliance.pass_back(&back.frame()), back.marked(40).frame());
    }
    eventually("both messages", || appliance.metric(&["seen_messages", "emergency"]) == 2);
}

#[test]
fn esp_that_is_encrypted_or_is_not_sip_stays_in_the_kernel() {
    let Some(appliance) = Appliance::start("limit = 1") else { return };
    let (phone, p_cscf) = ends(0);
    appliance.mark_of(&Ip::udp(phone, p_cscf, emergency("c")).in_esp(Esp::new(7, 1)));
    let (web, page) =
        (at("192.0.2.2:80"), format!("OPTIONS / HTTP/1.1\r\n{}", "Accept: */*\r\n".repeat(200)));
    for n in 0..200 {
        let (esp, port) = (Esp::new(7, n).layouts()[n as usize % 6], 0x4500 + n as u16);
        let cipher = Ip { protocol: 50, payload: noise(n.into(), 2600), ..Ip::udp(phone, p_cscf, "") };
        let http = Ip::tcp((phone.ip(), port).into(), web, (1, 1), ACK, &page);
        let rtp = Ip::udp((phone.ip(), port).into(), web, [0x80; 172]);
        let short = Ip { payload: cipher.payload[..200].to_vec(), ..cipher.clone() };
        let whole = [short.in_udp_4500(), short, rtp.in_esp(esp), rtp.in_esp_tunnel(esp)];
        let backwards = cipher.fragments(n as u16, 1200).into_iter().rev();
        for packet in whole
            .iter()
            .map(Ip::packet)
            .chain(backwards)
            .chain(http.in_esp(esp).fragments(1000 + n as u16, 1200))
        {
            let frame = Link::Plain.frame(&packet);
            assert_eq!(appliance.pass(&frame), frame);
        }
    }
    assert_eq!(appliance.metric(&["xdp_frames_total", "_ring\""]), 1);
}

#[test]
fn with_one_port_a_flood_is_limited_and_its_emergencies_are_marked() {
    let Some(mut appliance) = Appliance::idle(Veth::default(), "limit = 200") else { return };
    appliance.run_with("--access access --one-port");
    let host = appliance.lab.appliance.tap("access").unwrap();
    let packet = |n: usize| {
        let message = if n % 100 == 99 { emergency } else { ordinary }(&n.to_string());
        Ip::udp(ends(n).0, ends(n).1, message).in_esp(Esp::new(7, n as u32))
    };
    paced(4000, 4000, |n| appliance.send(&packet(n)));
    let through = arrived(&host);
    assert!((99..4000).step_by(100).all(|n| through.contains_key(&packet(n).marked(40).frame())));
    assert!(through.len() < 2000);
}

#[test]
fn the_volte_captures_get_the_same_classes_live() {
    let Some(folder) = corpus("volte") else { return };
    // The number that is called in them stands for an emergency number here, and the ports of plain SIP are named.
    let config = "sip_ports = [4060, 5060, 5100, 6060, 6100]\n[numbers]\n0598765432100 = 'urn:service:sos'";
    for path in ["ipsec_reg.pcapng", "ipsec_to_nonipsec_call.pcapng"].map(|name| folder.join(name)) {
        let Some(mut appliance) = Appliance::idle(Veth { mtu: 3400, ..Veth::default() }, config) else {
            return;
        };
        appliance.run();
        let mut reader = Reader::new(File::open(&path).unwrap()).unwrap();
        // The lab has no way out, and no host in it has these frames' link addresses.
        while let Some(record) = reader.next_record() {
            if let [_, _, 8, 0, packet @ ..] = &record.bytes[12..]
                && packet.len() <= 3400
            {
                appliance.callers.send(&Link::Plain.frame(packet)).unwrap();
                // The capture has each datagram at three hops. Read in one batch, their fragments would merge.
                if matches!(Packet::parse(LinkType::RawIp, packet).unwrap().content, Content::Fragment(_)) {
                    eventually("the worker", || {
                        appliance.metric(&["received_frames"]) == appliance.metric(&["xdp_frames", "_ring\""])
                    });
                }
            }
        }
        let mut classify = Command::new(BLUELIGHT);
        classify
            .args(["classify", "--format", "jsonl", "--config"])
            .arg(appliance.folder.path().join("bluelight.toml"));
        let rows = String::from_utf8(classify.arg(&path).output().unwrap().stdout).unwrap();
        appliance.settle();
        for class in ["emergency", "normal"] {
            let expected = rows.matches(&format!("\"class\":\"{class}\"")).count();
            assert_eq!(appliance.metric(&["seen_messages", class]), expected as u64, "{class} in {path:?}");
        }
    }
}
