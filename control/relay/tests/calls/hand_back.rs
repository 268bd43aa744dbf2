//! A diverted call that no centre takes goes on to the server that it was addressed to.

use bluelight_records::{Happening, Outcome};
use bluelight_relay::Reception;
use bluelight_sip::Message;

use crate::network::{CALLED, Network, SOS};
use crate::phone::Wire;

#[test]
fn a_call_that_every_route_refuses_or_ignores_is_handed_back_as_it_came() {
    for (status, result) in [(Some(503), "503"), (Some(404), "404"), (None, "silent")] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
        let invite = caller.dial(SOS, "");
        match status {
            Some(status) => drop(centre.serve("INVITE", status)),
            None => network.wait(2.01),
        }
        let [(flow, request)] = network.world().handed_back.clone().try_into().unwrap();
        assert_eq!((flow.peer, flow.local), (caller.wire.address(), CALLED.parse().unwrap()));
        assert_eq!(request, invite.as_bytes());
        let record = network.record();
        assert_eq!((record.outcome, record.events[0].what), (Outcome::Failed, Happening::HandedBack));
        assert_eq!(network.results(), [result]);

        network.wait(31.0);
        caller.expect_nothing();
        network.wait(1.0);
        assert_eq!(caller.count("SIP/2.0 408"), 1);
        assert_eq!(network.world().handed_back.len(), 6);
        assert_eq!(network.tell(|relay| relay.census().pending), 0);
    }
}

#[test]
fn the_server_has_the_call_from_then_on_and_its_answer_is_recorded() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    let invite = caller.dial(SOS, "");
    centre.serve("INVITE", 500);
    caller.wire.send(invite.as_bytes());
    assert_eq!(network.world().last_reception, Some(Reception::Declined));

    let answer = Network::new().caller().respond(&Message::parse(invite.clone().into()).unwrap(), 200);
    network.wait(0.1);
    for message in [invite, answer] {
        network.tell(|relay| relay.observe(message.into(), &caller.wire.flow));
    }
    network.wait(60.0);
    assert_eq!(network.world().handed_back.len(), 1);
    let outcomes: Vec<_> = network.records().iter().map(|record| (record.observed, record.outcome)).collect();
    assert_eq!(outcomes, [(false, Outcome::Failed), (true, Outcome::Answered)]);
}

#[test]
fn a_centre_that_answers_after_the_hand_back_is_hung_up_on() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    caller.dial(SOS, "");
    network.wait(3.0);
    centre.serve("INVITE", 200);
    centre.expect("ACK");
    centre.expect("BYE");
    caller.expect_nothing();
}

#[test]
fn a_last_centre_that_has_responded_keeps_the_call() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    caller.dial(SOS, "");
    let invite = centre.serve("INVITE", 100);
    network.wait(120.0);
    centre.respond(&invite, 200);
    assert!(caller.next().unwrap().status().unwrap().is_success());
    assert!(network.world().handed_back.is_empty());
}

#[test]
fn a_refusal_that_the_caller_can_act_on_goes_to_the_caller() {
    let network = Network::new();
    let (mut caller, mut centre, mut slow) = (network.diverted_caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    centre.serve("INVITE", 422);
    network.wait(10.0);
    caller.expect_nothing();
    slow.serve("INVITE", 500);
    assert_eq!(caller.next().unwrap().status().unwrap().code(), 422);
    assert!(network.world().handed_back.is_empty());
}

#[test]
fn a_diverted_caller_is_left_retransmitting_until_a_centre_has_been_offered_the_call() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    network.world().router_hangs = true;
    let invite = caller.dial(SOS, "");
    caller.wire.send(invite.as_bytes());
    assert_eq!(caller.count(""), 0);
    network.world().router_hangs = false;
    network.tell(|_| ());
    assert_eq!((caller.count("SIP/2.0 100"), centre.count("INVITE")), (1, 1));
}
