//! A Linux router behind the appliance, with the queues that we ship and a link that is too slow.

use bluelight_bench::lab::{ETH0, End, Namespace, Veth};
use bluelight_testkit::sip::{emergency, response, with_media};
use bluelight_testkit::wire::{Ip, Link};

use crate::appliance::{Appliance, answer, arrived, at, call, paced};
use crate::hardware::{bulk, outcome};

const QUEUES: &str = include_str!("../../images/router/queues");
/// The values that the queues look for.
pub const LINK_MARKS: &str = "[pcp]\nemergency = 4\nmedia = 5\n[mpls_tc]\nemergency = 4\nmedia = 5\n";
pub const NO_DSCP: &str = "[dscp]\nemergency = 'keep'\nmedia = 'keep'\n";
pub const SENT: usize = 100;

pub fn rtp(n: usize) -> Ip {
    Ip::udp(at("192.0.2.1:4000"), at("192.0.2.2:6000"), format!("urgent{n:154}"))
}

pub fn place_a_call(appliance: &Appliance) {
    appliance.pass(&call(with_media(&emergency("c"), at("192.0.2.1:0").ip(), 4000)).frame());
    appliance.pass_back(&answer(response(200, "INVITE", "c")).frame());
}

/// How many of [`SENT`] emergency INVITEs, and of as many media frames, cross a link that has five times its
/// rate of bulk traffic. The lab's servers are the router, which routes untagged frames and switches the rest.
pub fn survivors(config: &str, link: Link, mark: &str) -> Option<[usize; 2]> {
    let appliance = Appliance::start(config)?;
    let (router, beyond) = (&appliance.lab.servers, Namespace::new().unwrap());
    let far = End { namespace: &beyond, name: ETH0, mac: [2, 0, 0, 0, 7, 2] };
    Veth::default().join(End { namespace: router, name: "slow", mac: [2, 0xbb, 0, 0, 7, 1] }, far).unwrap();
    place_a_call(&appliance);
    let steps: &[&str] = match link {
        Link::Plain => &[
            "address flush dev eth0",
            "link set eth0 address 02:bb:00:00:00:02",
            "route add 192.0.2.2 dev slow",
            "neighbour add 192.0.2.2 dev slow lladdr 02:00:00:00:00:ff",
        ],
        _ => &["link add br0 up type bridge", "link set eth0 master br0", "link set slow master br0"],
    };
    steps.iter().for_each(|step| drop(router.ip(step).unwrap()));
    router.sysctl("ipv4/ip_forward", "1").unwrap();
    // Busybox's shell would run its own `tc`.
    let script = format!("tc() {{ \"$(which tc)\" \"$@\"; }}\n{QUEUES}");
    assert_eq!(
        outcome(router.command("sh").args(["-c", &script, "queues", "slow", "4", mark])),
        (0, String::new())
    );

    let tap = beyond.tap(ETH0).unwrap();
    let send = |ip: Ip| appliance.callers.send(&link.frame(&ip.packet())).unwrap();
    // A queue of bytes has room for a short frame sooner, so the bulk is as short as the media.
    paced(12_000, 100 * SENT, |n| {
        send(bulk(188));
        if n % 100 == 99 {
            [rtp(n), call(emergency(&n.to_string()))].into_iter().for_each(send);
        }
    });
    let frames = arrived(&tap);
    assert!(frames.values().sum::<usize>() < 90 * SENT, "the link was not congested");
    let holding =
        |text: &[u8]| frames.keys().filter(|it| it.windows(text.len()).any(|part| part == text)).count();
    Some([holding(b"INVITE urn"), holding(b"urgent")])
}
