//! All that `classify` reads works live.

use bluelight_bench::lab::Veth;
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_body, with_header};
use bluelight_testkit::wire::flags::{ACK, SYN};
use bluelight_testkit::wire::{Ip, Link, Tunnel};

use crate::appliance::{Appliance, arrived, at, from_subscriber, next, paced};

#[test]
fn tagged_tunnelled_and_fragmented_emergencies_are_marked() {
    let Some(appliance) = Appliance::start("") else { return };
    let tunnels = Tunnel::ALL.map(Some).into_iter().chain([None]);
    for (n, (tunnel, link)) in tunnels.flat_map(|tunnel| Link::ALL.map(|link| (tunnel, link))).enumerate() {
        // Only To says so, and only the worker reads To.
        let message = with_header(&ordinary(&n.to_string()), "To: <tel:112>");
        let carry = |ip: Ip| tunnel.map_or(ip.clone(), |tunnel| tunnel.around(&ip.packet(), n % 3 == 0));
        let ip = from_subscriber(n, &message);
        let expected = link.frame(&carry(ip.marked(40)).marked(40).packet());
        assert_eq!(appliance.pass(&link.frame(&carry(ip).packet())), expected, "{link:?} {tunnel:?}");

        let large = carry(from_subscriber(n, with_body(&message, &"x".repeat(3000))));
        let [fragments, expected] = [&large, &large.marked(40)].map(|ip| ip.fragments(n as u16, 1200));
        [1, 2, 0]
            .into_iter()
            .for_each(|index| appliance.callers.send(&link.frame(&fragments[index])).unwrap());
        let arrived = [(); 3].map(|()| next(&appliance.servers));
        assert!(
            expected.iter().all(|fragment| arrived.contains(&link.frame(fragment))),
            "{link:?} {tunnel:?}"
        );
    }
    appliance.settle();
}

#[test]
fn fragments_count_once_and_share_one_fate_across_queues() {
    let Some(mut appliance) = Appliance::idle(Veth { queues: 4, ..Veth::default() }, "limit = 100") else {
        return;
    };
    appliance.run();
    let fragments = |n: usize| {
        from_subscriber(n, with_body(&ordinary(&n.to_string()), &"x".repeat(3000))).fragments(1, 1200)
    };
    paced(2000, 1000, |n| {
        (0..3).for_each(|index| {
            appliance.callers.send(&Link::Plain.frame(&fragments(n)[(n + index) % 3])).unwrap()
        });
    });
    appliance.settle();
    let frames = arrived(&appliance.servers);
    let counts: Vec<usize> = (0..1000)
        .map(|n| fragments(n).iter().filter(|piece| frames.contains_key(&Link::Plain.frame(piece))).count())
        .collect();
    assert!(counts.iter().all(|&count| count == 0 || count == 3) && counts.contains(&0));
    assert_eq!(3 * appliance.metric(&["messages_total", "normal", "forwarded"]), frames.len() as u64);
}

#[test]
fn a_call_is_followed_in_both_directions_whichever_queues_they_take() {
    let Some(mut appliance) = Appliance::idle(Veth { queues: 4, ..Veth::default() }, "") else { return };
    // One port with fewer queues: the workers share out the other's.
    appliance.lab.servers.output("ethtool", "-L eth0 tx 2").unwrap();
    appliance.lab.appliance.output("ethtool", "-L core rx 2").unwrap();
    appliance.run();
    assert_eq!(appliance.metric(&["workers"]), 2);
    for n in 0..40 {
        let (id, caller, server) =
            (n.to_string(), |port: u16| at(&format!("198.18.0.{n}:{port}")), at("192.0.2.2:5060"));
        assert_eq!(appliance.mark_of(&Ip::udp(caller(5060), server, emergency(&id))), 40);
        let answer = Ip::udp(server, caller(6000 + n), response(200, "INVITE", &id));
        assert_eq!(appliance.pass_back(&answer.frame()), answer.marked(40).frame());
        assert_eq!(appliance.mark_of(&Ip::udp(caller(7000 + n), server, in_dialog("BYE", &id))), 40);
    }
}

#[test]
fn an_emergency_promotes_its_tcp_connection_without_reordering_it() {
    let Some(appliance) = Appliance::start("limit = 400") else { return };
    for port in 7000..7005 {
        let (caller, server) = (at(&format!("192.0.2.1:{port}")), at("192.0.2.2:5060"));
        appliance.pass(&Ip::tcp(caller, server, (0, 0), SYN, "").frame());
        let mut sequence = 1;
        let segments: Vec<Ip> = (0..60)
            .map(|n| if n == 40 { emergency } else { ordinary }(&format!("{port}-{n}")))
            .map(|message| {
                sequence += message.len() as u32;
                Ip::tcp(caller, server, (sequence - message.len() as u32, 1), ACK, message)
            })
            .collect();
        segments.iter().for_each(|segment| appliance.send(segment));
        for (n, segment) in segments.iter().enumerate() {
            let frame = next(&appliance.servers);
            assert!(
                frame == segment.marked(40).frame() || (n < 40 && frame == segment.frame()),
                "segment {n}"
            );
        }
    }
}
