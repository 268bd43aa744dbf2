//! The three formats, whose names are a promise, and in which callers' text stays text.

use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, response, with_header};
use bluelight_testkit::wire::{Ip, pcap};
use serde_json::json;

use crate::{call, classify, jsonl};

fn capture() -> Vec<u8> {
    let answer = Ip::udp(
        "192.0.2.2:7777".parse().unwrap(),
        "192.0.2.1:5062".parse().unwrap(),
        response(200, "INVITE", "e"),
    );
    let invite = call(request("INVITE", "tel:184110", "e"));
    pcap(
        &[call(ordinary("o")), invite.clone(), invite, answer, call(in_dialog("BYE", "e"))]
            .map(|ip| ip.frame()),
    )
}

#[test]
fn jsonl_has_an_object_for_each_message() {
    let rows = classify("--format jsonl --country jp", &["-"], &capture()).rows();
    assert_eq!(rows.len(), 5);
    let expected = json!({
        "file": "-", "frame": 2, "method": "INVITE", "call_id": "e", "class": "emergency", "service": "urn:service:sos.police",
        "reason": "request-uri", "status": null, "request_uri": "tel:184110", "number": "110", "caller_id": "withheld",
        "roaming_from": null, "time": 1_700_000_000.001, "source": "192.0.2.1:5062", "destination": "192.0.2.2:7777",
        "transport": "udp", "truncated": false,
    });
    assert_eq!(rows[1], expected);
    assert_eq!(
        [&rows[3]["method"], &rows[3]["status"], &rows[3]["reason"]],
        [&json!(null), &json!(200), &json!("same-call")]
    );
}

#[test]
fn csv_has_the_same_fields() {
    let out = classify("--format csv --country JP", &["-"], &capture()).out;
    let lines: Vec<&str> = out.lines().collect();
    let mut columns: Vec<&str> = lines[0].split(',').collect();
    columns.sort_unstable();
    let mut fields: Vec<String> = jsonl(&capture()).rows()[0].as_object().unwrap().keys().cloned().collect();
    fields.sort_unstable();
    assert_eq!(columns, fields);
    assert!(lines[2].starts_with(
        "'-,2,INVITE,e,emergency,urn:service:sos.police,request-uri,,tel:184110,110,withheld,,1700000000.001,"
    ));
}

#[test]
fn the_table_lists_each_call_once_and_sums_up() {
    let words = |flags| {
        let out = classify(flags, &["-"], &capture()).out;
        out.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect::<Vec<_>>()
    };
    assert_eq!(
        words("--country JP"),
        [
            "FRAME CLASS METHOD SERVICE EVIDENCE FROM CALL-ID",
            "2 emergency INVITE urn:service:sos.police request-uri 110, ID withheld 192.0.2.1:5062 e",
            "",
            "CLASS CALLS MESSAGES",
            "emergency 1 4",
            "normal 1 1",
            "",
            "frames read: 5",
        ]
    );
    assert_eq!(words("--country JP --all")[1], "1 normal INVITE - no-evidence 192.0.2.1:5062 o");
}

#[test]
fn text_from_the_wire_injects_nothing() {
    let call_id = "=cmd|'/c calc'!A1\x1b]0;title\x07\u{9b}31m\u{202e}\r\n \"x\",y";
    let file = pcap(&[call(with_header(&emergency("c"), &format!("Call-ID: {call_id}"))).frame()]);
    for format in ["table", "jsonl", "csv"] {
        let out = classify(&format!("--format {format}"), &["-"], &file).out;
        assert!(
            out.contains("cmd|") && out.chars().all(|c| c == '\n' || c == ' ' || c.is_ascii_graphic()),
            "{out}"
        );
        assert!(format != "csv" || (out.contains(",\"'=cmd") && out.lines().count() == 2), "{out}");
    }
    assert_eq!(jsonl(&file).column("call_id"), [call_id]);
}

#[test]
fn flags_win_over_the_configuration_file() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "country = 'NO'\noutside_line_prefixes = ['0']").unwrap();
    for (flags, service) in [("", "urn:service:sos.fire"), ("--country DE", "urn:service:sos.police")] {
        let flags = format!("--format jsonl --config {} {flags}", config.path().display());
        assert_eq!(
            classify(&flags, &["-"], request("INVITE", "tel:0110", "c").as_bytes()).column("service"),
            [service]
        );
    }
}
