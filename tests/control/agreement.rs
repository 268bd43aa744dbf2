//! `route`, the API and `check` say what `control` does.

use std::net::UdpSocket;
use std::process::Output;

use bluelight_mapping::Location;
use serde_json::{Value, json};

use crate::control::{Folder, NOWHERE, OPERATOR};
use crate::sockets::{Udp, centre};

const TRUSTED: &str = "127.0.0.2";
/// The address of the line 0420000002.
const LINE: &str = "127.0.0.3";

const SUBSCRIBERS: &str = "number,terminal type,address_code,latitude,longitude,network
03-0000-0001,fixed,13104,,,
042-000-0002,fixed,,35.5,140.5,127.0.0.3
050-0000-0003,portable,13101,,,
090-0000-0004,mobile,13101,,,
";

fn uri(centre: &str) -> String {
    // With no gateway nothing is sent to a tel: URI, so a call's record shows its whole list of targets.
    format!(
        "tel:+1555010{}",
        ["west", "east", "police", "fire", "text", "spare"].iter().position(|it| *it == centre).unwrap() + 1
    )
}

fn folder() -> Folder {
    let folder = Folder::new();
    let offices = format!(
        "AddressCode,ServiceURN,ServiceURI,Alternates\n13104,110,{},{}\n13,119,{},\n",
        uri("police"),
        uri("spare"),
        uri("fire")
    );
    let rule = |id: &str, priority: u8, condition: Value, centre: &str| json!({"id": id, "priority": priority, "conditions": [condition], "actions": [{"actionType": "RouteAction", "recipientUri": uri(centre)}]});
    let rules = [
        rule("text", 2, json!({"conditionType": "SdpOfferCondition", "text": true}), "text"),
        rule(
            "drill",
            1,
            json!({"conditionType": "SipHeaderCondition", "field": "Subject", "operator": "EQ", "content": "drill"}),
            "spare",
        ),
        json!({"id": "usual", "priority": 0, "actions": [{"actionType": "RouteAction", "recipientUri": "Normal-NextHop"}]}),
    ];
    let policy = json!({"policyType": "NormalNexthopRoutePolicy", "policyOwner": "example.net", "policyQueueName": uri("west"), "policyRules": rules});
    let keys = format!(
        "country = 'JP'\ntrusted = '{TRUSTED}'\nsubscribers = 's.csv'\naddress_codes = 'o.csv'\npolicy = 'p.json'"
    );
    folder.write("s.csv", SUBSCRIBERS).write("o.csv", offices).write("p.json", policy.to_string());
    folder.districts(&[&uri("west"), &uri("east")]).configure(NOWHERE, &keys);
    folder
}

fn route(folder: &Folder, flags: &[&str]) -> Value {
    let output = folder.command("route").args(["--format", "json"]).args(flags).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{flags:?}: {}", text(&output)))
}

fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

