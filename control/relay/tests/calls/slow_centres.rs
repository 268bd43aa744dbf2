//! A server that was passed over is still listened to, and a caller is refused only when nobody can answer.

use bluelight_records::Happening;
use bluelight_sip::{Name, Server, Transport};

use crate::network::{Link, Network, SOS};
use crate::phone::{Phone, Wire};

fn two_servers_of_one_centre(network: &Network) -> [Phone<Link>; 2] {
    let servers = [network.centre(), network.centre()];
    network.world().targets = vec!["sip:psap@psap.example".into()];
    network.world().servers =
        servers.iter().map(|it| Server { transport: Transport::Udp, address: it.wire.address() }).collect();
    servers
}

#[test]
fn either_server_of_a_centre_may_answer_whatever_the_other_says() {
    for (winner, others_word) in [(1, 100), (1, 180), (1, 480), (0, 100), (0, 180), (0, 480), (0, 503)] {
        let network = Network::new();
        let (mut caller, mut servers) = (network.caller(), two_servers_of_one_centre(&network));
        caller.dial(SOS, "");
        network.wait(2.1);
        let invites = servers.each_mut().map(|server| server.expect("INVITE"));
        servers[1 - winner].respond(&invites[1 - winner], others_word);
        caller.count("");
        servers[winner].respond(&invites[winner], 180);
        caller.expect("180 INVITE");
        servers[winner].respond(&invites[winner], 200);
        caller.expect("200 INVITE");
        servers[1 - winner].expect(if others_word < 200 { "CANCEL" } else { "ACK" });
        caller.hang_up(&mut servers[winner]);
    }
}

#[test]
fn a_slow_centre_is_asked_again_and_waited_for_when_the_rest_have_failed() {
    let network = Network::new();
    let (mut caller, mut slow, mut last) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    network.wait(2.1);
    slow.count("");
    last.serve("INVITE", 500);
    network.wait(10.0);
    caller.expect_nothing();
    slow.pick_up(&mut caller);
    assert_eq!(network.results(), ["silent", "500", "200"]);
}

#[test]
fn the_refusal_comes_once_the_slow_centre_has_timed_out() {
    let network = Network::new();
    let (mut caller, _dead, mut last) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    network.wait(2.1);
    last.serve("INVITE", 486);
    network.wait(29.0);
    caller.expect_nothing();
    network.wait(1.0);
    caller.expect("486 INVITE");
}

#[test]
fn a_centre_that_rang_too_long_rings_again_when_the_rest_have_failed() {
    let network = Network::new();
    let (mut caller, mut busy, mut last) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    let invite = busy.serve("INVITE", 180);
    caller.expect("180 INVITE");
    network.wait(60.1);
    last.serve("INVITE", 503);
    busy.serve("CANCEL", 200);
    busy.respond(&invite, 487);
    busy.expect("ACK");
    busy.pick_up(&mut caller);
    assert_eq!(network.results(), ["unanswered", "503", "200"]);
}

#[test]
fn a_centre_whose_ringing_was_never_heard_is_still_cancelled() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    centre.expect("INVITE");
    caller.sibling("CANCEL");
    network.wait(4.1);
    centre.expect("CANCEL");
}

#[test]
fn an_answer_after_a_refusal_is_hung_up_on() {
    let network = Network::new();
    let (mut caller, mut first, mut second) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    let invite = first.serve("INVITE", 408);
    first.expect("ACK");
    second.pick_up(&mut caller);
    first.respond(&invite, 200);
    first.expect("ACK");
    first.expect("BYE");
    caller.expect_nothing();
}

#[test]
fn a_call_whose_connection_breaks_is_sent_again_or_moves_on_within_a_second() {
    for (provisional, comes_back) in [(None, true), (None, false), (Some(180), true), (Some(180), false)] {
        let network = Network::new();
        let (mut caller, mut centre, mut next) = (network.caller(), network.centre(), network.centre());
        network.world().targets[0] += ";transport=tcp";
        network.world().takes_tcp.push(centre.wire.address());
        caller.dial(SOS, "");
        let invite = centre.expect("INVITE");
        provisional.into_iter().for_each(|status| drop(centre.respond(&invite, status)));
        caller.count("");
        network.tell(|relay| relay.disconnected(centre.wire.arrival.as_ref().unwrap(), true));
        assert_eq!(centre.wire.receive().as_deref(), Some(&invite.bytes()[..]));
        if comes_back {
            centre.respond(&invite, 100);
        }
        network.wait(1.01);
        assert_eq!(next.count("INVITE") == 0, comes_back);
    }
}

#[test]
fn a_call_taker_gets_an_ack_from_a_caller_who_has_vanished_and_then_a_bye() {
    for vanishes in [true, false] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        caller.dial(SOS, "");
        let invite = centre.serve("INVITE", 200);
        centre.expect_nothing();
        centre.respond(&invite, 200);
        assert_eq!(centre.expect("ACK").get(Name::To), Some(&*centre.local));
        caller.expect("200 INVITE");
        if !vanishes {
            caller.send("ACK");
        }
        network.wait(32.1);
        assert_eq!(centre.count("BYE") == 1, vanishes);
        assert_eq!(network.record().events.iter().any(|event| event.what == Happening::TimedOut), vanishes);
    }
}

#[test]
fn the_relay_never_acknowledges_an_offer_that_only_the_caller_can_answer() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.aim(SOS).send("INVITE");
    let invite = centre.serve("INVITE", 200);
    centre.respond(&invite, 200);
    centre.expect_nothing();
}
