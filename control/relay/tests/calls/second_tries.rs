//! An INVITE that comes again: after a refusal, after a 422, in a spiral, and after a REFER.

use bluelight_sip::Name;

use crate::network::{Network, SOS};
use crate::phone::{Wire, text};

#[test]
fn the_ack_and_the_cancel_of_a_second_try_are_not_taken_for_the_firsts() {
    // Which of the two transactions sorts first is random.
    for round in 0..40 {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        let invite = caller.dial(SOS, "");
        centre.serve("INVITE", 503);
        centre.expect("ACK");
        caller.count("");
        caller.wire.send(invite.replace("branch=z9hG4bK", "branch=z9hG4bKagain").as_bytes());
        if round % 2 == 0 {
            centre.pick_up(&mut caller);
        } else {
            centre.serve("INVITE", 100);
            caller.wire.send(invite.replace("INVITE", "CANCEL").replace("z9hG4bK", "z9hG4bKodd").as_bytes());
            centre.expect("CANCEL");
        }
    }
}

#[test]
fn a_caller_gets_one_422_and_a_second_diverts_the_call() {
    let timer = "Supported: timer\r\nSession-Expires: 300\r\n";
    for accepts_the_retry in [true, false] {
        let network = Network::new();
        let (mut caller, mut right, mut default) =
            (network.diverted_caller(), network.centre(), network.centre());
        caller.dial(SOS, timer);
        let invite = right.expect("INVITE");
        right.respond_with(&invite, 422, "Min-SE: 1800\r\n", "");
        right.expect("ACK");
        assert_eq!(caller.next().unwrap().get(Name::MinSe), Some("1800"));
        default.expect_nothing();
        caller.request("INVITE", &timer.replace("300", "1800"), "", "");
        if accepts_the_retry {
            right.pick_up(&mut caller);
        } else {
            let invite = right.expect("INVITE");
            right.respond_with(&invite, 422, "Min-SE: 3600\r\n", "");
            default.pick_up(&mut caller);
        }
    }
}

#[test]
fn a_caller_that_knows_no_session_timers_is_not_sent_a_422() {
    let network = Network::new();
    let (mut caller, mut right, mut default) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    let invite = right.expect("INVITE");
    right.respond_with(&invite, 422, "Min-SE: 1800\r\n", "");
    default.pick_up(&mut caller);
}

#[test]
fn a_call_that_comes_back_goes_to_any_centre_but_one_that_it_has_been_to() {
    for is_mapped_elsewhere in [true, false] {
        let network = Network::new();
        let (mut caller, mut west, mut east) = (network.caller(), network.centre(), network.centre());
        caller.dial(SOS, "");
        let back = text(&west.expect("INVITE"))
            .replace(&format!("Route: <{};lr>\r\n", west.uri()), "")
            .replacen("Via:", "Via: SIP/2.0/UDP 198.51.100.1:5071;branch=z9hG4bKx\r\nVia:", 1);
        if is_mapped_elsewhere {
            network.world().targets.reverse();
        }
        west.wire.send(back.as_bytes());
        if is_mapped_elsewhere {
            east.serve("INVITE", 486);
        }
        west.expect(if is_mapped_elsewhere { "486 INVITE" } else { "482 INVITE" });
        assert_eq!(west.count("INVITE") + east.count("INVITE"), 0);
    }
}

#[test]
fn only_a_centres_refer_to_a_known_centre_lets_its_own_caller_call_there() {
    let network = Network::new();
    let (mut caller, mut east) = (network.caller(), network.centre());
    let (mut west, stranger) = (network.centre(), "sip:shop@203.0.113.9");
    network.tell(|relay| relay.know_centres(&[west.uri().parse().unwrap()]));
    caller.dial("sip:184110@example.net", "");
    east.pick_up(&mut caller);
    caller.request("REFER", &format!("Refer-To: <{}>\r\n", west.uri()), "", "");
    east.expect("REFER");
    let (mut again, mut other) = (network.caller(), network.phone("0300000001", "192.0.2.77:5062"));
    again.dial(&west.uri(), "");
    again.expect("403 INVITE");

    for target in [stranger.to_owned(), format!("{}?Replaces=x", west.uri())] {
        east.request("REFER", &format!("r: <{target}>\r\n"), "", "");
        caller.expect("REFER");
    }
    again.dial(stranger, "");
    again.expect("403 INVITE");
    other.dial(&west.uri(), "");
    other.expect("403 INVITE");
    network.world().targets.reverse();
    again.dial(&west.uri(), "");
    let invite = west.pick_up(&mut again);
    assert_eq!(invite.uri(), "urn:service:sos.police");
    assert!(!text(&invite).contains("0300000001"), "the caller withheld their number");
}
