//! The kernel sheds a flood of ordinary requests, and nothing with it that may be urgent.

use std::collections::HashMap;
use std::time::Duration;

use bluelight_bench::lab::Veth;
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, response, with_body, with_header};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Ip, Link, Tunnel};
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{Appliance, arrived, at, next, paced};

const TRUSTED: u8 = 200;

/// A datagram from one of the hosts of one /24.
fn from_host(host: u8, message: impl AsRef<[u8]>) -> Ip {
    Ip::udp(([198, 18, 0, host], 5060).into(), at("192.0.2.2:5060"), message)
}

/// The packets of one emergency call for each kind of evidence, each from a neighbour of its own.
fn emergencies(round: u16) -> Vec<Vec<u8>> {
    let id = |kind: &str| format!("{kind}-{round}");
    let to = |kind: &str| with_header(&ordinary(&id(kind)), "To: <tel:112>");
    let registration = request("REGISTER", "sip:example.net", &id("register"));
    let whole = [
        from_host(77, emergency(&id("urn"))),
        from_host(78, request("INVITE", "sip:112@example.net", &id("number"))),
        from_host(79, request("INVITE", "sip:%31%31%32@example.net", &id("escaped"))),
        from_host(80, to("to")),
        from_host(81, with_header(&ordinary(&id("folded")), "To:\r\n <tel:112>")),
        from_host(82, with_header(&registration, "Contact: <sip:a@198.18.0.82;sos>")),
        from_host(TRUSTED, with_header(&ordinary(&id("header")), "Priority: emergency")),
        from_host(TRUSTED, with_header(&ordinary(&id("cpc")), "From: <tel:5550100;cpc=emergency>;tag=1")),
        Tunnel::GtpU.around(&from_host(83, to("tunnel")).packet(), false),
        Ip::tcp(([198, 18, 0, 84], 7000 + round).into(), at("192.0.2.2:5060"), (1, 1), ACK, to("tcp")),
    ];
    let mut fragments = from_host(85, with_body(&to("large"), &"x".repeat(2000))).fragments(round, 1400);
    fragments.reverse();
    whole.iter().map(Ip::packet).chain(fragments).collect()
}

/// Whether a packet is among the frames, whatever its marks.
fn has(frames: &HashMap<Vec<u8>, usize>, packet: &[u8]) -> bool {
    frames.keys().any(|frame| frame.ends_with(&packet[packet.len().min(100)..]))
}

/// Holding the worker still for less than a heartbeat lasts is an overload that any machine can make.
fn stalled(appliance: &Appliance, meanwhile: impl FnOnce()) {
    appliance.daemon().signal(Signal::STOP);
    meanwhile();
    appliance.daemon().signal(Signal::CONT);
    appliance.settle();
}

#[test]
fn a_stalled_worker_loses_no_emergency_by_any_evidence_to_its_neighbours_flood() {
    let floods = [("", ordinary("flood")), ("limit = 5000", ordinary("flood")), ("", emergency("fake"))];
    for (limit, flood) in floods.into_iter().chain([("", in_dialog("BYE", "forged"))]) {
        let Some(appliance) = Appliance::start(&format!("{limit}\ntrusted = '198.18.0.{TRUSTED}'")) else {
            return;
        };
        let flood: Vec<_> = (1..=10).map(|host| from_host(host, &flood).frame()).collect();
        let refused = || appliance.metric(&["policed_sip"]) + appliance.metric(&["ordinary_ring_full"]);
        for round in 0.. {
            assert!(round < 40, "the worker was never overloaded");
            let before = refused();
            stalled(&appliance, || {
                flood.iter().cycle().take(7000).for_each(|frame| appliance.callers.send(frame).unwrap());
                emergencies(round)
                    .iter()
                    .for_each(|it| appliance.callers.send(&Link::Plain.frame(it)).unwrap());
            });
            let frames = arrived(&appliance.servers);
            for packet in emergencies(round) {
                assert!(has(&frames, &packet), "lost {}", String::from_utf8_lossy(&packet));
            }
            if refused() > before + 500 {
                break;
            }
        }
        assert_eq!(appliance.metric(&["urgent_frames_lost", "no_room"]), 0);
    }
}

