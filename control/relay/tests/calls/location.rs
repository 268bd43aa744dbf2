//! A location that the relay fetches by SUBSCRIBE, and one that it puts in the body.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use bluelight_records::Whereabouts;
use bluelight_relay::NoLocation;
use bluelight_sip::{Message, Name, Status, mime};

use crate::network::{Link, Network, SOS};
use crate::phone::{Phone, SDP, body};

const PIDF: &str = "application/pidf+xml";

fn ask() -> (Network, Phone<Link>, Receiver<Result<String, NoLocation>>) {
    let (network, (sender, results)) = (Network::new(), mpsc::channel());
    let server = network.phone("where", "198.51.100.50:5060");
    let report = move |result: Result<Message, _>| sender.send(result.map(|notify| body(&notify))).unwrap();
    network.tell(|relay| relay.dereference(&server.uri().parse().unwrap(), Duration::from_secs(1), report));
    (network, server, results)
}

fn notify(server: &mut Phone<Link>, state: &str, document: &str) {
    server.request("NOTIFY", &format!("Event: presence\r\nSubscription-State: {state}\r\n"), PIDF, document);
}

#[test]
fn the_first_real_notification_gives_the_location_even_if_the_200_is_lost() {
    let (network, mut server, results) = ask();
    let subscribe = server.serve("SUBSCRIBE", 100);
    assert_eq!((subscribe.get(Name::Event), subscribe.get(Name::Expires)), (Some("presence"), Some("0")));
    for (state, document) in [("pending", "<placeholder/>"), ("active", ""), ("active", "<here/>")] {
        notify(&mut server, state, document);
        server.expect("200 NOTIFY");
    }
    notify(&mut server, "active", "<later/>");
    server.expect("481 NOTIFY");
    network.wait(40.0);
    assert_eq!(results.try_iter().collect::<Vec<_>>(), [Ok("<here/>".to_owned())]);
}

#[test]
fn a_server_that_gives_no_location_costs_at_most_the_deadline() {
    let (_network, mut server, results) = ask();
    server.serve("SUBSCRIBE", 403);
    assert_eq!(results.try_recv(), Ok(Err(NoLocation::Refused(Status::FORBIDDEN))));

    let (_network, mut server, results) = ask();
    server.serve("SUBSCRIBE", 200);
    notify(&mut server, "terminated;reason=noresource", "");
    assert_eq!(results.try_recv(), Ok(Err(NoLocation::Ended)));

    let (network, mut server, results) = ask();
    server.serve("SUBSCRIBE", 200);
    notify(network.caller().aim("sip:bluelight@192.0.2.9"), "active", "<forged/>");
    network.wait(0.99);
    assert!(results.try_recv().is_err());
    network.wait(0.02);
    assert_eq!(results.try_recv(), Ok(Err(NoLocation::Silent)));
}

/// The INVITE that a centre gets for a call whose location is from `source`.
fn offered(source: &str, dialled: &str, fields: &str, media_type: &str, content: &str) -> Message {
    let network = Network::new();
    network.interwork(|it| it.location_in_body = true);
    let (latitude, longitude) = (Some(35.5), Some(139.5));
    network.world().location =
        Whereabouts { source: source.into(), latitude, longitude, ..Whereabouts::default() };
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.aim(dialled).request("INVITE", fields, media_type, content);
    centre.expect("INVITE")
}

#[test]
fn a_supplied_location_joins_any_body_and_is_named_first() {
    let part = "--b\r\nContent-Type: application/sdp\r\nX-Own: kept\r\n\r\nv=0\r\n\r\n";
    for (media_type, content) in [
        ("", String::new()),
        (SDP, "v=0\r\n".to_owned()),
        ("multipart/mixed;boundary=\"b\"", format!("{part}--b--\r\n")),
        ("multipart/mixed;boundary=b", format!("{part}--b--")),
        ("multipart/mixed;boundary=wrong", format!("{part}--b--\r\n")),
        ("multipart/alternative;boundary=b", format!("{part}--b--\r\n")),
    ] {
        let invite = offered("default", SOS, "Geolocation: <cid:lost@h>\r\n", media_type, &content);
        let mut parts = mime::parts(invite.get(Name::ContentType), invite.body());
        let added = parts.pop().unwrap();
        assert_eq!(parts, mime::parts(Some(media_type), content.as_bytes()), "{media_type}");
        let document = String::from_utf8_lossy(&added.body);
        assert!(
            added.media_type == PIDF && document.contains("35.5 139.5") && document.contains(">Default<")
        );
        let named = format!("<cid:{}>", added.content_id.unwrap());
        assert_eq!(invite.list(Name::Geolocation).collect::<Vec<_>>(), [named.as_str(), "<cid:lost@h>"]);
        assert_eq!(invite.spelt(&["Geolocation-Routing"]), Some("yes"));
        assert_eq!(body(&invite).contains(part), content.contains(part));
    }
}

#[test]
fn a_bodys_own_content_id_goes_with_it_into_its_part() {
    let invite = offered("subscriber", SOS, "Content-ID: <own@h>\r\n", PIDF, "<presence/>");
    let parts = mime::parts(invite.get(Name::ContentType), invite.body());
    assert_eq!((parts[0].content_id.as_deref(), invite.spelt(&["Content-ID"])), (Some("own@h"), None));
    assert!(parts.len() == 2 && !body(&invite).contains("Default"));
}

#[test]
fn nothing_is_added_for_a_caller_who_sent_a_location_or_withholds_it() {
    for (source, dialled) in
        [("value", SOS), ("reference", SOS), ("none", SOS), ("subscriber", "sip:184119@h")]
    {
        let invite = offered(source, dialled, "", SDP, "v=0\r\n");
        assert_eq!(
            (invite.get(Name::ContentType), invite.get(Name::Geolocation)),
            (Some(SDP), None),
            "{source}"
        );
    }
}
