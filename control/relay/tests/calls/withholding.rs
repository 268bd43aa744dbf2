//! Caller ID in Japan: shown in spite of the subscription, and hidden after 184.

use bluelight_relay::Settings;
use bluelight_sip::{Message, Name};

use crate::network::{Network, TRUSTED};
use crate::phone::{SDP, body, text};

const REVEALING: &str = "P-Asserted-Identity: \"Sample Name\" <tel:+81-3-0000-0001>\r\nX-Subscriber: Sample Name\r\n\
    Geolocation: <cid:0300000001@example.net>\r\nSupported: timer, x-300000001\r\n";

#[track_caller]
fn assert_anonymous(message: &Message) {
    let text = text(message);
    assert!(!text.replace('-', "").contains("300000001") && !text.contains("Sample Name"), "{text}");
}

#[test]
fn a_number_that_is_usually_withheld_is_shown() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.phone("anonymous", &format!("{TRUSTED}:5060")), network.centre());
    caller.dial("sip:110@example.net", "Privacy: id\r\nP-Asserted-Identity: <tel:+81300000001>\r\n");
    let invite = centre.pick_up(&mut caller);
    assert_eq!((invite.address(Name::From).uri, invite.get(Name::Privacy)), ("tel:0300000001", None));
    centre.hang_up(&mut caller);
}

#[test]
fn after_184_no_message_of_the_call_holds_the_number() {
    let network = Network::with(Settings { keep_connection: true, ..Settings::default() });
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.aim("sip:184110@example.net");
    (caller.call_id, caller.local) =
        ("0300000001-1".into(), "\"Sample Name\" <sip:0300000001@x>;tag=0300000001".into());
    let parts = format!(
        "--b\r\nContent-Type: {SDP}\r\n\r\n{}\r\n--b\r\nContent-Type: application/pidf+xml\r\n\r\n<a>Sample Name</a>\r\n--b--",
        caller.sdp()
    );
    caller.request("INVITE", REVEALING, "multipart/mixed;boundary=b", &parts);
    let invite = centre.pick_up(&mut caller);
    assert_anonymous(&invite);
    assert!(body(&invite).ends_with("m=audio 5062 RTP/AVP 0\r\n"));

    network.restart(true);
    caller.request("UPDATE", REVEALING, SDP, &caller.sdp());
    assert_anonymous(&centre.serve("UPDATE", 200));
    caller.expect("200 UPDATE");
    centre.request("INVITE", "", SDP, &centre.sdp());
    let request = caller.expect("INVITE");
    caller.respond_with(&request, 200, REVEALING, &caller.sdp());
    assert_anonymous(&centre.expect("200 INVITE"));
    centre.send("ACK");
    caller.expect("ACK");

    caller.request("BYE", REVEALING, "", "");
    caller.expect("200 BYE");
    assert_anonymous(&centre.serve("INVITE", 200));
    assert_anonymous(&centre.expect("ACK"));
    centre.request("INVITE", "P-DCS-OSPS: RING\r\n", "", "");
    caller.serve("INVITE", 200);
    caller.expect("ACK");
    assert_anonymous(&centre.expect("200 INVITE"));
    centre.send("BYE");
    let bye = caller.expect("BYE");
    caller.respond_with(&bye, 200, REVEALING, "");
    assert_anonymous(&centre.expect("200 BYE"));

    assert_eq!(network.record().caller.number.as_deref(), Some("0300000001"));
    assert!(!serde_json::to_string(&network.record().for_centre()).unwrap().contains("300000001"));
}

#[test]
fn the_prefix_counts_when_only_to_still_has_it() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.aim("sip:184110@example.net").target = "urn:service:sos.police".to_owned();
    caller.request("INVITE", REVEALING, "", "");
    assert_anonymous(&centre.expect("INVITE"));
}

#[test]
fn a_centre_can_call_a_withheld_caller_back_without_learning_the_number() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial("sip:184119@example.net", REVEALING);
    let contact = centre.pick_up(&mut caller).address(Name::Contact).uri.to_owned();
    assert_anonymous(&caller.hang_up(&mut centre));
    centre.dial(&contact, "");
    caller.serve("INVITE", 200);
    assert_anonymous(&centre.expect("200 INVITE"));
    assert_anonymous(&caller.hang_up(&mut centre));
}