fn each(list: &Value, field: &str) -> Vec<Value> {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

#[test]
fn random_calls_take_the_routes_that_the_commands_foretell() {
    let (folder, mut random) = (folder(), fastrand::Rng::with_seed(17));
    let (control, mut first_centres) = (folder.start(), std::collections::HashSet::new());
    for case in 0..120 {
        // Half way, a centre is taken out of service, which the commands must know too.
        if case == 60 {
            let request = format!("PUT /api/v1/centres/{}/state", uri("east"));
            assert_eq!(control.http(&request, OPERATOR, r#"{"out_of_service": true}"#).0, 200);
        }
        let mut pick = |choices: &[&'static str]| *random.choice(choices).unwrap();
        let service = pick(&["urn:service:sos", "urn:service:sos.fire", "110", "119", "911", "184110"]);
        let number = pick(&["0300000001", "+81300000001", "05000000003", "09000000004", "0600000009"]);
        let (source, point) =
            (pick(&["127.0.0.1", TRUSTED, TRUSTED, LINE]), pick(&["35.5,139.5", "35.5,140.5", "10,150", ""]));
        let (medium, header) = (
            pick(&["audio", "audio", "text"]),
            pick(&["X: y", "X: y", "Subject: drill", "Route: <tel:+15550102>"]),
        );

        let socket = UdpSocket::bind((source, 0)).unwrap();
        let mut caller = Udp::phone(number, socket, Some(control.address("sip")));
        let place =
            point.parse().map(|point| Location::at(point).to_pidf("pres:a@example.net")).unwrap_or_default();
        let body = format!(
            "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nm={medium} 4 RTP/AVP 0\r\n--b\r\nContent-Type: application/pidf+xml\r\n\r\n{place}\r\n--b--"
        );
        let target = if service.starts_with("urn") {
            service.to_owned()
        } else {
            format!("sip:{service}@example.net")
        };
        let invite = caller.aim(&target).request(
            "INVITE",
            &format!("{header}\r\n"),
            "multipart/mixed;boundary=b",
            &body,
        );
        caller.expect("500 INVITE");
        let found = control.json(&format!("/api/v1/calls?call_id={}", caller.call_id), OPERATOR);
        let (record, file) = (&found["calls"][0], folder.write("call.sip", &invite).path("call.sip"));

        let mut flags = vec![
            "--service",
            service,
            "--caller",
            number,
            "--source",
            source,
            "--media",
            medium,
            "--header",
            header,
        ];
        flags.extend(["--point", point].into_iter().filter(|_| !point.is_empty()));
        for flags in [flags, vec!["--pidf", file.to_str().unwrap(), "--source", source]] {
            let said = route(&folder, &flags);
            assert_eq!(
                each(&said["attempts"], "uri"),
                each(&record["routes"], "centre"),
                "{flags:?}\n{invite}"
            );
            assert_eq!(said["attempts"][0]["why"], record["routes"][0]["why"], "{flags:?}");
            assert_eq!(said["location_source"], record["location"]["source"], "{flags:?}");
        }
        let is_plain = source == "127.0.0.1" && medium == "audio" && header == "X: y" && !point.is_empty();
        if is_plain {
            let asked = format!("/api/v1/route?point={point}&service={service}");
            assert_eq!(control.json(&asked, "")["uri"], record["routes"][0]["centre"], "{asked}");
        }
        first_centres.insert(record["routes"][0]["centre"].to_string());
    }
    assert_eq!(first_centres.len(), 7, "every centre and the default route came first: {first_centres:?}");
}

#[test]
fn a_caller_is_routed_to_their_registered_address_unless_nobody_vouches_for_them() {
    let folder = folder();
    let said = route(&folder, &["--service", "110", "--caller", "０３-0000-0001"]);
    assert_eq!([&said["uri"], &said["location_source"]], [&json!(uri("police")), &json!("subscriber")]);
    let said = route(&folder, &["--service", "110", "--caller", "0300000001", "--source", "127.0.0.1"]);
    assert_eq!(said["uri"], NOWHERE);
    assert!(said["reasons"][0].as_str().unwrap().starts_with("no trusted source vouches"), "{said}");
    // A mobile is believed, which it would not be if the column of terminals had been missed.
    assert_eq!(route(&folder, &["--caller", "09000000004", "--point", "35.5,139.5"])["uri"], uri("west"));
}

#[test]
fn a_message_that_was_pasted_with_a_title_and_indented_is_routed_like_the_original() {
    let (folder, mut caller) = (folder(), centre("caller"));
    let place = Location::at("35.5,140.5".parse().unwrap()).to_pidf("pres:a@example.net");
    let invite = caller.aim("sip:112@example.net").compose("INVITE", "", "application/pidf+xml", &place);
    let pasted: String = invite.lines().map(|line| format!("    {line}\n")).collect();
    let wide: Vec<u8> =
        format!("\u{feff}From the ticket:\n\n{pasted}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let file = folder.write("call.txt", wide).path("call.txt");
    assert_eq!(route(&folder, &["--pidf", file.to_str().unwrap()])["uri"], uri("east"));
}

#[test]
fn check_refuses_each_configuration_that_control_does_and_in_the_same_words() {
    for (keys, words) in [
        ("country = 'JP'\nsubscribers = 'absent.csv'", "absent.csv: cannot read it"),
        ("country = 'JP'\nsubscribers = 'broken.csv'", "broken.csv, line 2: a fixed line needs"),
        ("subscribers = 'broken.csv'", "add --country JP"),
        (
            "tls_certificate = 'absent.pem'\ntls_key = 'absent.key'",
            "absent.pem: cannot use it as certificates",
        ),
        ("tls_certificate = 'absent.pem'", "--tls-key together"),
        ("tls_ca = 'broken.csv'", "broken.csv: cannot use it as certificates"),
        ("https = '127.0.0.1:0'", "TLS needs --tls-certificate"),
        ("servers_ca = 'broken.csv'", "it holds no certificate"),
        ("trusted = '127.0.0.0/31'\nborders = '127.0.0.0/24'", "is not trusted"),
        ("ring_limit = 0", "must be longer than 0"),
        ("gateway = 'tel:+15550100'", "the gateway must be"),
        ("[[tokens]]\nname = 'a'\ntoken_file = 'absent.token'", "absent.token: cannot read it"),
        ("[[tokens]]\nname = 'a'\ntoken = 'short'", "at least 8"),
        ("[[centres]]\nuri = 'sip:a@example.net'\ntoken = 'operator-token'", "have the same token"),
        ("[log_events]\nfile = 'absent/events'", "doesn't exist"),
        ("[lost]\ncountry = 'JP'", "move it above the first [table]"),
    ] {
        let folder = Folder::new();
        folder.write("broken.csv", "number,name\n0300000001,Sample\n").configure(NOWHERE, keys);
        for command in ["check", "control"] {
            let output = folder.command(command).output().unwrap();
            assert!(
                output.status.code() == Some(2) && text(&output).contains(words),
                "{command}, {keys}: {}",
                text(&output)
            );
        }
    }
}

#[test]
fn check_refuses_what_run_would_and_a_control_process_with_no_default_route() {
    for (keys, words) in [
        ("access = 'a'\ncore = 'b'\none_port = true", "both `core` and `one_port`"),
        ("access = 'a'\none_port = true\nlimit = 'auto'", "can't be `auto`"),
        ("limit = 'auto'\nlimit_floor = 9\nlimit_ceiling = 8", "above its ceiling"),
        ("sip = '127.0.0.1:0'", "give --default-route"),
    ] {
        let output = Folder::new().write("bluelight.toml", keys).command("check").output().unwrap();
        assert!(
            output.status.code() == Some(2) && text(&output).contains(words),
            "{keys}: {}",
            text(&output)
        );
    }
}

#[test]
fn check_tells_a_policy_and_a_subscriber_table_from_a_table_of_centres() {
    let folder = folder();
    folder.write("typo.csv", "number,termnal,address_code\n0300000001,fixed,13104\n");
    folder.write("many.csv", format!("number,address_code\n{}", "none,13104\n".repeat(5000)));
    for (file, status, words) in [
        ("p.json", 0, "policies: 1, with 3 rules"),
        ("o.csv", 0, "o.csv: CSV, 2 rows"),
        ("s.csv", 0, "ok\n"),
        ("typo.csv", 0, "the column \"termnal\" is ignored; did you mean \"terminal\"?"),
        ("many.csv", 2, "100 errors"),
    ] {
        let output = std::process::Command::new(crate::control::BINARY)
            .arg("check")
            .arg(folder.path(file))
            .output()
            .unwrap();
        assert!(
            output.status.code() == Some(status) && text(&output).contains(words),
            "{file}: {}",
            text(&output)
        );
    }
}

#[test]
fn check_refuses_a_socket_whose_path_is_too_long() {
    let folder = Folder::new();
    folder.configure(NOWHERE, &format!("control = '{}.sock'", "x".repeat(110)));
    let output = folder.command("check").output().unwrap();
    assert!(!output.status.success() && text(&output).contains("too long"), "{}", text(&output));
}

#[test]
fn check_passes_what_starts() {
    for keys in [
        "access = 'a'\ncore = 'b'\nhttp = '127.0.0.1:8080'",
        "state = 'state'\n[log_events]\nfile = 'state/events.jsonl'",
        "trusted = ['127.0.0.0/25', '127.0.0.128/25']\nborders = '127.0.0.0/24'",
    ] {
        let output = Folder::new().write("bluelight.toml", keys).command("check").output().unwrap();
        assert!(output.status.success(), "{keys}: {}", text(&output));
    }
}

#[test]
fn route_knows_that_a_borders_call_is_an_emergency_whatever_it_dials() {
    let folder = Folder::new();
    folder.configure(NOWHERE, "trusted = '127.0.0.0/8'\nborders = '127.0.0.2'");
    let invite = centre("caller").aim("sip:mangled@example.net").compose("INVITE", "", "", "");
    let file = folder.write("call.sip", invite).path("call.sip");
    for (source, is_refused) in [("127.0.0.2", false), ("127.0.0.3", true)] {
        let said = route(&folder, &["--pidf", file.to_str().unwrap(), "--source", source]);
        assert_eq!(said.to_string().contains("would refuse it"), is_refused, "{said}");
    }
}
