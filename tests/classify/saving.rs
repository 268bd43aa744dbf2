//! `--write` saves the emergency calls and nothing else.

use std::fs;

use bluelight_testkit::sip::{emergency, in_dialog, ordinary, with_body};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Ip, Link, pcap};

use crate::{call, classify};

/// Each frame, and whether it belongs to an emergency call.
pub fn mixed_frames() -> Vec<(Vec<u8>, bool)> {
    let large = |message: String, id| call(with_body(&message, &"x".repeat(2000))).fragments(id, 1400);
    let (urgent, other) = (large(emergency("fragments"), 1), large(ordinary("o"), 2));
    let stream = [ordinary("p"), emergency("tcp"), ordinary("q")];
    let mut sequence = 1;
    let mut segment = |data: &str| {
        sequence += data.len() as u32;
        Ip::tcp(
            "192.0.2.1:999".parse().unwrap(),
            "192.0.2.2:5060".parse().unwrap(),
            (sequence - data.len() as u32, 1),
            ACK,
            data,
        )
        .frame()
    };
    vec![
        (Link::Plain.frame(&urgent[1]), true),
        (Link::Plain.frame(&other[0]), false),
        (segment(&stream[0]), false),
        (segment(&stream[1][..100]), true),
        (call([0x80; 172]).frame(), false),
        (Link::Plain.frame(&urgent[0]), true),
        (segment(&stream[1][100..]), true),
        (segment(&stream[2]), false),
        (Link::Plain.frame(&other[1]), false),
        (call(in_dialog("BYE", "fragments")).frame(), true),
    ]
}

#[test]
fn the_frames_of_emergency_calls_are_saved_as_they_were_and_in_order() {
    let saved = tempfile::NamedTempFile::new().unwrap();
    let (frames, wanted): (Vec<_>, Vec<_>) = mixed_frames().into_iter().unzip();
    assert_eq!(classify(&format!("--write {}", saved.path().display()), &["-"], &pcap(&frames)).status, 0);
    let mut reader = bluelight_capture::Reader::new(saved.as_file()).unwrap();
    for (index, frame) in frames.iter().enumerate().filter(|(index, _)| wanted[*index]) {
        let record = reader.next_record().unwrap();
        assert_eq!((record.bytes, record.time.subsec_millis()), (&frame[..], index as u32));
    }
    assert!(reader.next_record().is_none());
}

#[test]
fn a_text_message_is_saved_in_a_datagram_and_no_input_is_overwritten() {
    let [input, saved] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    fs::write(&input, emergency("c")).unwrap();
    assert_eq!(classify(&format!("--write {}", input.path().display()), &[input.path()], b"").status, 2);
    assert_eq!(classify(&format!("--write {}", saved.path().display()), &[input.path()], b"").status, 0);
    assert_eq!(classify("--format jsonl", &[saved.path()], b"").column("class"), ["emergency"]);
}
