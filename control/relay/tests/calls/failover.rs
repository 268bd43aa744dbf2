//! A centre that refuses or stays silent gives way to the next.

use bluelight_records::Outcome;
use bluelight_sip::{Name, Server, Transport};

use crate::network::{Network, SOS};
use crate::phone::Wire;

#[test]
fn every_refusal_is_acknowledged_and_hidden_from_the_caller() {
    for status in [302, 401, 404, 486, 500, 503, 603] {
        let network = Network::new();
        let (mut caller, mut first, mut second) = (network.caller(), network.centre(), network.centre());
        caller.dial(SOS, "");
        let invite = first.serve("INVITE", status);
        assert_eq!(first.expect("ACK").get(Name::Via), invite.get(Name::Via));
        second.pick_up(&mut caller);
        assert_eq!(network.results(), [status.to_string(), "200".into()]);
        caller.hang_up(&mut second);
    }
}

#[test]
fn a_silent_centre_gets_three_tries_in_two_seconds() {
    let network = Network::new();
    let (mut caller, mut first, mut second) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    network.wait(1.99);
    second.expect_nothing();
    network.wait(0.02);
    second.pick_up(&mut caller);
    network.wait(60.0);
    assert_eq!((first.count("INVITE"), network.results()), (3, vec!["silent".into(), "200".into()]));
}

#[test]
fn a_centre_that_only_tries_or_only_rings_is_cancelled() {
    for (status, limit, result) in [(100, 6.0, "silent"), (180, 60.0, "unanswered")] {
        let network = Network::new();
        let (mut caller, mut first, mut second) = (network.caller(), network.centre(), network.centre());
        caller.dial(SOS, "");
        let invite = first.serve("INVITE", status);
        caller.count("");
        network.wait(limit - 0.1);
        second.expect_nothing();
        network.wait(0.2);
        first.serve("CANCEL", 200);
        first.respond(&invite, 487);
        first.expect("ACK");
        second.pick_up(&mut caller);
        assert_eq!(network.results(), [result, "200"]);
    }
}

#[test]
fn the_last_centre_may_take_its_time() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    network.wait(20.0);
    let invite = centre.serve("INVITE", 180);
    network.wait(300.0);
    centre.respond(&invite, 200);
    caller.expect("180 INVITE");
    caller.expect("200 INVITE");
}

#[test]
fn a_late_answer_wins_if_it_is_the_first_and_is_hung_up_on_if_not() {
    let network = Network::new();
    let (mut caller, mut slow, mut second) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    network.wait(2.1);
    let invite = second.serve("INVITE", 100);
    slow.pick_up(&mut caller);
    second.expect("CANCEL");
    second.respond(&invite, 200);
    second.expect("ACK");
    second.serve("BYE", 200);
    caller.hang_up(&mut slow);
    assert_eq!(network.record().centre.unwrap().to_string(), slow.uri());
}

#[test]
fn when_all_fail_the_caller_gets_the_most_useful_response() {
    for (refusals, expected) in [([486, 480], "480"), ([422, 486], "422"), ([486, 503], "500")] {
        let network = Network::new();
        let (mut caller, centres) = (network.caller(), [network.centre(), network.centre()]);
        caller.dial(SOS, "");
        centres
            .into_iter()
            .zip(refusals)
            .for_each(|(mut centre, status)| drop(centre.serve("INVITE", status)));
        caller.expect(&format!("{expected} INVITE"));
        assert_eq!(network.record().outcome, Outcome::Failed);
    }
    let network = Network::new();
    let (mut caller, _silent) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    network.wait(32.1);
    caller.expect("408 INVITE");
}

#[test]
fn each_server_of_a_domain_is_tried_with_a_branch_of_its_own() {
    let network = Network::new();
    let (mut caller, mut servers) =
        (network.caller(), [network.centre(), network.centre(), network.centre()]);
    network.world().targets = vec!["sip:psap@psap.example".into()];
    network.world().servers =
        servers.iter().map(|s| Server { transport: Transport::Udp, address: s.wire.address() }).collect();
    caller.dial(SOS, "");
    let first = servers[0].serve("INVITE", 503);
    servers[1].expect("INVITE");
    network.wait(2.1);
    assert_ne!(servers[2].pick_up(&mut caller).get(Name::Via), first.get(Name::Via));
}

#[test]
fn a_call_goes_on_without_tls_when_that_fails() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.phone("psap", "198.51.100.1:5060"));
    network.world().targets = vec!["sips:psap@198.51.100.1".into()];
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
}

#[test]
fn a_route_that_never_comes_gives_the_default_route() {
    let network = Network::new();
    let (mut caller, mut default) = (network.caller(), network.phone("default", "198.51.100.99:5060"));
    network.world().router_hangs = true;
    caller.dial(SOS, "");
    network.wait(6.1);
    assert_eq!(default.pick_up(&mut caller).get(Name::OwnLocation), Some("none;default-route"));
}

#[test]
fn a_hung_disk_holds_one_answer_for_fifty_milliseconds_and_no_other() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    network.world().disk_hangs = true;
    caller.dial(SOS, "");
    centre.serve("INVITE", 200);
    caller.expect_nothing();
    network.wait(0.051);
    caller.expect("200 INVITE");
    for _ in 0..100 {
        caller.dial(SOS, "");
        centre.pick_up(&mut caller);
        network.wait(1.0);
    }
}
