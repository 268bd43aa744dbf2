//! What strangers send stays text, and within its limits.

use crate::control::{Folder, NOWHERE, OPERATOR, SOS};

#[test]
fn a_callers_name_cannot_drive_a_terminal_or_a_spreadsheet_from_any_export() {
    let folder = Folder::new();
    let control = folder.configure(NOWHERE, "").start();
    let mut caller = control.caller("+815000000003");
    caller.aim(SOS).local = "\"a\u{9b}2J\u{202e}b;=2+2\" <sip:+815000000003@example.net>;tag=1".to_owned();
    caller.send("INVITE");
    caller.expect("500 INVITE");
    for format in ["jsonl", "csv"] {
        let (_, from_api) = control.http(&format!("GET /api/v1/calls?format={format}"), OPERATOR, "");
        for export in [from_api, folder.calls(&["--format", format, "--caller", "050-0000-0003"])] {
            assert!(export.contains("202e") && !export.contains(['\u{9b}', '\u{202e}']), "{export}");
            assert_eq!(export.contains(";'=2+2"), format == "csv", "{export}");
        }
    }
    assert_eq!(folder.records()[0]["caller"]["name"], "a\u{9b}2J\u{202e}b;=2+2");
}

#[test]
fn an_oversized_lost_request_gets_a_lost_error() {
    let folder = Folder::new();
    let control = folder.configure(NOWHERE, "").start();
    for length in [(256 << 10) + 1, 300 << 10, 2 << 20] {
        let (status, answer) = control.http("POST /lost", "", &" ".repeat(length));
        assert!(
            status == 200 && answer.contains("<badRequest") && answer.contains("256 KiB"),
            "{status} {answer}"
        );
    }
}
