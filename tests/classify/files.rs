//! Files that are cut off, foreign, missing or encrypted.

use std::fs;

use bluelight_testkit::sip::{emergency, ordinary, with_body};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Ip, pcap};

use crate::{call, classify, jsonl};

#[test]
fn every_link_type_gives_the_same_call() {
    let packet = call(emergency("c")).packet();
    let cooked = [&[0; 14][..], &[8, 0]].concat();
    let cooked_2 = [&[8, 0][..], &[0; 18]].concat();
    for (link_type, header) in [
        (113, &cooked[..]),
        (276, &cooked_2),
        (101, &[]),
        (228, &[]),
        (0, &[2, 0, 0, 0]),
        (108, &[0, 0, 0, 2]),
    ] {
        let mut file = pcap(&[[header, &packet].concat()]);
        file[20..24].copy_from_slice(&u32::to_le_bytes(link_type));
        assert_eq!(jsonl(&file).column("class"), ["emergency"], "{link_type}");
    }
}

#[test]
fn a_file_cut_off_or_snapped_gives_what_it_holds_and_a_warning() {
    let frames = [call(ordinary("a")).frame(), call(with_body(&emergency("b"), &"x".repeat(500))).frame()];
    let whole = pcap(&frames);
    let mut snapped = pcap(&[frames[0].clone(), frames[1][..96].to_vec()]);
    let original_length = snapped.len() - 96 - 4;
    snapped[original_length + 1] = 3;
    for (file, warning) in [(&whole[..whole.len() - 300], "cut off at frame 2"), (&snapped, "snap length")] {
        let run = jsonl(file);
        assert_eq!(
            (run.status, run.column("class"), run.column("truncated")),
            (0, vec!["normal".into(), "emergency".into()], vec!["false".into(), "true".into()])
        );
        assert!(run.errors.contains(warning), "{}", run.errors);
    }
}

#[test]
fn a_bad_file_is_named_and_the_others_are_still_read() {
    let folder = tempfile::tempdir().unwrap();
    let [missing, archive, good] =
        ["missing.pcap", "calls.zip", "call.txt"].map(|name| folder.path().join(name));
    fs::write(&archive, b"PK\x03\x04").and_then(|()| fs::write(&good, emergency("c"))).unwrap();
    let run = classify("--format jsonl", &[&missing, &archive, &folder.path().to_owned(), &good], b"");
    assert_eq!((run.status, run.column("call_id")), (1, vec!["c".to_owned()]));
    for expected in ["missing.pcap: No such file", "calls.zip: this is a ZIP archive", "Is a directory"] {
        assert!(run.errors.contains(expected), "{}", run.errors);
    }
}

#[test]
fn encrypted_traffic_is_reported_in_every_format() {
    let tls = Ip::tcp(
        "192.0.2.1:999".parse().unwrap(),
        "192.0.2.2:5061".parse().unwrap(),
        (1, 1),
        ACK,
        [0x17, 3, 3, 0, 2, 9, 9],
    );
    for format in ["table", "jsonl", "csv"] {
        let run = classify(&format!("--format {format}"), &["-"], &pcap(&[tls.frame()]));
        assert!(run.errors.contains("1 packets are encrypted with TLS (1 on SIP's ports) and unreadable"));
        assert_eq!(run.out.contains("unreadable"), format == "table");
    }
}
