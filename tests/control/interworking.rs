//! Locations and log events as the other elements of an emergency services network expect them.

use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};

use bluelight_sip::Name;
use bluelight_testkit::eventually;
use serde_json::{Value, json};

use crate::control::{Folder, SOS, WEST};
use crate::phone::body;
use crate::sockets::{Udp, centre, located};
use crate::transports::{accept, listen};

/// Waits until the log has an event of the type `last`, and gives them all.
fn events(folder: &Folder, last: &str) -> Vec<Value> {
    let read = || std::fs::read_to_string(folder.path("events.jsonl")).unwrap();
    eventually(last, || read().contains(last));
    read().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

fn of_type<'a>(events: &'a [Value], name: &str) -> Vec<&'a Value> {
    events.iter().filter(|event| event["logEventType"] == format!("{name}LogEvent")).collect()
}

/// Answers one HELD or LoST request, and returns it.
fn serve(listener: &TcpListener, status: u16, answer: &str) -> String {
    let (mut stream, mut request, mut byte) = (accept(listener), String::new(), [0]);
    while !request.ends_with("Request>\n") && !request.ends_with("</findService>\n") {
        stream.read_exact(&mut byte).unwrap();
        request.push(byte[0].into());
    }
    let length = answer.len();
    write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{answer}")
        .unwrap();
    request
}

#[test]
fn a_call_is_routed_by_the_location_behind_a_sip_reference() {
    let (mut west, mut server) = (centre("west"), centre("where"));
    let listed = format!("sip_location_servers = 'sip:{}'", server.wire.socket.local_addr().unwrap());
    for keys in [listed.as_str(), "trusted = '127.0.0.0/8'"] {
        let folder = Folder::new();
        let keys = format!("{keys}\n[held]\ndeadline_ms = 30000\n[log_events]\nfile = 'events.jsonl'");
        let control = folder.districts(&[&west.listed()]).configure("tel:+15550100", &keys).start();
        let mut caller = control.caller("alice");
        caller.dial(SOS, &format!("Geolocation: <{}>\r\n", server.uri()));
        server.serve("SUBSCRIBE", 200);
        let (_, media_type, document) = located("", WEST);
        server.request(
            "NOTIFY",
            "Event: presence\r\nSubscription-State: terminated\r\n",
            media_type,
            &document,
        );
        server.expect("200 NOTIFY");
        assert_eq!(west.pick_up(&mut caller).get(Name::OwnLocation), Some("reference"));
        assert_eq!(of_type(&events(&folder, "LocationResponse"), "LocationQuery")[0]["uri"], "withheld");
    }
}

#[test]
fn the_queries_about_a_caller_who_withheld_their_number_do_not_name_them() {
    let (folder, mut default, (server, held)) = (Folder::new(), centre("default"), listen());
    let keys = format!(
        "country = 'JP'\nheld_server = 'http://{held}/'\n[held]\ndeadline_ms = 30000\n\
         [log_events]\nfile = 'events.jsonl'\npersonal_data = true"
    );
    let control = folder.configure(&default.listed(), &keys).start();
    let mut caller = control.caller("0300000001");
    caller.dial("sip:184110@example.net", &format!("Geolocation: <http://{held}/0300000001>\r\n"));
    serve(&server, 200, "<presence entity='pres:0300000001@example.net'/>");
    default.pick_up(&mut caller);
    let logged = json!(events(&folder, "LocationResponse")).to_string();
    assert!(logged.contains("LocationQuery") && !logged.contains("0300000001"), "{logged}");
}

#[test]
fn a_sip_reference_to_any_other_server_is_not_followed() {
    let (mut default, server) = (centre("default"), UdpSocket::bind("127.0.0.2:0").unwrap());
    let address = server.local_addr().unwrap();
    let (plain, port) = (format!("sip:a@{address}"), address.port());
    for (keys, reference) in [
        (String::new(), &plain),
        ("trusted = 'any'".to_owned(), &plain),
        ("trusted = '127.0.0.1'".to_owned(), &plain),
        ("trusted = '127.0.0.2'".to_owned(), &plain),
        ("trusted = '127.0.0.0/8'\nsip_location_servers = []".to_owned(), &plain),
        ("sip_location_servers = 'sip:127.0.0.2'".to_owned(), &plain),
        (format!("sip_location_servers = 'sips:{address}'"), &plain),
        (
            format!("sip_location_servers = 'sip:127.0.0.3:{port}'"),
            &format!("sip:a@127.0.0.3:{port};maddr=127.0.0.2"),
        ),
    ] {
        let folder = Folder::new();
        let control = folder.configure(&default.listed(), &keys).start();
        let mut caller = control.caller("alice");
        caller.dial(SOS, &format!("Geolocation: <{reference}>\r\n"));
        default.pick_up(&mut caller);
        server.set_nonblocking(true).unwrap();
        assert!(server.recv(&mut [0; 64]).is_err(), "{keys}");
    }
}

