//! An emergency call's media is marked in the kernel, and survives a saturated link.

use std::thread;
use std::time::Duration;

use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_body, with_media};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::wire::flags::ACK;

use crate::appliance::{Appliance, answer, arrived, at, call, paced};

fn rtp(from: u16, to: u16, n: usize) -> Ip {
    Ip::udp(([192, 0, 2, 1], from).into(), ([192, 0, 2, 2], to).into(), format!("{n:160}"))
}

fn set_up(appliance: &Appliance, invite: &str, id: &str, ports: (u16, u16)) {
    appliance.mark_of(&call(with_media(invite, at("192.0.2.1:0").ip(), ports.0)));
    appliance.pass_back(
        &answer(with_media(&response(200, "INVITE", id), at("192.0.2.2:0").ip(), ports.1)).frame(),
    );
}

#[test]
fn media_is_marked_until_the_call_ends_or_goes_idle() {
    let Some(appliance) = Appliance::start("media_idle_seconds = 2") else { return };
    set_up(&appliance, &ordinary("o"), "o", (3000, 5000));
    set_up(&appliance, &emergency("idle"), "idle", (4100, 6100));
    set_up(&appliance, &emergency("e"), "e", (4000, 6000));
    // Audio, its RTCP, video, audio through a NAT, and the ordinary call.
    let marks = [(4000, 6000), (4001, 6001), (4002, 6002), (50_000, 6000), (3000, 5000)]
        .map(|(from, to)| appliance.mark_of(&rtp(from, to, 0)));
    assert_eq!(marks, [46, 46, 46, 46, 0]);
    let back = Ip::udp(at("192.0.2.2:6000"), at("192.0.2.1:4000"), [0x80; 172]);
    assert_eq!(appliance.pass_back(&back.frame()), back.marked(46).frame());

    for n in 0..25 {
        thread::sleep(Duration::from_millis(100));
        assert_eq!(appliance.mark_of(&rtp(4000, 6000, n)), 46);
    }
    assert_eq!(appliance.mark_of(&rtp(4100, 6100, 0)), 0);
    assert_eq!(appliance.mark_of(&call(in_dialog("BYE", "e"))), 40);
    assert_eq!(appliance.mark_of(&rtp(4000, 6000, 0)), 0);
}

#[test]
fn msrp_is_marked_whoever_opens_it_and_no_strangers_chat_with_the_same_server() {
    let Some(appliance) = Appliance::start("") else { return };
    let chat = |message: &str, host: &str, port: u16| {
        let path = format!("a=path:msrp://{host}:{port}/s;tcp");
        with_body(message, &format!("v=0\r\nc=IN IP4 {host}\r\nm=message {port} TCP/MSRP *\r\n{path}\r\n"))
    };
    appliance.mark_of(&call(chat(&emergency("e"), "192.0.2.1", 7654)));
    appliance.pass_back(&answer(chat(&response(200, "INVITE", "e"), "192.0.2.9", 2855)).frame());
    let segment = |from: &str, to: &str| Ip::tcp(at(from), at(to), (1, 1), ACK, "MSRP a786 SEND\r\n");
    let marks = || {
        [
            ("192.0.2.1:50000", "192.0.2.9:2855"),
            ("192.0.2.1:7654", "192.0.2.9:50000"),
            ("192.0.2.3:50000", "192.0.2.9:2855"),
            ("192.0.2.1:50000", "192.0.2.9:443"),
        ]
        .map(|(from, to)| appliance.mark_of(&segment(from, to)))
    };
    assert_eq!(marks(), [46, 46, 0, 0]);
    let back = segment("192.0.2.9:2855", "192.0.2.1:50000");
    assert_eq!(appliance.pass_back(&back.frame()), back.marked(46).frame());
    appliance.mark_of(&call(in_dialog("BYE", "e")));
    assert_eq!(marks(), [0; 4]);
}

#[test]
fn bulk_is_policed_so_that_a_saturated_link_loses_no_emergency() {
    let Some(appliance) = Appliance::start("link_rate = '10M'") else { return };
    set_up(&appliance, &emergency("e"), "e", (4000, 6000));
    let bulk = |n: usize| Ip::udp(at("192.0.2.1:9"), at("192.0.2.2:9"), format!("{n:1400}"));
    let urgent = |n: usize| [(rtp(4000, 6000, n), 46), (call(emergency(&n.to_string())), 40)];
    let time = paced(5000, 7500, |n| {
        appliance.send(&bulk(n));
        urgent(n).iter().filter(|_| n % 50 == 0).for_each(|(ip, _)| appliance.send(ip));
    });
    let frames = arrived(&appliance.servers);
    assert!(
        (0..7500)
            .step_by(50)
            .flat_map(urgent)
            .all(|(ip, dscp)| frames.contains_key(&ip.marked(dscp).frame()))
    );
    // All that left would have fitted the link, with Ethernet's 24 bytes around each frame.
    let bits: usize = frames.keys().map(|frame| 8 * (frame.len() + 24)).sum();
    let share_of_link = bits as f64 / (10e6 * time.as_secs_f64());
    assert!((0.5..1.0).contains(&share_of_link), "{share_of_link}");
}
