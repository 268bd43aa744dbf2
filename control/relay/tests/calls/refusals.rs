//! The relay is no open relay, and no sender can take what another needs.

use bluelight_relay::Settings;

use crate::network::{Network, RELAY, SOS};
use crate::phone::{Wire, text};

#[test]
fn requests_that_are_not_emergencies_get_403_and_go_nowhere() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    for method in ["INVITE", "MESSAGE", "REGISTER", "OPTIONS", "SUBSCRIBE", "NOTIFY", "BYE", "PUBLISH"] {
        let claims = format!("Route: <{};lr>\r\nPriority: emergency\r\nEvent: presence\r\n", centre.uri());
        caller.aim(&centre.uri()).request(method, &claims, "", "");
        caller.expect(&format!("403 {method}"));
    }
    caller.aim(&format!("sip:{RELAY}")).send("OPTIONS");
    caller.expect("200 OPTIONS");
    centre.expect_nothing();
    assert!(network.records().is_empty());
}

#[test]
fn a_token_serves_only_its_own_call_and_leads_only_to_its_other_end() {
    let network = Network::new();
    let (mut caller, mut centre, mut third) =
        (network.caller(), network.centre(), network.phone("x", "203.0.113.5:5060"));
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
    let info = caller.compose("INFO", "", "", "");
    for forged in [info.replace("bluelight=A", "bluelight=B"), info.replace("Call-ID: ", "Call-ID: other-")] {
        caller.wire.send(forged.as_bytes());
        caller.expect("403 INFO");
    }
    caller.route.clear();
    third.wire.send(caller.compose("BYE", "", "", "").as_bytes());
    third.expect("403 BYE");
    caller.wire.send(info.replace(&centre.uri(), &third.uri()).as_bytes());
    centre.expect("INFO");
    third.expect_nothing();
}

#[test]
fn a_loop_is_refused_and_a_spiral_is_routed() {
    let network = Network::new();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    let back = text(&centre.expect("INVITE")).replacen(
        "Via:",
        "Via: SIP/2.0/UDP 198.51.100.1:5071;branch=z9hG4bKx\r\nVia:",
        1,
    );
    centre.wire.send(back.as_bytes());
    centre.expect("482 INVITE");
    centre.wire.send(back.replacen(SOS, "urn:service:sos.fire", 1).as_bytes());
    assert_eq!(centre.expect("INVITE").uri(), "urn:service:sos.fire");
    let spent = caller.aim(SOS).compose("INVITE", "", "", "").replace("Max-Forwards: 70", "Max-Forwards: 0");
    caller.wire.send(spent.as_bytes());
    caller.expect("483 INVITE");
}

#[test]
fn a_flood_from_some_sources_is_bounded_and_leaves_room_for_another() {
    let network = Network::with(Settings { max_pending: 200, ..Settings::default() });
    let (mut caller, mut centre) = (network.caller(), network.centre());
    let mut flooders: Vec<_> =
        (1..=4).map(|host| network.phone("x", &format!("203.0.113.{host}:5060"))).collect();
    for round in 0..2000 {
        flooders[round % 4].dial(SOS, "");
    }
    let admitted = centre.count("INVITE");
    assert_eq!((admitted, network.tell(|relay| relay.census().pending)), (120, 120));
    assert_eq!(
        flooders.iter_mut().map(|flooder| flooder.count("SIP/2.0 503")).sum::<usize>(),
        2000 - admitted
    );
    caller.dial(SOS, "");
    centre.pick_up(&mut caller);
}

/// Messages of a real call are damaged at random and sent from both ends, in every mode.
#[test]
fn damaged_messages_cause_no_panic_and_reach_no_third_party() {
    let mut random = fastrand::Rng::with_seed(112);
    let network = Network::with(Settings { keep_connection: true, ..Settings::default() });
    let (mut caller, mut centre) = (network.caller(), network.centre());
    for round in 0..150 {
        let mut samples = vec![caller.aim(["sip:184110@x", SOS, "sip:119@x"][round % 3]).compose(
            "INVITE",
            "",
            "application/sdp",
            "v=0\r\no=a 1 1\r\nm=x 1\r\n",
        )];
        caller.user = format!("03{round:08}");
        caller.count("");
        centre.count("");
        caller.wire.send(samples[0].as_bytes());
        if let Some(invite) = centre.next().filter(|message| message.is("INVITE")) {
            samples.push(centre.respond(&invite, 200));
            caller
                .next()
                .into_iter()
                .for_each(|answer| caller.remote = answer.get(bluelight_sip::Name::To).unwrap().into());
        }
        samples.extend(
            ["ACK", "INVITE", "CANCEL", "BYE"].map(|method| caller.compose(method, "RAck: 1\r\n", "", "")),
        );
        samples.extend(
            ["INVITE", "UPDATE", "BYE"].map(|method| centre.compose(method, "P-DCS-OSPS: RING\r\n", "", "")),
        );
        for _ in 0..40 {
            let mut bytes = random.choice(&samples).unwrap().clone().into_bytes();
            for _ in 0..random.usize(0..4) {
                let (at, piece) = (
                    random.usize(0..bytes.len()),
                    random.choice(["<", "\"", ";", ",", "\n", "é", ":", "", "%"]),
                );
                bytes.splice(at..bytes.len().min(at + random.usize(0..12)), piece.unwrap().bytes());
            }
            if random.bool() { caller.wire.send(&bytes) } else { centre.wire.send(&bytes) }
        }
        network.wait(random.f64() * 3.0);
    }
    let hosts = [caller.wire.address().ip(), centre.wire.address().ip()];
    let world = network.world();
    let is_from_a_contact = |peer: &std::net::SocketAddr| peer.to_string().starts_with("198.5");
    assert!(world.in_flight.keys().all(|peer| hosts.contains(&peer.ip()) || is_from_a_contact(peer)));
}
