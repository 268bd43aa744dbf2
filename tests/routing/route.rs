//! `bluelight route`.

use bluelight_mapping::Location;
use bluelight_testkit::sip::{emergency, ordinary, with_header};
use bluelight_testkit::wire::{Ip, pcap};
use serde_json::{Value, json};

use crate::command::Examples;

const BY_DAY: &str = "route --config bluelight.toml --at 2030-04-01T12:00:00+09:00";

#[test]
fn the_first_line_is_the_centre_for_each_kind_of_location() {
    let examples = Examples::new();
    examples.write("caller.xml", Location::at("35.69,139.75".parse().unwrap()).to_pidf("pres:a@h"));
    let head = "INVITE urn:service:sos SIP/2.0\r\nTo: <urn:service:sos>\r\n\r\n";
    examples.write("single.sip", format!("{head}{}", examples.read("caller.xml")));
    examples.write(
        "parts.sip",
        format!("{head}--b\r\n\r\nv=0\r\n--b\r\n\r\n{}--b--", examples.read("caller.xml")),
    );
    examples.write("garbled.xml", "<presence><tuple");
    for (call, centre) in [
        ("--point 35.69,139.70", "west"),
        ("--point 35.69,139.731 --radius 500", "east"),
        ("--point -33.9,-70.6", "default"),
        ("--point 35.69,139.70 --service urn:service:sos.ambulance", "fire"),
        ("--point 35.69,139.70 --service 110", "west"),
        ("--address-code 13101001001", "east"),
        ("--address-code 1101001001 --service 119", "north-fire"),
        ("--civic country=JP,A1=東京都,A3=新宿区", "west"),
        ("--pidf caller.xml", "east"),
        ("--pidf single.sip", "east"),
        ("--pidf parts.sip", "east"),
        ("--pidf garbled.xml", "default"),
        ("--pidf garbled.xml --source 192.0.2.9", "east"),
        ("--point 0,1 --default-route sip:flag@h", "flag"),
    ] {
        let (status, output) = examples.run(&format!("{BY_DAY} {call}"));
        assert!(status == 0 && output.starts_with(&format!("sip:{centre}@")), "{call}\n{output}");
    }
}

#[test]
fn it_shows_which_rule_fired_and_why() {
    let expected = r#"sip:east@127.0.0.1:5082  East centre (rule night)

  1. the caller's location is point 35.69,139.7
  2. no table has urn:service:sos.gas
  3. urn:service:sos.gas falls back to urn:service:sos
  4. for urn:service:sos it is inside districts.geojson, line 2, feature 1 (West centre)
  5. the rules of NormalNexthopRoutePolicy sip:west@127.0.0.1:5081 run
  6. rule "overflow" (priority 30) is false: its QueueStateCondition does not hold
  7. rule "night" (priority 20) is true, by its TimePeriodCondition

History-Info tells it that the call left
     sip:west@127.0.0.1:5081  Reason: emergency;cause=401;text="night: Diverted by the time of day"

If it fails, in turn
     sip:west@127.0.0.1:5081  West centre (boundary)
     sip:default@127.0.0.1:5080  (default)
"#;
    let call = "route --config bluelight.toml --point 35.69,139.70 --service urn:service:sos.gas --at 2030-04-01T23:00:00+09:00";
    assert_eq!(Examples::new().run(call), (0, expected.into()));
}

#[test]
fn it_answers_what_if_a_centre_is_down_or_full() {
    let examples = Examples::new();
    for (what_if, centre, cause) in [
        ("--down", "sip:east@127.0.0.1:5082", 907),
        ("--assume queueState=Full", "sip:overflow@127.0.0.1:5085", 950),
        (
            "--down sip:west@127.0.0.1:5081 --assume sip:east@127.0.0.1:5082~securityPosture=Red",
            "sip:default@127.0.0.1:5080",
            907,
        ),
    ] {
        let answer: Value = serde_json::from_str(
            &examples.run(&format!("{BY_DAY} --point 35.69,139.70 --format json {what_if}")).1,
        )
        .unwrap();
        assert_eq!(
            json!([answer["uri"], answer["attempts"][0]["diversions"][0]["cause"]]),
            json!([centre, cause]),
            "{what_if}"
        );
    }
}

