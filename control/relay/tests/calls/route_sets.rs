//! Requests within a call follow the route set and the present Contact, and responses follow Via.

use base64::Engine;
use bluelight_relay::Settings;
use bluelight_sip::{Message, Name, Server, Transport};

use crate::network::{Link, Network, SOS};
use crate::phone::{Phone, Wire, text};

fn call(settings: Settings) -> (Network, Phone<Link>, Phone<Link>) {
    let network = Network::with(settings);
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
    (network, caller, centre)
}

/// A message as `phone` wrote it, but with another Contact.
fn with_contact(message: &str, phone: &Phone<Link>, contact: &str) -> String {
    message.replace(&format!("Contact: <{}>", phone.uri()), &format!("Contact: <{contact}>"))
}

/// Answers `request` with this Contact.
fn accept_as(phone: &mut Phone<Link>, request: &Message, contact: &str) {
    let mut double = Network::new().phone(&phone.user, &phone.wire.address().to_string());
    let response = with_contact(&double.respond(request, 200), phone, contact);
    phone.wire.send(response.as_bytes());
}

#[test]
fn a_proxy_that_did_not_record_route_is_used_only_if_the_contact_is_silent() {
    for is_diverted in [false, true] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        let mut proxy = if is_diverted { network.diverted_caller() } else { network.caller() };
        proxy.wire.flow.peer = "192.0.2.50:5060".parse().unwrap();
        let invite = caller.aim(SOS).compose("INVITE", "", "", "");
        proxy.wire.send(
            invite.replacen("Via:", "Via: SIP/2.0/UDP 192.0.2.50;branch=z9hG4bKp\r\nVia:", 1).as_bytes(),
        );
        centre.serve("INVITE", 200);
        proxy.expect("200 INVITE");
        for with_records in [None, Some(true), Some(false)] {
            with_records.into_iter().for_each(|with_records| network.restart(with_records));
            centre.send("INFO");
            caller.serve("INFO", 200);
            assert_eq!(caller.wire.arrival.as_ref().unwrap().wire.is_some(), is_diverted);
            proxy.expect_nothing();
        }
        centre.send("BYE");
        network.wait(2.1);
        proxy.expect("BYE");
    }
}

#[test]
fn each_end_can_move_by_a_request_or_by_its_response_and_a_restart_remembers() {
    for (keep_connection, centre_moves, by_request, method) in (0..16).map(|bits| {
        (bits & 1 != 0, bits & 2 != 0, bits & 4 != 0, if bits & 8 != 0 { "INVITE" } else { "UPDATE" })
    }) {
        let (network, caller, centre) = call(Settings { keep_connection, ..Settings::default() });
        let (mut mover, mut other) = if centre_moves { (centre, caller) } else { (caller, centre) };
        let mut new = network.phone("new", "203.0.113.8:5080");
        if by_request {
            let request = mover.compose(method, "", "", "");
            mover.wire.send(with_contact(&request, &mover, &new.uri()).as_bytes());
            other.serve(method, 200);
        } else {
            other.send(method);
            let request = mover.expect(method);
            accept_as(&mut mover, &request, &new.uri());
        }
        network.restart(true);
        other.target = new.uri();
        other.send("INFO");
        assert_eq!((new.expect("INFO").uri(), mover.count("INFO")), (&*new.uri(), 0));
    }
}

#[test]
fn a_refused_request_moves_nobody() {
    let (_network, mut caller, mut centre) = call(Settings::default());
    let update = caller.compose("UPDATE", "", "", "");
    caller.wire.send(with_contact(&update, &caller, "sip:a@203.0.113.8").as_bytes());
    centre.serve("UPDATE", 491);
    centre.expect_nothing();
    caller.expect("491 UPDATE");
    centre.hang_up(&mut caller);
}

#[test]
fn a_contact_that_is_a_name_is_looked_up_and_one_that_has_no_address_falls_back() {
    for resolves in [true, false] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        let mut desk = network.phone("desk", "198.51.100.40:5060");
        let server = Server { transport: Transport::Udp, address: desk.wire.address() };
        network.world().servers.extend(resolves.then_some(server));
        caller.dial(SOS, "");
        let invite = centre.expect("INVITE");
        accept_as(&mut centre, &invite, "sip:desk@desk.psap.example");
        caller.expect("200 INVITE");
        for method in ["ACK", "BYE"] {
            caller.send(method);
            assert_eq!((desk.count(method), centre.count(method)), (resolves.into(), (!resolves).into()));
        }
    }
}

