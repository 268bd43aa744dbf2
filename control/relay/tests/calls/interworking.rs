//! Peers that are known by a certificate, borders, forwarded test calls, and where identifiers may travel.

use std::num::NonZeroUsize;

use bluelight_records::Kind;
use bluelight_relay::{CentreSettings, Settings, UnansweredLimits};
use bluelight_sip::{Message, Name, SipUri};

use crate::network::{Network, RELAY, SOS, TRUSTED};
use crate::phone::text;

const TEST: &str = "urn:service:test.sos";

#[test]
fn a_certificate_gives_what_a_trusted_address_does_and_the_neighbour_nothing() {
    let network = Network::new();
    let (mut border, mut centre) = (network.caller(), network.centre());
    let mut neighbour = network.phone("other", "192.0.2.1:5064");
    border.wire.standing.is_trusted = true;
    let claims = "Resource-Priority: esnet.3\r\nP-Asserted-Identity: <tel:0311112222>\r\n";
    border.dial("sip:desk@example.net", claims);
    assert_eq!(centre.pick_up(&mut border).get(Name::ResourcePriority), Some("esnet.3"));
    let caller = network.record().caller;
    assert_eq!((caller.number.as_deref(), caller.verified), (Some("0311112222"), true));
    neighbour.dial("sip:desk@example.net", claims);
    neighbour.expect("403 INVITE");
}

#[test]
fn a_centres_certificate_lets_it_subscribe_and_call_back_only_its_own_callers() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
    centre.hang_up(&mut caller);
    let mut elsewhere = network.phone("psap", "203.0.113.7:5060");
    elsewhere.wire.standing.centres = vec!["sip:other@example.net".parse().unwrap()];
    elsewhere.dial("sip:0300000001@example.net", "");
    elsewhere.expect("403 INVITE");
    elsewhere.aim(&format!("sip:{RELAY}")).request("SUBSCRIBE", "Event: emergency-QueueState\r\n", "", "");
    elsewhere.expect("200 SUBSCRIBE");
    elsewhere.serve("NOTIFY", 200);
    elsewhere.wire.standing.centres = vec![centre.uri().parse().unwrap()];
    elsewhere.dial("sip:0300000001@example.net", "");
    assert_eq!(caller.expect("INVITE").get(Name::Priority), Some("psap-callback"));
}

#[test]
fn all_that_a_trusted_border_sends_is_an_emergency_but_a_call_back() {
    let network = Network::new();
    network.interwork(|it| it.borders = vec!["192.0.2.0/24".parse().unwrap()]);
    let (mut border, mut centre) = (network.phone("bcf", &format!("{TRUSTED}:5060")), network.centre());
    for (method, target) in
        [("INVITE", "urn:servce:sos"), ("INVITE", "sip:@"), ("MESSAGE", "%%%"), ("INVITE", "9 1 1")]
    {
        border.aim(target).send(method);
        assert_eq!(centre.serve(method, 200).uri(), SOS, "{target}");
        border.expect(&format!("200 {method}"));
    }
    border.dial("sip:119@example.net", "");
    assert_eq!(centre.expect("INVITE").uri(), "urn:service:sos.fire");
    border.dial("sip:0399999999@example.net", "Priority: psap-callback\r\n");
    border.expect("403 INVITE");
    let mut untrusted = network.caller();
    untrusted.dial("urn:servce:sos", "");
    untrusted.expect("403 INVITE");
}

#[test]
fn a_forwarded_test_call_keeps_its_test_urn_and_is_recorded_as_a_test() {
    let network = Network::new();
    network.interwork(|it| it.forward_test_calls = true);
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(TEST, "");
    assert_eq!(centre.pick_up(&mut caller).uri(), TEST);
    centre.hang_up(&mut caller);
    assert_eq!((network.record().kind, network.results()), (Kind::Test, vec!["200".to_owned()]));
}

#[test]
fn a_test_call_is_never_forwarded_to_a_phone_or_a_gateway() {
    for target in ["sip:desk@198.51.100.1:5071", "tel:+15550100"] {
        let mut settings = Settings { gateway: "sip:198.51.100.1:5071".parse().ok(), ..Settings::default() };
        let key = "sip:desk@198.51.100.1:5071".parse::<SipUri>().unwrap().key().to_owned();
        settings.centres.insert(key, CentreSettings { plain: true, networks: Vec::new() });
        let network = Network::with(settings);
        network.interwork(|it| it.forward_test_calls = true);
        let (mut caller, mut centre) = (network.caller(), network.centre());
        network.world().targets = vec![target.to_owned()];
        caller.dial(TEST, "");
        assert!(caller.expect("200 INVITE").get(Name::OwnCentre).is_some());
        centre.expect_nothing();
    }
}

