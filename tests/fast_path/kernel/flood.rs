//! Under a flood, emergencies go first and the rest fill the limit.

use std::collections::HashSet;

use bluelight_bench::lab::Veth;
use bluelight_testkit::Signal;
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_body};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Ip, Link};

use crate::appliance::{Appliance, answer, arrived, at, call, from_subscriber, next, paced};

#[test]
fn at_twenty_times_the_limit_every_emergency_arrives_and_the_rest_fill_the_limit() {
    for queues in [1, 4] {
        let Some(mut appliance) = Appliance::idle(Veth { queues, ..Veth::default() }, "limit = 500") else {
            return;
        };
        appliance.run();
        assert_eq!(appliance.metric(&["workers"]), u64::from(queues));
        let message = |n: usize| {
            from_subscriber(n, if n.is_multiple_of(101) { emergency } else { ordinary }(&n.to_string()))
        };
        let time = paced(10_000, 25_000, |n| appliance.send(&message(n)));
        appliance.settle();

        let frames = arrived(&appliance.servers);
        assert!((0..25_000).step_by(101).all(|n| frames.get(&message(n).marked(40).frame()) == Some(&1)));
        let unchanged = (0..25_000).filter(|&n| frames.contains_key(&message(n).frame())).count();
        assert_eq!(unchanged + 25_000_usize.div_ceil(101), frames.len());
        let share_of_limit = frames.len() as f64 / (500.0 * time.as_secs_f64());
        assert!((0.9..1.1).contains(&share_of_limit), "{share_of_limit} with {queues} queues");
    }
}

#[test]
fn fake_emergencies_and_fragments_from_some_sources_crowd_out_no_other() {
    let Some(appliance) = Appliance::start("limit = 300") else { return };
    let real = |n: usize| from_subscriber(n, with_body(&emergency(&n.to_string()), &"x".repeat(2000)));
    paced(15_000, 20_000, |n| {
        let (from, to) = match n % 2 {
            0 => (at(&format!("198.18.255.{}:5060", n % 10)), at("192.0.2.2:5060")),
            _ => (at(&format!("[2001:2:0:ffff::{n:x}]:5060")), at("[2001:db8::2]:5060")),
        };
        let fake = Ip::udp(from, to, emergency(&n.to_string()));
        let packets = match n {
            _ if n % 401 == 0 => real(n).fragments(7, 1400),
            _ if n % 3 == 0 => fake.fragments(n as u16, 64)[1..2].to_vec(),
            _ => vec![fake.packet()],
        };
        packets.iter().rev().for_each(|packet| appliance.callers.send(&Link::Plain.frame(packet)).unwrap());
    });
    let awaited = (0..20_000).step_by(401).flat_map(|n| real(n).marked(40).fragments(7, 1400));
    let mut awaited: HashSet<_> = awaited.map(|fragment| Link::Plain.frame(&fragment)).collect();
    while !awaited.is_empty() {
        awaited.remove(&next(&appliance.servers));
    }
    assert!(appliance.metric(&["messages_total", "emergency", "shed"]) > 1000);
}

#[test]
fn an_overloaded_worker_loses_no_emergency_known_by_request_line_or_flow() {
    let Some(appliance) = Appliance::start("") else { return };
    assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
    appliance.pass_back(&answer(response(200, "INVITE", "c")).frame());

    // Holding the worker still for less than a heartbeat lasts is an overload that any machine can make.
    let (flood, mut urgent) = (from_subscriber(2, ordinary("flood")).frame(), Vec::new());
    for round in 0..40 {
        appliance.daemon().signal(Signal::STOP);
        for n in 0..6000 {
            appliance.callers.send(&flood).unwrap();
            if n % 200 == 199 {
                let id = format!("{round}-{n}");
                urgent.extend([
                    from_subscriber(n + 2 * round, emergency(&id)),
                    call(with_body(&in_dialog("INFO", "c"), &id)),
                ]);
                urgent[urgent.len() - 2..].iter().for_each(|ip| appliance.send(ip));
            }
        }
        appliance.daemon().signal(Signal::CONT);
        appliance.settle();
        if round >= 2 && appliance.metric(&["ordinary_ring_full"]) > 2000 {
            break;
        }
    }
    assert!(appliance.metric(&["ordinary_ring_full"]) > 2000);
    let frames = arrived(&appliance.servers);
    // On a slow machine the heartbeat runs out, and the program can't mark what only its call makes urgent.
    assert!(
        urgent
            .iter()
            .all(|ip| frames.contains_key(&ip.marked(40).frame()) || frames.contains_key(&ip.frame()))
    );
}

#[test]
fn an_overloaded_worker_loses_nothing_of_an_emergency_in_tcp_in_fragments_or_in_a_flooded_trunk() {
    let Some(appliance) = Appliance::start("") else { return };
    assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
    appliance.pass_back(&answer(response(200, "INVITE", "c")).frame());

    let (fake, trunk) = (from_subscriber(2, emergency("fake")).frame(), call(ordinary("flood")).frame());
    let mut urgent = Vec::new();
    for round in 0..40_u16 {
        appliance.daemon().signal(Signal::STOP);
        (0..5000)
            .flat_map(|n| [&fake].into_iter().chain((n % 2 == 0).then_some(&trunk)))
            .for_each(|frame| appliance.callers.send(frame).unwrap());
        let (id, port) = (format!("tcp-{round}"), format!("198.18.0.9:{}", 7000 + round));
        let update = call(with_body(&in_dialog("UPDATE", "c"), &id.repeat(400)));
        let segment = Ip::tcp(at(&port), at("192.0.2.2:5060"), (1, 1), ACK, emergency(&id));
        let packets = |dscp| {
            update.marked(dscp).fragments(round, 1400).into_iter().chain([segment.marked(dscp).packet()])
        };
        urgent.extend(
            packets(0)
                .zip(packets(40))
                .map(|(plain, marked)| [plain, marked].map(|it| Link::Plain.frame(&it))),
        );
        packets(0).for_each(|packet| appliance.callers.send(&Link::Plain.frame(&packet)).unwrap());
        appliance.daemon().signal(Signal::CONT);
        appliance.settle();
        let frames = arrived(&appliance.servers);
        assert!(urgent.drain(..).all(|either| either.iter().any(|frame| frames.contains_key(frame))));
        if round >= 2 && appliance.metric(&["ordinary_ring_full"]) > 2000 {
            return;
        }
    }
    panic!("the worker was never overloaded");
}

#[test]
fn a_shed_request_can_get_a_503_whose_ack_goes_no_further() {
    let Some(appliance) = Appliance::start("limit = 1\nshed = '503'\nretry_after = 60") else { return };
    appliance.pass(&call(ordinary("admitted")).frame());
    appliance.callers.send(&Link::Vlan.frame(&call(ordinary("shed")).packet())).unwrap();
    let frame = next(&appliance.callers);
    let rejection = String::from_utf8(frame[46..].to_vec()).unwrap();
    assert!(
        rejection.starts_with("SIP/2.0 503 ")
            && rejection.contains("Call-ID: shed")
            && rejection.contains("Retry-After: ")
    );
    assert_eq!(frame[30..], Link::Vlan.frame(&answer(&rejection).packet())[30..]);

    appliance.send(&call(
        rejection.replace("SIP/2.0 503 Service Unavailable", "ACK sip:callee@example.net SIP/2.0"),
    ));
    assert_eq!(appliance.mark_of(&call(emergency("c"))), 40);
    appliance.settle();
    assert_eq!(appliance.metric(&["ack_for_503"]), 1);
}