#[test]
fn an_ack_falls_back_after_an_error_or_when_the_answer_is_repeated() {
    for contact in ["sip:desk@198.51.100.40;transport=tcp", "sip:desk@198.51.100.40"] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        caller.dial(SOS, "");
        let invite = centre.expect("INVITE");
        accept_as(&mut centre, &invite, contact);
        caller.expect("200 INVITE");
        caller.send("ACK");
        network.wait(5.0);
        assert_eq!(centre.count("ACK"), usize::from(contact.ends_with("tcp")));
        caller.send("ACK");
        centre.expect("ACK");
    }
}

#[test]
fn a_strict_router_is_served_before_and_after_the_relay() {
    for keep_connection in [false, true] {
        let network = Network::with(Settings { keep_connection, ..Settings::default() });
        let (mut caller, mut centre) = (network.caller(), network.centre());
        let (mut router, strict) = (network.phone("", "198.51.100.30:5060"), "sip:198.51.100.30");
        caller.dial(SOS, "");
        let invite = text(&centre.expect("INVITE")).replacen(
            "Record-Route:",
            &format!("Record-Route: <{strict}>,"),
            1,
        );
        centre.respond(&Message::parse(invite.into()).unwrap(), 200);
        caller.expect("200 INVITE");
        caller.send("ACK");
        let ack = router.expect("ACK");
        assert_eq!((ack.uri(), ack.get(Name::Route)), (strict, Some(&*format!("<{}>", centre.uri()))));

        let own = centre.route[1].trim_matches(['<', '>']).to_owned();
        (centre.route, centre.target) = (vec![format!("<{}>", caller.uri())], own);
        network.restart(keep_connection);
        let bye = centre.hang_up(&mut caller);
        assert_eq!((bye.uri(), bye.get(Name::Route)), (&*caller.uri(), None));
    }
}

#[test]
fn a_token_works_in_either_letter_case_and_as_the_release_wrote_it() {
    let as_released = |route: &str| {
        let (start, token) = route.trim_end_matches('>').split_once("bluelight=").unwrap();
        let bytes = data_encoding::BASE32_NOPAD.decode(token.as_bytes()).unwrap();
        format!("{start}bluelight={}>", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes))
    };
    for change in [str::to_lowercase, str::to_uppercase, as_released] {
        let (network, mut caller, mut centre) = call(Settings::default());
        network.restart(false);
        caller.route[0] = change(&caller.route[0]);
        caller.hang_up(&mut centre);
    }
}

#[test]
fn responses_go_where_each_form_of_via_says() {
    for (sent_by, places) in [
        ("192.0.2.1:5070", &["192.0.2.1:5070"][..]),
        ("192.0.2.1", &["192.0.2.1:5060"]),
        ("192.0.2.1:5070;rport", &["192.0.2.1:5062"]),
        ("192.0.2.1:5070;received=203.0.113.9", &["192.0.2.1:5070"]),
        ("10.0.0.5:5070;rport=9", &["192.0.2.1:5062"]),
        // The second of each pair is for a phone behind a NAT that doesn't know it.
        ("phone.example:5070", &["192.0.2.1:5070", "192.0.2.1:5062"]),
        ("phone.example", &["192.0.2.1:5060", "192.0.2.1:5062"]),
        ("[2001:db8::1]:5070", &["192.0.2.1:5070", "192.0.2.1:5062"]),
        ("192.0.2.1:5070;maddr=192.0.2.44", &["192.0.2.44:5070", "192.0.2.1:5070"]),
    ] {
        let network = Network::new();
        let (mut caller, mut centre) = (network.caller(), network.centre());
        let invite = caller.aim(SOS).compose("INVITE", "", "", "");
        caller.wire.send(invite.replacen("UDP 192.0.2.1:5062", &format!("UDP {sent_by}"), 1).as_bytes());
        centre.serve("INVITE", 200);
        for place in places {
            assert_eq!(network.phone("", place).count("SIP/2.0 200"), 1, "{sent_by} {place}");
        }
        assert!(network.world().in_flight.values().all(|waiting| waiting.is_empty()), "{sent_by}");
    }
}
