//! Known senders, the operator's list and a limit that finds itself, on the wire.

use std::fs;
use std::time::Duration;

use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_header, with_media};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{Appliance, answer, arrived, at, call, paced};

/// Sends an emergency call from a host, and gives the reason for which it was doubted.
fn doubt_of(appliance: &Appliance, host: u8, number: &str) -> Option<&'static str> {
    let count = |reason: &str| appliance.metric(&["doubtful_messages", reason]);
    let (seen, before) = (
        appliance.metric(&["seen_messages", "emergency"]),
        ["unknown", "redialling"].map(|it| (it, count(it))),
    );
    let invite = with_header(
        &emergency(&format!("{host}-{seen}")),
        &format!("From: <sip:{number}@example.net>;tag=1"),
    );
    appliance.pass(&Ip::udp(([198, 18, 0, host], 5060).into(), at("192.0.2.2:5060"), invite).frame());
    eventually("the count", || appliance.metric(&["seen_messages", "emergency"]) > seen);
    before.into_iter().find(|&(reason, before)| count(reason) > before).map(|(reason, _)| reason)
}

#[test]
fn a_registered_phone_is_known_after_a_kill_and_a_reboot_and_the_list_reloads() {
    let config = "access = 'access'\ncore = 'core'\nstate = 'state'\nlimit = 100\n";
    let Some(mut appliance) = Appliance::start(config) else { return };
    for host in 7..10 {
        let accepted =
            Ip::udp(at("192.0.2.2:5060"), ([198, 18, 0, host], 5060).into(), response(200, "REGISTER", "r"));
        appliance.pass_back(&accepted.frame());
    }
    assert_eq!([doubt_of(&appliance, 7, "1"), doubt_of(&appliance, 6, "1")], [None, Some("unknown")]);
    let file = appliance.folder.path().join("state/known-senders-access.bin");
    let entries = || {
        fs::read(&file).unwrap().as_chunks::<4>().0.iter().skip(16).filter(|word| **word != [0; 4]).count()
    };
    eventually("the file", || entries() == 3);

    appliance.daemon().signal(Signal::KILL);
    assert!(appliance.command("detach").output().unwrap().status.success());
    appliance.run();
    assert_eq!((appliance.metric(&["known_senders"]), doubt_of(&appliance, 7, "1")), (3, None));

    appliance.configure(&format!(
        "{config}doubtful_senders = '198.18.0.8'\ndoubtful_numbers = ['+81 3 1234 5678']"
    ));
    appliance.daemon().signal(Signal::HUP);
    appliance.daemon().wait_for("reloaded");
    let doubts =
        [(8, "1"), (9, "0312345678"), (9, "1")].map(|(host, number)| doubt_of(&appliance, host, number));
    assert_eq!(doubts, [Some("redialling"), Some("redialling"), None]);
}

#[test]
fn the_limit_falls_to_its_floor_when_the_servers_go_silent_and_is_logged() {
    let Some(appliance) = Appliance::start("limit = 'auto'\nlimit_floor = 70\nlimit_ceiling = 300") else {
        return;
    };
    assert_eq!(appliance.metric(&["limit_messages"]), 300);
    appliance.pass_back(&answer(response(200, "OPTIONS", "ping")).frame());
    let mut calls = 0..;
    eventually("the limit to fall", || {
        paced(1000, 100, |_| appliance.send(&call(ordinary(&calls.next().unwrap().to_string()))));
        appliance.metric(&["limit_messages"]) == 70
    });
    appliance.daemon().wait_for("the limit in force is 70 messages a second");

    appliance.configure("limit = 500");
    appliance.daemon().signal(Signal::HUP);
    appliance.daemon().wait_for("reloaded");
    std::thread::sleep(Duration::from_millis(100));
    assert_eq!(appliance.metric(&["limit_messages"]), 500);
}

#[test]
fn a_limit_that_cannot_find_itself_is_refused() {
    let Some(appliance) = Appliance::idle(Default::default(), "") else { return };
    for (arguments, cause) in [
        ("--one-port --limit auto", "answers pass unseen"),
        ("--core core --limit auto --limit-floor 9 --limit-ceiling 8", "above its ceiling"),
        ("--core core --limit automatic", "write \"auto\""),
    ] {
        let output = appliance.command(&format!("run --access access {arguments}")).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && complaint.contains(cause), "{complaint}");
    }
}

#[test]
fn forged_addresses_push_no_known_phones_call_out_of_the_tables() {
    let Some(appliance) = Appliance::start("limit = 100") else { return };
    appliance.pass_back(&answer(response(200, "REGISTER", "r")).frame());
    assert_eq!(appliance.mark_of(&call(with_media(&emergency("c"), at("192.0.2.1:0").ip(), 4000))), 40);
    paced(15_000, 75_000, |n| {
        let forged = (std::net::Ipv4Addr::from(0xc612_0000 + n as u32), 5060).into();
        appliance.send(&Ip::udp(forged, at("192.0.2.2:5060"), emergency(&n.to_string())));
    });
    appliance.settle();
    arrived(&appliance.servers);
    assert_eq!(appliance.mark_of(&Ip::udp(at("192.0.2.1:4000"), at("192.0.2.2:6000"), [0x80; 172])), 46);
    assert_eq!(appliance.mark_of(&call(in_dialog("BYE", "c"))), 40);
}
