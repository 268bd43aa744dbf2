//! Keeping the connection, and bringing the caller back.

use bluelight_records::Happening;
use bluelight_relay::{NotHeld, Settings};
use bluelight_sip::Name;

use crate::network::{Link, Network};
use crate::phone::{Phone, SDP, body};

const FIRE: &str = "sip:119@example.net";

/// A call whose caller has hung up, and whose centre has been told.
fn held() -> (Network, Phone<Link>, Phone<Link>) {
    let network = Network::with(Settings { keep_connection: true, ..Settings::default() });
    let (mut caller, mut centre) = (network.diverted_caller(), network.centre());
    caller.dial(FIRE, "");
    centre.pick_up(&mut caller);
    hang_up_and_be_held(&mut caller, &mut centre);
    (network, caller, centre)
}

#[track_caller]
fn hang_up_and_be_held(caller: &mut Phone<Link>, centre: &mut Phone<Link>) {
    caller.send("BYE");
    caller.expect("200 BYE");
    let told = centre.serve("INVITE", 200);
    assert_eq!((told.get(Name::OwnConnection), told.get(Name::From)), (Some("held"), Some(&*centre.remote)));
    assert!(body(&told).ends_with("a=inactive\r\n"));
    assert_eq!(centre.expect("ACK").cseq().number, told.cseq().number);
}

#[test]
fn only_the_centre_ends_a_held_call() {
    let (network, mut caller, mut centre) = held();
    network.wait(1700.0);
    assert!(network.record().held);
    centre.request("INVITE", "Session-Expires: 1800\r\n", SDP, &centre.sdp());
    assert!(body(&centre.expect("200 INVITE")).contains("a=inactive"));
    centre.send("ACK");
    centre.send("BYE");
    centre.expect("200 BYE");
    caller.expect_nothing();
    let events: Vec<_> = network.record().events.iter().map(|event| event.what).collect();
    assert_eq!(events, [Happening::Held, Happening::CentreHungUp]);
}

#[test]
fn the_timer_ends_a_held_call_across_a_restart() {
    let (network, _caller, mut centre) = held();
    network.wait(1000.0);
    network.restart(true);
    network.wait(799.0);
    centre.expect_nothing();
    network.wait(2.0);
    assert!(centre.expect("BYE").cseq().number > 2);
}

#[test]
fn the_centre_rings_back_by_a_re_invite_again_and_again() {
    let (network, mut caller, mut centre) = held();
    for version in [3, 5] {
        network.restart(true);
        caller.media_port += 2;
        centre.request("INVITE", "P-DCS-OSPS: RING\r\n", SDP, &centre.sdp());
        let ring = caller.serve("INVITE", 180);
        assert!(ring.get(Name::From).unwrap().starts_with("\"119\" <sip:119@"));
        assert_eq!((ring.get(Name::Priority), body(&ring)), (Some("psap-callback"), centre.sdp()));
        centre.expect("180 INVITE");
        caller.respond(&ring, 200);
        caller.expect("ACK");
        assert_eq!(
            body(&centre.expect("200 INVITE")),
            caller.sdp().replace(" 1 1 ", &format!(" 1 {version} "))
        );
        centre.send("ACK");
        caller.send("INFO");
        assert_eq!(centre.serve("INFO", 200).call_id(), centre.call_id);
        caller.expect("200 INFO");
        hang_up_and_be_held(&mut caller, &mut centre);
    }
}

#[test]
fn the_api_rings_back_and_the_centre_gets_the_new_session() {
    let (network, mut caller, mut centre) = held();
    let id = network.record().id;
    assert_eq!(network.tell(|relay| relay.ring_back(id)), Ok(()));
    caller.media_port = 7000;
    caller.serve("INVITE", 200);
    caller.expect("ACK");
    assert!(body(&centre.serve("INVITE", 200)).ends_with("m=audio 7000 RTP/AVP 0\r\n"));
    centre.expect("ACK");
    assert_eq!(network.tell(|relay| relay.ring_back(id)), Err(NotHeld));
    centre.hang_up(&mut caller);
}

#[test]
fn a_ring_back_that_fails_or_is_cancelled_leaves_the_call_held() {
    let (network, mut caller, mut centre) = held();
    centre.request("INVITE", "P-DCS-OSPS: RING\r\n", "", "");
    caller.serve("INVITE", 481);
    caller.expect("ACK");
    centre.expect("480 INVITE");
    centre.request("INVITE", "P-DCS-OSPS: RING\r\n", "", "");
    let ring = caller.serve("INVITE", 100);
    centre.sibling("CANCEL");
    caller.serve("CANCEL", 200);
    caller.respond(&ring, 487);
    centre.expect("200 CANCEL");
    centre.expect("487 INVITE");
    assert!(network.record().held);
}