#[test]
fn silent_location_servers_share_one_deadline_and_the_default_goes_in_the_body() {
    let (folder, mut default, (_held, held)) = (Folder::new(), centre("default"), listen());
    let mut server = Udp::phone("where", UdpSocket::bind("127.0.0.1:0").unwrap(), None);
    let keys = format!(
        "trusted = '127.0.0.1'\nheld_server = 'http://{held}/'\nlocation_in_body = true\ndefault_location = '35.5,139.5'\n\
         [held]\ndeadline_ms = 400\n[log_events]\nfile = 'events.jsonl'"
    );
    let control = folder.configure(&default.listed(), &keys).start();
    let mut caller = control.caller("alice");
    caller.dial(SOS, &format!("Geolocation: <{}>, <http://{held}/a>\r\n", server.uri()));
    server.expect("SUBSCRIBE");
    let invite = default.pick_up(&mut caller);
    assert!(
        invite.get(Name::Geolocation).unwrap().starts_with("<cid:") && body(&invite).contains(">Default<")
    );
    let events = events(&folder, "RouteLogEvent");
    let responses = of_type(&events, "LocationResponse");
    assert_eq!(responses.iter().map(|event| &event["responseStatus"]).collect::<Vec<_>>(), ["504", "504"]);
    let allowed = |event: &&Value| event["responseError"].as_str()?.split(' ').nth(3)?.parse::<u32>().ok();
    assert!(responses.iter().map(|event| allowed(event).unwrap()).sum::<u32>() <= 400, "{responses:?}");
}

#[test]
fn the_log_has_a_calls_messages_and_queries_and_personal_data_governs_them() {
    for personal_data in [true, false] {
        let (folder, mut psap, (servers, address)) = (Folder::new(), centre("psap"), listen());
        let route = json!({"actionType": "RouteAction", "recipientUri": psap.listed()});
        let policy = json!({"policyType": "OriginationRoutePolicy", "policyOwner": "example.net",
            "policyQueueName": "sip:queue@example.net", "policyRules": [{"id": "all", "priority": 1, "actions": [route]}]});
        let keys = format!(
            "policy = 'policy.json'\nheld_server = 'http://{address}/'\nlost_server = 'http://{address}/'\n\
             default_location = '12.25,34.75'\n[held]\ndeadline_ms = 30000\n[lost]\ndeadline_ms = 30000\n\
             [log_events]\nfile = 'events.jsonl'\npersonal_data = {personal_data}"
        );
        let control =
            folder.write("policy.json", policy.to_string()).configure(&psap.listed(), &keys).start();
        let mut caller = control.caller("secret-name");
        let fields = format!("Geolocation: <http://{address}/secret-place>\r\n");
        caller.aim(SOS).request("MESSAGE", &fields, "text/plain", "secret words");
        serve(&servers, 404, "");
        let query = serve(&servers, 200, "<secret");
        let message = psap.serve("MESSAGE", 200);
        caller.expect("200 MESSAGE");

        let events = events(&folder, "CallEndLogEvent");
        let (one, shown) =
            (|name| of_type(&events, name)[0], |text| if personal_data { text } else { "withheld" });
        let id = message.address(Name::CallInfo).uri;
        assert!(
            query.contains(&format!("callId=\"{id}\"")) && events.iter().all(|event| event["callId"] == id)
        );
        assert_eq!(one("Message")["text"], shown("secret words"));
        assert_eq!(one("LostResponse")["malformedResponse"], shown("<secret"));
        assert_eq!(one("LocationResponse")["responseStatus"], "404");
        assert_eq!(one("Route")["policyQueueName"], "sip:queue@example.net");
        let first = of_type(&events, "CallSignalingMessage")
            .first()
            .map(|it| (&it["direction"], &it["ipAddressPort"]));
        let from = json!(caller.wire.socket.local_addr().unwrap());
        assert_eq!(first, Some((&json!("incoming"), &from)).filter(|_| personal_data));
        let all = json!(events).to_string();
        assert_eq!(
            [all.contains("secret-name"), all.contains("secret"), all.contains("12.25 34.75")],
            [personal_data; 3]
        );
    }
}

#[test]
fn a_recursive_query_is_logged_under_its_call_and_identifiers_can_be_kept_from_plain_http() {
    for need_tls in [false, true] {
        let (folder, (server, address)) = (Folder::new(), listen());
        let keys = format!(
            "identifiers_need_tls = {need_tls}\nlost_server = 'http://{address}/'\n[lost]\ndeadline_ms = 30000\n\
             [log_events]\nfile = 'events.jsonl'"
        );
        let control = folder.configure("tel:+15550100", &keys).start();
        let request = "<findService xmlns='urn:ietf:params:xml:ns:lost1' recursive='true'>\
            <location id='a' profile='geodetic-2d'><Point><pos>1 1</pos></Point></location><service>urn:service:sos</service>\
            <emergencyCallIncidentId xmlns='urn:emergency:xml:ns:lostExt:Ids' callId='urn:c' incidentTrackingId='urn:i'/>\
            </findService>";
        let passed_on = std::thread::spawn(move || serve(&server, 503, ""));
        assert_eq!(control.http("POST /lost", "", request).0, 200);
        assert_eq!(passed_on.join().unwrap().contains("urn:c"), !need_tls);
        eventually("four events", || events(&folder, "LostResponse").len() == 4);
        let events = events(&folder, "LostResponse");
        assert!(
            events.iter().all(|event| event["incidentId"] == "urn:i" && event.get("callIdSip").is_none())
        );
        let directions: Vec<_> = events.iter().map(|event| &event["direction"]).collect();
        assert_eq!(directions, ["incoming", "outgoing", "incoming", "outgoing"]);
        assert_eq!(events[2]["responseStatus"], "503");
    }
}
