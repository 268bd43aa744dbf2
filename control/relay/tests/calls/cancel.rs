//! Retransmissions, and CANCEL at each moment.

use bluelight_records::Outcome;

use crate::network::{Network, SOS};
use crate::phone::Wire;

#[test]
fn a_retransmitted_request_is_forwarded_once_and_gets_the_last_response() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    let invite = caller.dial(SOS, "");
    let received = centre.serve("INVITE", 180);
    caller.wire.send(invite.as_bytes());
    assert_eq!(caller.count("SIP/2.0 180"), 2);
    centre.respond(&received, 200);
    caller.expect("200 INVITE");
    caller.send("ACK");
    let bye = caller.send("BYE");
    centre.expect("ACK");
    centre.serve("BYE", 200);
    [invite, bye].iter().for_each(|request| caller.wire.send(request.as_bytes()));
    assert_eq!((centre.count(""), caller.count("SIP/2.0 200"), network.records().len()), (0, 3, 1));
}

#[test]
fn a_final_response_is_repeated_until_its_ack() {
    for status in [200, 486] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        caller.dial(SOS, "");
        centre.serve("INVITE", status);
        caller.expect(&format!("{status} INVITE"));
        network.wait(4.0);
        assert_eq!(caller.count("SIP/2.0"), 3);
        if status == 200 {
            drop(caller.send("ACK"))
        } else {
            caller.sibling("ACK")
        }
        network.wait(40.0);
        assert_eq!((caller.count(""), centre.count("ACK")), (0, 1));
    }
}

#[test]
fn a_repeated_answer_reaches_the_caller_whose_ack_was_lost() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    let invite = centre.pick_up(&mut caller);
    centre.respond(&invite, 200);
    assert_eq!(caller.count("SIP/2.0 200"), 1);
}

#[test]
fn a_ringing_call_is_cancelled_and_goes_nowhere_else() {
    let network = Network::new();
    let (mut caller, mut centre, mut other) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    let invite = centre.serve("INVITE", 180);
    caller.expect("180 INVITE");
    caller.sibling("CANCEL");
    caller.expect("200 CANCEL");
    network.wait(0.6);
    assert_eq!(centre.count("CANCEL"), 2);
    centre.respond(&invite, 487);
    caller.expect("487 INVITE");
    other.expect_nothing();
    assert_eq!(network.record().outcome, Outcome::Abandoned);
}

#[test]
fn a_cancel_waits_for_the_centres_first_response() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    let invite = centre.expect("INVITE");
    caller.sibling("CANCEL");
    caller.expect("200 CANCEL");
    caller.expect("487 INVITE");
    centre.expect_nothing();
    centre.respond(&invite, 180);
    centre.expect("CANCEL");
    centre.respond(&invite, 200);
    centre.expect("ACK");
    centre.expect("BYE");
    caller.expect_nothing();
}

#[test]
fn an_answer_that_crosses_the_cancel_reaches_the_caller() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    let invite = centre.serve("INVITE", 100);
    caller.sibling("CANCEL");
    centre.respond(&invite, 200);
    centre.serve("CANCEL", 200);
    caller.expect("200 CANCEL");
    caller.expect("200 INVITE");
    caller.hang_up(&mut centre);
}

#[test]
fn a_call_cancelled_before_its_route_is_known_is_recorded_with_it() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    network.world().router_hangs = true;
    caller.dial(SOS, "");
    caller.sibling("CANCEL");
    caller.expect("200 CANCEL");
    caller.expect("487 INVITE");
    network.world().router_hangs = false;
    network.wait(1.0);
    centre.expect_nothing();
    let record = network.record();
    assert_eq!((record.outcome, record.centre.unwrap().to_string()), (Outcome::Abandoned, centre.uri()));
}

#[test]
fn nobody_else_can_cancel_a_call() {
    let network = Network::new();
    let (mut caller, mut centre, mut other) =
        (network.caller(), network.centre(), network.phone("x", "203.0.113.5:5062"));
    let invite = caller.dial(SOS, "");
    centre.serve("INVITE", 180);
    other.wire.send(invite.replace("INVITE", "CANCEL").as_bytes());
    other.expect("481 CANCEL");
    centre.expect_nothing();
}