#[test]
fn a_caller_who_dials_again_is_back_in_the_same_call() {
    for dialled in [FIRE, "sip:0312345678@example.net"] {
        let (network, mut caller, mut centre) = held();
        caller.dial(dialled, "");
        let invite = centre.serve("INVITE", 200);
        assert_eq!((invite.call_id(), invite.get(Name::OwnConnection)), (&*centre.call_id, Some("resumed")));
        centre.expect("ACK");
        assert_eq!(body(&caller.expect("200 INVITE")), centre.sdp());
        caller.send("ACK");
        centre.hang_up(&mut caller);
        assert!(network.record().events.iter().any(|event| event.what == Happening::Reconnected));
    }
}

#[test]
fn another_service_another_address_or_a_refusal_makes_a_new_call() {
    let (network, mut caller, mut centre) = held();
    let mut impostor = network.phone(&caller.user, "203.0.113.5:5060");
    impostor.dial(FIRE, "");
    caller.dial("sip:110@example.net", "");
    for _ in 0..2 {
        assert_eq!(centre.expect("INVITE").tag(Name::To), "");
    }
    caller.dial(FIRE, "");
    centre.serve("INVITE", 488);
    centre.expect("ACK");
    assert_eq!(centre.pick_up(&mut caller).tag(Name::To), "");
}

#[test]
fn dialling_again_waits_until_the_centre_has_taken_in_the_hold() {
    let network = Network::with(Settings { keep_connection: true, ..Settings::default() });
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(FIRE, "");
    centre.pick_up(&mut caller);
    caller.send("BYE");
    caller.expect("200 BYE");
    caller.dial(FIRE, "");
    let hold = centre.expect("INVITE");
    centre.expect_nothing();
    centre.respond(&hold, 200);
    centre.expect("ACK");
    centre.serve("INVITE", 200);
    caller.expect("200 INVITE");
}

#[test]
fn an_offer_rings_a_held_caller_unless_every_stream_is_stopped() {
    let (audio, video) = ("m=audio 5000 RTP/AVP 0\r\n", "m=video 5002 RTP/AVP 96\r\n");
    for (streams, rings) in [
        (format!("{audio}{video}a=inactive\r\n"), true),
        (format!("{audio}a=inactive\r\n{video}"), true),
        (format!("a=inactive\r\n{audio}a=sendrecv\r\n{video}"), true),
        (format!("a=inactive\r\n{audio}{video}"), false),
        (format!("a=sendrecv\r\n{audio}a=inactive \r\n{video}a=inactive\r\n"), false),
        (format!("{audio}a=inactive\r\nm=video 0 RTP/AVP 96\r\n"), false),
    ] {
        let (_network, mut caller, mut centre) = held();
        centre.request("INVITE", "", SDP, &format!("v=0\r\no=psap 1 2 IN IP4 127.0.0.1\r\n{streams}"));
        assert_eq!(caller.count("INVITE") == 1, rings, "{streams}");
    }
}

#[test]
fn an_answer_is_acknowledged_though_its_caller_has_already_hung_up() {
    let network = Network::with(Settings { keep_connection: true, ..Settings::default() });
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(FIRE, "");
    let invite = centre.serve("INVITE", 200);
    caller.expect("200 INVITE");
    hang_up_and_be_held(&mut caller, &mut centre);
    centre.respond(&invite, 200);
    assert_eq!(centre.expect("ACK").cseq().number, invite.cseq().number);
}

#[test]
fn a_ring_back_asks_for_precedence_and_a_busy_caller_stays_held() {
    let (network, mut caller, mut centre) = held();
    centre.request("INVITE", "P-DCS-OSPS: RING\r\n", SDP, &centre.sdp());
    let ring = caller.serve("INVITE", 486);
    assert_eq!(
        (ring.get(Name::Priority), ring.get(Name::ResourcePriority)),
        (Some("psap-callback"), Some("esnet.1"))
    );
    centre.expect("486 INVITE");
    assert!(network.record().held);
}

#[test]
fn a_gateways_circuit_is_kept_and_the_caller_rung_back_into_it() {
    let gateway = "sip:198.51.100.1:5071".parse().ok();
    let network = Network::with(Settings { keep_connection: true, gateway, ..Settings::default() });
    let (mut caller, mut gateway) = (network.caller(), network.centre());
    network.world().targets = vec!["tel:+81355550119".to_owned()];
    caller.dial(FIRE, "");
    assert!(gateway.pick_up(&mut caller).uri().starts_with("sip:+81355550119@"));
    hang_up_and_be_held(&mut caller, &mut gateway);
    let id = network.record().id;
    network.tell(|relay| relay.ring_back(id)).unwrap();
    caller.serve("INVITE", 200);
    caller.expect("ACK");
    assert_eq!(gateway.serve("INVITE", 200).get(Name::OwnConnection), Some("resumed"));
    gateway.expect("ACK");
    gateway.hang_up(&mut caller);
}
