//! An outage, examined from a capture.

use bluelight_testkit::sip::{emergency, in_dialog, ordinary, response, with_header};
use bluelight_testkit::wire::Ip;
use serde_json::json;

use crate::{call, classify};

/// Messages, each at its millisecond.
fn capture() -> Vec<u8> {
    let answer = |status, call_id| {
        let [from, to] = ["192.0.2.2:7777", "192.0.2.1:5062"].map(|end| end.parse().unwrap());
        Ip::udp(from, to, response(status, "INVITE", call_id))
    };
    let frames = [
        (0, call(emergency("answered"))),
        (250, answer(180, "answered")),
        (300, answer(200, "answered")),
        (1000, call(with_header(&emergency("refused"), "From: <sip:=1+1\x1b[2J@example.net>;tag=1"))),
        (1100, answer(503, "refused")),
        (3000, call(emergency("abandoned"))),
        (3750, answer(183, "abandoned")),
        (4000, call(in_dialog("CANCEL", "abandoned"))),
        (6000, call(emergency("unanswered"))),
        (7000, call(ordinary("ordinary"))),
        (7100, answer(486, "ordinary")),
        (50_000, call(emergency("unknown"))),
    ];
    let mut writer = bluelight_capture::Writer::new(Vec::new()).unwrap();
    for (millisecond, ip) in frames {
        let (time, frame) = (std::time::Duration::from_millis(1_700_000_000_000 + millisecond), ip.frame());
        writer.write(time, bluelight_classifier::wire::LinkType::Ethernet, &frame, frame.len()).unwrap();
    }
    writer.finish().unwrap()
}

#[test]
fn each_call_has_a_row_with_its_outcome_and_its_delay() {
    let run = classify("--outcomes --format jsonl", &["-"], &capture());
    assert_eq!(run.column("outcome"), ["answered", "refused", "abandoned", "unanswered", "unknown"]);
    assert_eq!(run.column("outcome"), run.column("call_id"));
    let expected = json!({
        "file": "-", "frame": 1, "time": 1_700_000_000.0, "call_id": "answered", "class": "emergency",
        "service": "urn:service:sos", "caller": "caller@example.net", "source": "192.0.2.1:5062",
        "destination": "192.0.2.2:7777", "outcome": "answered", "status": 200, "setup_seconds": 0.25,
    });
    assert_eq!(run.rows()[0], expected);
    assert!(
        classify("--outcomes --all --format jsonl", &["-"], &capture())
            .column("status")
            .contains(&"486".into())
    );

    let [table, csv] =
        ["table", "csv"].map(|it| classify(&format!("--outcomes --format {it}"), &["-"], &capture()).out);
    assert!(!table.contains('\x1b') && !csv.contains('\x1b') && csv.contains(",'=1+1"), "{csv}");
    assert!(table.contains("2023-11-14T22:13:21Z  emergency  refused     503"), "{table}");
    let mut columns: Vec<&str> = csv.lines().next().unwrap().split(',').collect();
    columns.sort_unstable();
    let mut fields: Vec<&str> = expected.as_object().unwrap().keys().map(String::as_str).collect();
    fields.sort_unstable();
    assert_eq!((columns, csv.lines().count()), (fields, 6));
}

#[test]
fn the_summary_has_the_outcomes_unasked_when_a_call_failed() {
    for flags in ["", "--outcomes"] {
        let out = classify(flags, &["-"], &capture()).out.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(
            out.contains("LONGEST emergency 1 1 1 1 1 500 ms 750 ms emergency calls refused: 1 with 503"),
            "{out}"
        );
    }
}
