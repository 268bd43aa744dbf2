//! What `replay` makes of its files, seen in the capture that it writes.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;
use tempfile::tempdir;

use crate::program::{bluelight, classify, complaint, output, public_captures};

const MESSAGE: &str =
    "MESSAGE sip:112@example.net SIP/2.0\r\nCall-ID: first-lap\r\nContent-Length: 0\r\n\r\n";

#[test]
fn a_text_file_is_framed_readdressed_paced_and_looped() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("help.sip"), MESSAGE).unwrap();
    let options = "--loop 3 --pps 4 --unique --source-ip 198.18.0.7 --map-ip 192.0.2.0/24=198.19.5.0/24";
    output(&mut bluelight(folder.path(), &format!("replay help.sip --write out.pcap {options}")));
    let messages = classify(&folder.path().join("out.pcap"));
    assert_eq!(messages.iter().map(|it| it["call_id"].to_string()).collect::<BTreeSet<_>>().len(), 3);
    assert_eq!(
        (&messages[2]["source"], &messages[2]["destination"]),
        (&"198.18.0.7:5060".into(), &"198.19.5.2:5060".into())
    );
    assert_eq!(messages[2]["time"], 0.5);
}

#[test]
fn the_public_captures_keep_their_classes_when_rewritten_and_looped() {
    let Some(captures) = public_captures() else { return };
    let folder = tempdir().unwrap();
    let verdicts = |messages: Vec<Value>| {
        let mut verdicts: Vec<_> =
            messages.iter().map(|it| format!("{} {}", it["method"], it["class"])).collect();
        verdicts.sort();
        verdicts
    };
    for capture in captures {
        let options = "replay --write out.pcap --loop 2 --unique --map-ip any=198.18.0.0/15";
        output(bluelight(folder.path(), options).arg(&capture));
        let once = classify(&capture);
        let twice = verdicts(classify(&folder.path().join("out.pcap")));
        assert_eq!(twice, verdicts([once.clone(), once].concat()), "{}", capture.display());
    }
}

#[test]
fn a_failed_command_names_the_cause_and_harms_no_file() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("help.sip"), MESSAGE).unwrap();
    fs::write(folder.path().join("kept.pcap"), "kept").unwrap();
    for (arguments, status, cause) in [
        ("help.sip --write ./help.sip", 2, "choose another name"),
        ("help.sip --write kept.pcap --loop 0", 2, "add --duration"),
        ("help.sip --write kept.pcap --pps 0", 2, "write a number"),
        ("absent.pcap --write kept.pcap", 1, "cannot replay absent.pcap"),
        ("kept.pcap --write new.pcap", 1, "not a capture"),
    ] {
        let message = complaint(&mut bluelight(folder.path(), &format!("replay {arguments}")), status);
        assert!(message.contains(cause), "{arguments}: {message}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("help.sip")).unwrap(), MESSAGE);
    assert_eq!(fs::read_to_string(folder.path().join("kept.pcap")).unwrap(), "kept");
    assert!(!folder.path().join("new.pcap").exists());
}