#[test]
fn forwarded_tests_are_limited_and_leave_real_calls_their_room() {
    let network = Network::new();
    network.interwork(|it| it.forward_test_calls = true);
    let limits = UnansweredLimits { per_sender: NonZeroUsize::new(2), ..UnansweredLimits::USUAL };
    network.tell(|relay| relay.limit_unanswered(limits));
    let (mut caller, mut centre) = (network.caller(), network.centre());
    (0..5).for_each(|_| drop(caller.dial(TEST, "")));
    assert_eq!(centre.count("INVITE"), 2);
    caller.dial(SOS, "");
    assert_eq!(centre.expect("INVITE").uri(), SOS);
}

#[test]
fn identifiers_can_be_kept_to_tls_even_when_tls_fails() {
    let given = "Call-Info: <urn:nena:uid:callid:a:b>;purpose=nena-CallId, <http://h/i>;purpose=icon\r\n";
    let identifiers = |message: &Message| text(message).matches(":uid:").count();
    for (need_tls, takes_tls, expected) in [(false, false, 2), (true, true, 2), (true, false, 0)] {
        let network = Network::new();
        network.interwork(|it| it.identifiers_need_tls = need_tls);
        let address = if takes_tls { "198.51.100.1:5061" } else { "198.51.100.1:5060" };
        let (mut caller, mut centre) = (network.caller(), network.phone("psap", address));
        network.world().targets.push("sips:psap@198.51.100.1".to_owned());
        network.world().takes_tcp.extend(takes_tls.then_some(centre.wire.flow.peer));
        caller.dial(SOS, given);
        let invite = centre.expect("INVITE");
        assert_eq!(identifiers(&invite), expected, "{}", text(&invite));
        assert!(text(&invite).contains("<http://h/i>;purpose=icon"));
        centre.respond_with(&invite, 180, given, "");
        assert_eq!(identifiers(&caller.expect("180 INVITE")), usize::from(!need_tls));
        assert_eq!(network.record().emergency_call_id, "urn:nena:uid:callid:a:b");
    }
}

#[test]
fn a_test_call_that_rang_and_failed_is_answered_in_place_of_a_gateway_and_can_be_ended() {
    let network = Network::new();
    network.interwork(|it| it.forward_test_calls = true);
    let (mut caller, mut centre) = (network.caller(), network.centre());
    network.world().targets.push("tel:+15550100".to_owned());
    caller.dial(TEST, "");
    let invite = centre.serve("INVITE", 180);
    caller.expect("180 INVITE");
    centre.respond(&invite, 486);
    centre.expect("ACK");
    caller.expect("200 INVITE");
    caller.send("ACK");
    caller.send("BYE");
    caller.expect("200 BYE");
    centre.expect_nothing();
}

#[test]
fn identifiers_in_a_refer_to_are_kept_to_tls_too() {
    let network = Network::new();
    network.interwork(|it| it.identifiers_need_tls = true);
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
    let incident = "Call-Info=%3Curn:emergency:uid:incidentid:a:b%3E%3Bpurpose%3Demergency-IncidentId";
    for (given, expected) in [
        (format!("<sip:b@h?{incident}>;x=y"), "<sip:b@h>;x=y"),
        (format!("<sip:b@h?{incident}&Replaces=r>"), "<sip:b@h?Replaces=r>"),
    ] {
        centre.request("REFER", &format!("Refer-To: {given}\r\n"), "", "");
        assert_eq!(caller.serve("REFER", 603).spelt(&["Refer-To"]), Some(expected));
        centre.expect("603 REFER");
    }
}

#[test]
fn a_call_with_no_request_uri_at_all_is_routed_by_its_to() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    let invite = caller.aim(SOS).compose("INVITE", "", "", "").replacen(SOS, "", 1);
    crate::phone::Wire::send(&mut caller.wire, invite.as_bytes());
    assert_eq!(centre.expect("INVITE").uri(), SOS);
}
