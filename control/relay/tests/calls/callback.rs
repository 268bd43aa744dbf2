//! Call-back windows.

use std::time::Duration;

use bluelight_records::Kind;
use bluelight_relay::Settings;
use bluelight_sip::Name;

use crate::network::{Link, Network};
use crate::phone::Phone;

const CALLER: &str = "sip:+81300000001@192.0.2.9";

fn after_a_call() -> (Network, Phone<Link>, Phone<Link>) {
    let network = Network::with(Settings { line_guard: Duration::from_secs(120), ..Settings::default() });
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial("sip:118@example.net", "");
    centre.pick_up(&mut caller);
    caller.hang_up(&mut centre);
    (network, caller, centre)
}

#[test]
fn the_centres_call_reaches_the_caller_and_shows_the_service_number() {
    let (network, mut caller, mut centre) = after_a_call();
    network.restart(true);
    centre.dial(CALLER, "");
    let invite = caller.pick_up(&mut centre);
    assert_eq!((invite.uri(), invite.get(Name::Priority)), (&*caller.uri(), Some("psap-callback")));
    assert_eq!(invite.address(Name::From).uri, "sip:118@bluelight.invalid");
    caller.hang_up(&mut centre);
    assert!(
        network.records().iter().any(|record| record.kind == Kind::Callback && record.answered.is_some())
    );
}

#[test]
fn the_fast_path_is_told_of_the_window_until_it_closes() {
    let (network, _caller, mut centre) = after_a_call();
    let told = network.world().announced[0].clone();
    assert_eq!((&*told.caller, told.centre.to_string()), ("0300000001", "198.51.100.1/32".to_owned()));
    network.wait(1000.0);
    network.restart(true);
    assert_eq!(network.tell(|relay| relay.announcements())[0].remaining, Duration::from_secs(800));
    network.wait(801.0);
    assert_eq!(network.tell(|relay| relay.announcements()), []);
    centre.dial(CALLER, "");
    centre.expect("403 INVITE");
}

#[test]
fn a_third_party_gets_busy_while_the_line_is_guarded() {
    let (network, mut caller, _centre) = after_a_call();
    let mut third = network.phone("x", "203.0.113.5:5060");
    third.dial(CALLER, "Priority: psap-callback\r\n");
    third.expect("486 INVITE");
    network.wait(121.0);
    third.dial(CALLER, "");
    third.expect("403 INVITE");
    caller.expect_nothing();
}

#[test]
fn claiming_an_emergency_number_does_not_guard_it() {
    let network = Network::with(Settings { line_guard: Duration::from_secs(120), ..Settings::default() });
    let (mut impostor, mut caller, mut centre) =
        (network.phone("110", "203.0.113.5:5060"), network.caller(), network.centre());
    impostor.dial("sip:110@example.net", "");
    centre.pick_up(&mut impostor);
    impostor.hang_up(&mut centre);
    caller.aim("sip:110@example.net").target = "sip:police@example.net".to_owned();
    caller.send("INVITE");
    centre.pick_up(&mut caller);
}

#[test]
fn claiming_a_number_does_not_take_its_call_back() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.phone("0300000001", "192.0.2.100:5060"), network.centre());
    let mut impostors: Vec<_> =
        (1..20).map(|host| network.phone("0300000001", &format!("203.0.113.{host}:5060"))).collect();
    for phone in [&mut caller].into_iter().chain(&mut impostors) {
        phone.dial("sip:110@example.net", "");
        centre.pick_up(phone);
        phone.hang_up(&mut centre);
        network.wait(1.0);
    }
    centre.dial(CALLER, "");
    caller.expect("INVITE");
}