#[test]
fn wrong_usage_names_the_cure() {
    let examples = Examples::new();
    for (call, phrase) in [
        ("--point 139.70,35.69", "swapped"),
        ("--address-code 131041", "check digit"),
        ("--civic city=Tokyo", "they are country, A1"),
        ("--pidf absent.xml", "absent.xml: cannot read it"),
        ("--point 1,1 --down sip:wets@127.0.0.1:5081", "did you mean sip:west@"),
        ("--point 1,1 --assume queueState=Ful", "did you mean \"Full\""),
        ("--point 1,1 --time-zone Tokyo", "Asia/Tokyo"),
        ("", "--point"),
    ] {
        examples.expect(&format!("{BY_DAY} {call}"), 2, &[phrase]);
    }
    examples.expect("route --point 1,1", 2, &["--boundaries"]);
    examples.expect(
        "route --boundaries districts.geojson --point 1,1",
        1,
        &["no boundary of urn:service:sos covers it", "--default-route"],
    );
}

#[test]
fn properties_are_mapped_for_all_files_or_for_one_and_flags_win() {
    let examples = Examples::new();
    examples.write("other.toml", "boundaries = [{ file = 'districts.geojson', properties = { name = 'File {ServiceNum}' } }]\n[property]\nuri = 'sip:{DsplayName}@h'\nname = 'All'\n");
    examples.expect(
        "route --config other.toml --point 35.69,139.70",
        0,
        &["sip:West%20centre@h  File 112 (boundary)"],
    );
    examples.expect(
        "route --config other.toml --point 35.69,139.70 --property name=Flag",
        0,
        &["@h  Flag ("],
    );
}

#[test]
fn a_callers_text_cannot_drive_the_terminal() {
    let examples = Examples::new();
    examples.write("caller.xml", "<civicAddress><A1>&#27;[2J\u{202e}x</A1><\u{1b}:c/></civicAddress>");
    let (_, output) = examples.run(&format!("{BY_DAY} --pidf caller.xml"));
    assert!(output.contains("[2J") && !output.contains(['\u{1b}', '\u{202e}']), "{output:?}");
}

#[test]
fn a_sip_message_is_routed_by_its_own_headers_and_service() {
    let examples = Examples::new();
    let part = |id, point: &str| {
        let pidf = Location::at(point.parse().unwrap()).to_pidf("pres:a@h");
        format!("--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <{id}>\r\n\r\n{pidf}\r\n")
    };
    let body = part("old@h", "35.69,139.70") + &part("new@h", "35.69,139.76") + "--b--";
    for (service, geolocation, body, flags, centre) in [
        ("sos", "cid:new@h", body.as_str(), "", "east"),
        ("sos", "cid:new@h", &body, "--header Geolocation:<cid:old@h>", "west"),
        ("sos", "geo:35.69,139.76", "", "", "east"),
        ("sos.fire", "geo:35.69,139.76", "", "", "fire"),
        ("sos.fire", "geo:35.69,139.76", "", "--service urn:service:sos", "east"),
    ] {
        examples.write(
            "call.sip",
            format!("INVITE urn:service:{service} SIP/2.0\r\nGeolocation: <{geolocation}>\r\nc: multipart/mixed;boundary=b\r\n\r\n{body}"),
        );
        let (_, output) = examples.run(&format!("{BY_DAY} --pidf call.sip {flags}"));
        assert!(output.starts_with(&format!("sip:{centre}@")), "{geolocation} {flags}\n{output}");
    }
}

#[test]
fn a_capture_gives_its_first_emergency_call() {
    let examples = Examples::new();
    let frame = |invite: String, point: &str| {
        let invite = with_header(&invite, &format!("Geolocation: <geo:{point}>"));
        Ip::udp("192.0.2.1:5060".parse().unwrap(), "192.0.2.2:5060".parse().unwrap(), invite).frame()
    };
    let (west, east) = ("35.69,139.70", "35.69,139.76");
    let frames = [frame(ordinary("a"), west), frame(emergency("b"), east), frame(emergency("c"), west)];
    examples.write("calls.pcap", pcap(&frames));
    let (_, output) = examples.run(&format!("{BY_DAY} --pidf calls.pcap"));
    assert!(output.starts_with("sip:east@"), "{output}");
}

#[test]
fn a_supposed_time_applies_to_tables_and_a_centre_is_down_at_all_its_uris() {
    let examples = Examples::new();
    examples.write(
        "dated.csv",
        "A1,ServiceURI,Alternates,Effective,Expire\nMD,sip:old@h,,,2130-04-01\nMD,sip:new@a sip:new@b,sip:spare@h,2130-04-01,\n",
    );
    for (what_if, centre) in [
        ("", "sip:old@h"),
        ("--at 2131-01-01T00:00:00Z", "sip:new@a"),
        ("--at 2131-01-01T00:00:00Z --down sip:new@a", "sip:new@b"),
        ("--at 2131-01-01T00:00:00Z --down", "sip:spare@h"),
    ] {
        let (_, output) = examples.run(&format!("route --civic-table dated.csv --civic A1=MD {what_if}"));
        assert!(output.starts_with(centre), "{what_if}\n{output}");
    }
}
