//! Requests within a call.

use bluelight_records::Happening;
use bluelight_relay::{Census, Reception, Settings};
use bluelight_sip::{Message, Name};

use crate::network::{CALLED, Network, RELAY, SOS};
use crate::phone::{SDP, Wire, body};

#[test]
fn every_method_passes_both_ways_whether_proxied_or_anchored() {
    for keep_connection in [false, true] {
        let network = Network::with(Settings { keep_connection, ..Settings::default() });
        let (mut caller, mut centre) = (network.caller(), network.centre());
        caller.dial(SOS, "Supported: 100rel\r\n");
        let invite = centre.expect("INVITE");
        centre.respond_with(&invite, 183, "Require: 100rel\r\nRSeq: 7\r\n", "");
        caller.expect("183 INVITE");
        caller.request("PRACK", "RAck: 7 1 INVITE\r\n", "", "");
        assert_eq!(centre.serve("PRACK", 200).get(Name::RAck), Some("7 1 INVITE"));
        caller.expect("200 PRACK");
        centre.respond(&invite, 200);
        caller.expect("200 INVITE");
        caller.send("ACK");
        assert_eq!(centre.expect("ACK").cseq().number, 1);
        for _ in 0..2 {
            for method in
                ["UPDATE", "INFO", "OPTIONS", "MESSAGE", "REFER", "NOTIFY", "SUBSCRIBE", "!odd-*_`.%'~"]
            {
                caller.request(method, "", "text/plain", method);
                let request = centre.serve(method, 200);
                assert_eq!(
                    (&*body(&request), request.uri(), request.get(Name::Route)),
                    (method, &*centre.uri(), None)
                );
                caller.expect(&format!("200 {method}"));
            }
            caller.request("INVITE", "", SDP, &caller.sdp());
            centre.pick_up(&mut caller);
            std::mem::swap(&mut caller, &mut centre);
        }
        centre.hang_up(&mut caller);
        assert_eq!(network.record().events[0].what, Happening::CentreHungUp);
    }
}

#[test]
fn a_diverted_caller_sees_only_the_address_that_it_called() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
    assert!(caller.route[0].starts_with(&format!("<sip:{CALLED};lr;bluelight=")));
    assert!(centre.route[0].starts_with(&format!("<sip:{RELAY};lr;bluelight=")));
    network.restart(false);
    let bye = centre.hang_up(&mut caller);
    assert!(bye.get(Name::Via).unwrap().contains(CALLED));
    assert_eq!(caller.wire.arrival, Some(caller.wire.flow));
}

#[test]
fn the_relays_own_request_is_declined_when_it_crosses_the_wire() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    caller.dial(SOS, "");
    assert_eq!(network.world().last_reception, Some(Reception::Taken));
    caller.wire.send(centre.expect("INVITE").bytes());
    assert_eq!(network.world().last_reception, Some(Reception::Declined));
    caller.dial("sip:friend@example.net", "");
    assert_eq!(network.world().last_reception, Some(Reception::Declined));
    caller.expect_nothing();
}

#[test]
fn a_call_survives_a_restart_even_without_its_record() {
    for with_records in [true, false] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        caller.dial(SOS, "");
        centre.pick_up(&mut caller);
        network.restart(with_records);
        caller.hang_up(&mut centre);
        assert_eq!(network.record().ended.is_some(), with_records);
    }
}

#[test]
fn a_call_that_was_ringing_at_a_restart_can_be_answered() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    let invite = centre.serve("INVITE", 100);
    network.restart(true);
    centre.respond(&invite, 200);
    assert_eq!(caller.expect("200 INVITE").vias().count(), 1);
    caller.hang_up(&mut centre);
    assert_eq!(network.record().outcome.as_str(), "answered");
}

#[test]
fn a_caller_behind_a_nat_is_reached_at_its_public_address_as_that_changes() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    let private = |request: String| request.replace("192.0.2.1:5062", "10.0.0.5:5060");
    let invite = private(caller.aim(SOS).compose("INVITE", "", "", ""));
    caller.wire.send(invite.as_bytes());
    let invite = centre.pick_up(&mut caller);
    assert!(invite.list(Name::Via).last().unwrap().ends_with(";received=192.0.2.1;rport=5062"));
    caller.wire.flow.peer.set_port(40_000);
    caller.send("INFO");
    centre.serve("INFO", 200);
    caller.expect("200 INFO");
    assert_eq!(centre.hang_up(&mut caller).uri(), "sip:0300000001@10.0.0.5:5060");
}

#[test]
fn user_agents_that_ignore_record_route_still_complete() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial("sip:112@192.0.2.9", "");
    centre.pick_up(&mut caller);
    (caller.route, caller.target) = (Vec::new(), "sip:112@192.0.2.9".to_owned());
    assert_eq!(caller.hang_up(&mut centre).uri(), centre.uri());
}

#[test]
fn proxies_on_both_sides_stay_in_the_route() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    let (near, far) = ("<sip:near.example;lr>", "<sip:198.51.100.1:5071;lr>");
    caller.dial(SOS, &format!("Record-Route: {near}\r\n"));
    let invite = crate::phone::text(&centre.expect("INVITE")).replacen(
        "Record-Route:",
        &format!("Record-Route: {far},"),
        1,
    );
    centre.respond(&Message::parse(invite.into()).unwrap(), 200);
    caller.expect("200 INVITE");
    assert_eq!((caller.route.remove(0).as_str(), caller.route.len()), (near, 2));
    centre.route.remove(0);
    centre.send("INFO");
    assert_eq!(caller.expect("INFO").get(Name::Route), Some(near));
    assert_eq!(caller.hang_up(&mut centre).get(Name::Route), Some(far));
}

#[test]
fn nothing_is_left_once_calls_and_their_timers_have_ended() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    for round in 0..300 {
        caller.user = format!("03{round:08}");
        caller.dial(SOS, "");
        match round % 3 {
            0 => drop(centre.expect("INVITE")),
            1 => drop(centre.pick_up(&mut caller)),
            _ => drop((centre.pick_up(&mut caller), caller.hang_up(&mut centre))),
        }
    }
    network.wait(13.0 * 3600.0);
    assert_eq!(network.tell(|relay| (relay.census(), relay.next_deadline())), (Census::default(), None));
    assert!(network.records().iter().all(|record| record.ended.is_some()));
}
