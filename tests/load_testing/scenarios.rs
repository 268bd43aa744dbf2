//! Scenario files, and the traffic that they give.

use std::fs;

use tempfile::tempdir;

use crate::program::{bluelight, classify, complaint, output};

#[test]
fn a_printed_scenario_gives_the_same_capture_however_it_is_saved() {
    let folder = tempdir().unwrap();
    let text = output(&mut bluelight(folder.path(), "generate earthquake --print"));
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n").replace("\"call\"", "\"Call\""));
    fs::write(
        folder.path().join("mine.toml"),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let capture = |scenario: &str| {
        output(&mut bluelight(
            folder.path(),
            &format!("generate {scenario} --duration 0.5 --write out.pcap"),
        ));
        fs::read(folder.path().join("out.pcap")).unwrap()
    };
    assert!(capture("earthquake") == capture("mine.toml"));
    assert!(capture("earthquake") != capture("earthquake --seed 2"));
}

#[test]
fn classify_finds_the_generated_emergencies_and_no_others() {
    let folder = tempdir().unwrap();
    output(&mut bluelight(folder.path(), "generate steady --duration 4 --write out.pcap"));
    let messages = classify(&folder.path().join("out.pcap"));
    let mut emergencies = 0;
    for invite in messages.iter().filter(|message| message["method"] == "INVITE") {
        let is_ordinary = invite["request_uri"].as_str().unwrap().starts_with("sip:+1");
        assert_eq!(invite["class"], if is_ordinary { "normal" } else { "emergency" }, "{invite}");
        emergencies += usize::from(!is_ordinary);
    }
    assert!((25..55).contains(&emergencies), "{emergencies}");
    for method in ["ACK", "BYE", "REGISTER"] {
        assert!(messages.iter().any(|message| message["method"] == method), "{method}");
    }
}

#[test]
fn a_wrong_scenario_names_the_line_and_the_cause() {
    let folder = tempdir().unwrap();
    for (ending, line, cause) in [
        ("rate = 5\nsorces = 3", 6, "the nearest is \"sources\""),
        ("rate = -5", 5, "-5 is not a rate"),
        ("rate = nan", 5, "is not a rate"),
        ("rate = 'fast'", 5, "calls a second"),
        ("rate = [[5, 1], [2, 1]]", 5, "in order of time"),
        ("rate = 5\nipv6 = 30", 6, "0.25 for 25%"),
        ("rate = 5\nnear = [139.7, 35.7]", 6, "[latitude, longitude]"),
        ("rate = 5\ndial = [\"112\\r\\nVia: x\"]", 6, "can't be dialled"),
        ("rate = 5\nrtp = 1", 3, "add `talk`"),
        ("rate = 5\n[[traffic]]\nkind = 'call'\nrate = 5\nrtp = 1", 6, "add `talk`"),
        ("rate = 1e7\ntalk = 60", 3, "in progress at once"),
        ("", 3, "rate"),
        ("rate = 5\n[addresses]\ncallers = '2001:db8::/32'", 7, "not an IPv4 prefix"),
    ] {
        fs::write(
            folder.path().join("wrong.toml"),
            format!("duration = 1\n\n[[traffic]]\nkind = 'emergency'\n{ending}\n"),
        )
        .unwrap();
        let message = complaint(&mut bluelight(folder.path(), "generate wrong.toml --write out.pcap"), 2);
        assert!(
            message.contains(&format!("wrong.toml, line {line}:")) && message.contains(cause),
            "{ending}: {message}"
        );
    }
    assert!(complaint(&mut bluelight(folder.path(), "generate quake --lab"), 2).contains("earthquake"));
    assert!(!folder.path().join("out.pcap").exists());
}
