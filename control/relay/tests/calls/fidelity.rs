//! What a centre is sent.

use bluelight_records::{Kind, Outcome};
use bluelight_relay::{CentreSettings, Settings};
use bluelight_sip::{Name, Transport};

use crate::network::{Network, SOS, TRUSTED};
use crate::phone::{SDP, Wire, body, text};

#[test]
fn a_dialled_number_becomes_the_service_urn_and_the_centre_goes_in_route() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial("sip:110@example.net;user=phone", "Route: <sip:203.0.113.1;lr>\r\n");
    let invite = centre.pick_up(&mut caller);
    assert_eq!(invite.uri(), "urn:service:sos.police");
    assert_eq!(invite.list(Name::Route).collect::<Vec<_>>(), [format!("<{};lr>", centre.uri())]);
    assert_eq!(invite.get(Name::To), Some("<sip:110@example.net;user=phone>"));
    assert_eq!(invite.number(Name::MaxForwards), Some(69));
    caller.hang_up(&mut centre);
    assert_eq!((network.record().outcome, network.record().ended.is_some()), (Outcome::Answered, true));
}

#[test]
fn unknown_fields_escapes_bodies_and_reason_phrases_pass_byte_for_byte() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.phone("%2B81%25x", "192.0.2.1:5062"), network.centre());
    let (field, payload) = (b"x-Odd\t :  \x93\xfa,\r\n\tfolded ;\"\r\n", b"\0\xff\r\n\n--\r");
    let head = caller.aim(SOS).compose("INVITE", "", "application/EmergencyCallData.eCall.MSD", "12345678");
    let (before, after) = head.strip_suffix("12345678").unwrap().split_once("Content-Type").unwrap();
    caller.wire.send(&[before.as_bytes(), field, b"Content-Type", after.as_bytes(), payload].concat());
    let invite = centre.serve("INVITE", 486);
    assert!(invite.bytes().windows(field.len()).any(|window| window == field));
    assert_eq!((invite.body(), invite.get(Name::From)), (&payload[..], Some(&*caller.local)));
    assert!(text(&caller.expect("486 INVITE")).starts_with("SIP/2.0 486 Own Words\r\n"));
}

#[test]
fn a_request_without_its_mandatory_fields_is_still_routed() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    for _ in 0..2 {
        caller.wire.send(b"INVITE urn:service:sos SIP/2.0\nContent-Length: 99\n\nshort");
    }
    assert_eq!(body(&centre.serve("INVITE", 200)), "short");
    caller.expect("200 INVITE");
    assert_eq!(network.record().outcome, Outcome::Answered);
}

#[test]
fn identifiers_are_added_only_where_absent() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    let given = "<urn:emergency:uid:callid:a1b2c3d4e5:bcf.example>;purpose=emergency-CallId";
    caller.dial(SOS, &format!("Call-Info: {given}\r\n"));
    let (invite, id) = (centre.expect("INVITE"), network.record().id);
    let added = format!("<urn:emergency:uid:incidentid:{id}:bluelight.invalid>;purpose=emergency-IncidentId");
    assert_eq!(invite.list(Name::CallInfo).collect::<Vec<_>>(), [given, &added]);
    assert_eq!(invite.get(Name::ResourcePriority), Some("esnet.1"));
}

#[test]
fn only_a_trusted_source_chooses_its_esnet_priority_and_nobody_writes_the_relays_fields() {
    for (address, expected) in [("192.0.2.1", ["wps.2", "esnet.1"]), (TRUSTED, ["ESNET.4", "wps.2"])] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.phone("a", &format!("{address}:5060")), network.centre());
        caller.dial(SOS, "Resource-Priority: ESNET.4, wps.2\r\nbluelight-location: subscriber\r\n");
        let invite = centre.expect("INVITE");
        assert_eq!(invite.list(Name::ResourcePriority).collect::<Vec<_>>(), expected);
        assert!(!text(&invite).contains("subscriber"));
    }
}

#[test]
fn a_large_request_goes_over_tcp_only_where_that_is_taken() {
    for (takes_tcp, transport) in [(true, Transport::Tcp), (false, Transport::Udp)] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        network.world().takes_tcp.extend(takes_tcp.then(|| centre.wire.address()));
        caller.aim(SOS).request("INVITE", "", SDP, &"x".repeat(1300));
        let invite = centre.expect("INVITE");
        assert_eq!(centre.wire.arrival.unwrap().transport, transport);
        assert!(invite.get(Name::Via).unwrap().starts_with(&format!("SIP/2.0/{} ", transport.as_str())));
    }
}

#[test]
fn a_telephone_number_goes_to_the_gateway_and_a_plain_phone_gets_its_own_uri() {
    let plain = CentreSettings { plain: true, ..CentreSettings::default() };
    let key = "sip:desk@198.51.100.1:5071".parse::<bluelight_mapping::SipUri>().unwrap().key().to_owned();
    let (gateway, centres) = ("sip:gw@198.51.100.1:5071".parse().ok(), [(key, plain)].into());
    let network = Network::with(Settings { gateway, centres, ..Settings::default() });
    let (mut caller, mut far_end) = (network.caller(), network.centre());
    network.world().targets = vec!["tel:+81300000110".into(), "sip:desk@198.51.100.1:5071".into()];
    caller.dial(SOS, "");
    for uri in ["sip:+81300000110@198.51.100.1:5071;user=phone", "sip:desk@198.51.100.1:5071"] {
        let invite = far_end.serve("INVITE", 486);
        assert_eq!((invite.uri(), invite.get(Name::Route)), (uri, None));
        far_end.expect("ACK");
    }
}

#[test]
fn a_message_is_routed_like_a_call() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.aim(SOS).request("MESSAGE", "", "text/plain", "help");
    assert_eq!(body(&centre.serve("MESSAGE", 202)), "help");
    caller.expect("202 MESSAGE");
    assert_eq!((network.record().kind, network.record().outcome), (Kind::Message, Outcome::Answered));
}

#[test]
fn a_test_call_is_answered_here_and_names_its_centre() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial("urn:service:test.sos.fire", "");
    let answer = body(&caller.expect("200 INVITE"));
    assert!(answer.contains(&format!("Centre: Sample <{}>", centre.uri())) && answer.contains("m=audio 0 "));
    caller.send("ACK");
    network.wait(11.0);
    caller.serve("BYE", 200);
    centre.expect_nothing();
    assert_eq!(network.record().kind, Kind::Test);
}

#[test]
fn an_observed_call_is_recorded_and_nothing_is_sent() {
    let network = Network::new();
    let (mut caller, centre) = (network.diverted_caller(), network.centre());
    let invite = caller.aim(SOS).compose("INVITE", "", "", "");
    let answer = invite.replace("INVITE urn:service:sos SIP/2.0", "SIP/2.0 200 OK");
    for message in [invite.clone(), invite, answer, caller.compose("BYE", "", "", "")] {
        network.tell(|relay| relay.observe(message.into(), &caller.wire.flow));
    }
    let record = network.record();
    assert!(record.observed && record.ended.is_some() && network.world().in_flight.is_empty());
    assert_eq!((record.outcome, record.centre.unwrap().to_string()), (Outcome::Answered, centre.uri()));
}
