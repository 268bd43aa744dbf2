//! The messages that the event log is given.

use bluelight_policy::Direction;
use bluelight_relay::{Relay, Tracing};
use bluelight_sip::Message;

use crate::network::{Network, RELAY, SOS};
use crate::phone::Wire;

fn tracing(wanted: Tracing) -> Network {
    let network = Network::new();
    network.tell(|relay| relay.trace(wanted));
    network
}

#[test]
fn every_message_of_a_call_is_traced_to_its_end_and_no_other() {
    let network = tracing(Tracing::All);
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
    network.phone("other", "192.0.2.7:5060").aim(&format!("sip:{RELAY}")).send("OPTIONS");
    caller.hang_up(&mut centre);
    let mut seen = Vec::new();
    for traced in network.tell(Relay::traced) {
        assert_eq!(traced.call.call_id, network.record().emergency_call_id);
        let message = Message::parse(traced.content.unwrap().0).unwrap();
        let what = message.status().map_or(message.method().to_owned(), |status| status.to_string());
        seen.push(format!("{}{what}", if traced.direction == Direction::Incoming { ">" } else { "<" }));
    }
    assert_eq!(seen.join(" "), ">INVITE <100 <INVITE >200 <200 >ACK <ACK >BYE <BYE >200 <200");
}

#[test]
fn a_text_is_given_once_however_often_it_is_sent() {
    let network = tracing(Tracing::Texts);
    let (mut caller, _centre) = (network.caller(), network.centre());
    let body = "--b\r\nContent-Type: text/plain\r\n\r\n火事です\r\n--b\r\nContent-Type: application/pidf+xml\r\n\r\n<p/>\r\n--b--";
    let request = caller.aim(SOS).request("MESSAGE", "", "multipart/mixed;boundary=b", body);
    caller.wire.send(request.as_bytes());
    let texts: Vec<_> = network.tell(Relay::traced).into_iter().filter_map(|traced| traced.text).collect();
    assert_eq!(texts, ["火事です"]);
}

#[test]
fn a_withheld_callers_messages_are_traced_without_their_content() {
    let network = tracing(Tracing::All);
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.aim("sip:184119@example.net").call_id = "0300000001-a".to_owned();
    caller.send("INVITE");
    centre.pick_up(&mut caller);
    let traced = network.tell(Relay::traced);
    assert!(traced.len() == 7 && traced.iter().all(|it| it.content.is_none()), "{traced:?}");
    assert!(!format!("{traced:?}").contains("0300000001"));
}