#[test]
fn a_sender_gains_no_share_by_varying_its_port_and_what_it_loses_is_counted() {
    let Some(mut appliance) = Appliance::idle(Veth { queues: 4, ..Veth::default() }, "limit = 200") else {
        return;
    };
    appliance.run();
    let call = |host: u8, port: u16, n: usize| {
        Ip::udp(([198, 18, 0, host], port).into(), at("192.0.2.2:5060"), ordinary(&format!("{host}-{n}")))
    };
    paced(8000, 24_000, |n| {
        appliance.send(&if n % 2 == 0 { call(1, 5060, n) } else { call(2, 6000 + n as u16 % 64, n) })
    });
    appliance.settle();
    let frames = arrived(&appliance.servers);
    let [steady, varying] = [1, 2].map(|host| frames.keys().filter(|frame| frame[29] == host).count());
    assert!(varying < 2 * steady && steady < 2 * varying, "{steady} beside {varying}");
    assert_eq!(appliance.metric(&["messages_total", "normal", "shed"]) as usize, 24_000 - frames.len());
}

#[test]
fn at_a_hundred_times_the_limit_workers_read_little_and_a_challenged_call_goes_through() {
    let Some(appliance) = Appliance::start("limit = 100") else { return };
    let flood = |n: usize| {
        Ip::udp(
            ([198, 18, 1 + (n >> 8) as u8, n as u8], 5060).into(),
            at("192.0.2.2:5060"),
            ordinary(&n.to_string()),
        )
    };
    let (retry, bye) = (from_host(9, ordinary("challenged")), from_host(9, in_dialog("BYE", "challenged")));
    let time = paced(10_000, 30_000, |n| {
        appliance.send(&flood(n));
        if n == 20_000 {
            let challenge =
                Ip::udp(at("192.0.2.2:5060"), at("198.18.0.9:5060"), response(407, "INVITE", "challenged"));
            appliance.pass_back(&challenge.frame());
            [&retry, &bye].into_iter().for_each(|ip| appliance.send(ip));
        }
    });
    assert_eq!(appliance.metric(&["bluelight_shedding"]), 1);
    appliance.settle();
    let frames = arrived(&appliance.servers);
    assert!(frames.contains_key(&retry.frame()) && frames.contains_key(&bye.frame()));
    let limit = 100.0 * time.as_secs_f64();
    assert!((0.9..1.2).contains(&(frames.len() as f64 / limit)), "{} of {limit}", frames.len());
    assert!(appliance.metric(&["received_frames"]) as f64 <= 5.0 * limit);
    assert_eq!(appliance.metric(&["messages_total", "normal", "shed"]) as usize, 30_002 - frames.len());
    assert_eq!(appliance.metric(&["urgent_frames_lost"]) + appliance.metric(&["misplaced"]), 0);
}

#[test]
fn with_503s_the_workers_answer_all_that_they_have_room_for() {
    let Some(appliance) = Appliance::start("limit = 10\nshed = '503'") else { return };
    paced(2000, 2000, |n| appliance.send(&from_host(n as u8, ordinary(&n.to_string()))));
    appliance.settle();
    next(&appliance.callers);
    eventually("the 503s", || appliance.metric(&["rejections"]) > 1500);
}

#[test]
fn with_one_port_a_flood_costs_its_neighbours_nothing() {
    let config = format!("limit = 400\ntrusted = '198.18.0.{TRUSTED}'");
    let Some(mut appliance) = Appliance::idle(Veth::default(), &config) else { return };
    appliance.run_with("--access access --one-port");
    let host = appliance.lab.appliance.tap("access").unwrap();
    let light = |round: u16| {
        [emergencies(round), vec![from_host(100 + round as u8, ordinary(&format!("light-{round}"))).packet()]]
    };
    paced(8000, 12_000, |n| {
        appliance.send(&from_host(1, ordinary(&n.to_string())));
        if n % 1000 == 999 {
            // The ordinary call first: the urgent ones rightly take the limit for a moment.
            let packets = light(n as u16 / 1000).concat();
            packets.iter().rev().for_each(|it| appliance.callers.send(&Link::Plain.frame(it)).unwrap());
        }
    });
    std::thread::sleep(Duration::from_millis(50));
    let frames = arrived(&host);
    assert!((0..12).flat_map(|round| light(round).concat()).all(|packet| has(&frames, &packet)));
    assert!(appliance.metric(&["messages_total", "normal", "shed"]) > 6000);
}
