//! A wrong setting gives one message that names the cause and the cure.

use std::process::Command;

use crate::control::{BINARY, Folder, NOWHERE};

#[track_caller]
fn assert_refused(command: &mut Command, status: i32, expected: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(status) && message.contains(expected),
        "{}: {message}",
        output.status
    );
}

#[test]
fn a_wrong_setting_is_named() {
    let folder = Folder::new();
    folder.write("people.csv", "number,address_code\n0300000001,48101\n");
    for (keys, expected) in [
        ("boundaries = 'missing.geojson'", "missing.geojson"),
        ("hold_limit = 'soon'", "line 4: \"soon\" is not a length of time"),
        ("sip_tls = '127.0.0.1:0'", "--tls-certificate"),
        ("tls_ca = 'people.csv'", "it holds none"),
        ("subscribers = 'people.csv'", "add --country JP"),
        ("country = 'JP'\nsubscribers = 'people.csv'", "people.csv, line 2"),
        ("[[centres]]\nuri = 'sip:a@127.0.0.1'\ntokn = 'x'", "the nearest is \"token\""),
        ("[[centres]]\nuri = 'sip:a@127.0.0.1'\ntoken = 'short'", "at least 8"),
        ("[[centres]]\nuri = 'sip:a@127.0.0.1'\ntoken = 'operator-token'", "the same token"),
    ] {
        let mut command = folder.configure(NOWHERE, keys).command("control");
        assert_refused(command.args(["--sip", "127.0.0.1:0", "--http", "127.0.0.1:0"]), 2, expected);
    }
    assert_refused(Command::new(BINARY).arg("control"), 2, "--default-route");
    assert_refused(Command::new(BINARY).arg("calls"), 2, "--state");
    assert_refused(Command::new(BINARY).args(["calls", "--state"]).arg(folder.path("none")), 1, "no records");
}

#[test]
fn a_second_process_disturbs_nothing_of_the_first() {
    let (first, second) = (Folder::new(), Folder::new());
    let keys = format!("control = '{}'", first.path("control.sock").display());
    let control = first.configure(NOWHERE, &keys).start();
    second.configure(NOWHERE, &keys);
    let taken = control.address("sip").to_string();
    assert_refused(first.command("control").args(["--sip", "127.0.0.1:0"]), 1, "is using the state folder");
    assert_refused(
        second.command("control").args(["--sip", &taken]),
        1,
        "stop the program that has this port",
    );
    assert_refused(
        second.command("control").args(["--sip", "127.0.0.1:0"]),
        1,
        "another control process is listening",
    );
    assert!(first.path("control.sock").exists());
}
