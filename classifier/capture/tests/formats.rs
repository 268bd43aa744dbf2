//! Files as people have them.

#![allow(clippy::unwrap_used)]

use std::io::{Read, Write};
use std::time::Duration;

use bluelight_capture::{Reader, Warning, Writer};
use bluelight_classifier::sip::Message;
use bluelight_classifier::wire::LinkType;

const TIME: Duration = Duration::new(1_700_000_000, 123_456_000);
const INVITE: &str = "INVITE urn:service:sos SIP/2.0\r\nCall-ID: a\r\nContent-Length: 5\r\n\r\nv=0\r\n";

type Frames = Vec<(Duration, Option<LinkType>, Vec<u8>)>;

fn read(source: impl Read) -> (Frames, Vec<Warning>) {
    let mut reader = Reader::new(source).unwrap();
    let mut frames = Vec::new();
    while let Some(record) = reader.next_record() {
        frames.push((record.time, record.link, record.bytes.to_vec()));
    }
    (frames, reader.finish().unwrap())
}

fn pcap(word: fn(u32) -> [u8; 4], magic: u32, fraction: u32, link_type: u32) -> Vec<u8> {
    let version = if word(1)[0] == 1 { 0x0004_0002 } else { 0x0002_0004 };
    let words = [magic, version, 0, 0, 65_535, link_type, 1_700_000_000, fraction, 5, 5];
    [words.map(word).as_flattened(), b"frame"].concat()
}

fn pcapng() -> (Vec<u8>, Frames) {
    let links = [LinkType::Ethernet, LinkType::RawIp, LinkType::LinuxCooked2, LinkType::Ethernet];
    let mut writer = Writer::new(Vec::new()).unwrap();
    links.iter().for_each(|&link| writer.write(TIME, link, b"frame", 5).unwrap());
    (writer.finish().unwrap(), links.map(|link| (TIME, Some(link), b"frame".to_vec())).to_vec())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn pcap_in_both_byte_orders_and_resolutions_and_joined() {
    let files = [u32::to_le_bytes, u32::to_be_bytes]
        .map(|word| [pcap(word, 0xa1b2_c3d4, 123_456, 1), pcap(word, 0xa1b2_3c4d, 123_456_000, 1)]);
    let frame = (TIME, Some(LinkType::Ethernet), b"frame".to_vec());
    for file in files.as_flattened() {
        assert_eq!(read(&file[..]), (vec![frame.clone()], vec![]));
    }
    assert_eq!(read(&files.as_flattened().concat()[..]).0, vec![frame; 4]);
}

#[test]
fn pcapng_with_mixed_interfaces_through_gzip_a_byte_at_a_time() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }
    let (file, frames) = pcapng();
    assert_eq!(read(Trickle(&file)), (frames.clone(), vec![]));
    assert_eq!(read(Trickle(&gzip(&file))), (frames, vec![]));
}

#[test]
fn a_big_endian_section_may_follow_a_little_endian_one() {
    let section = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 0x0001_0000, !0, !0, 28];
    let interface = [1, 20, 101 << 16, 0, 20];
    let simple_packet = [3, 20, 4, u32::from_be_bytes(*b"abcd"), 20];
    let (mut file, mut frames) = pcapng();
    file.extend([&section[..], &interface, &simple_packet].concat().into_iter().flat_map(u32::to_be_bytes));
    frames.push((TIME, Some(LinkType::RawIp), b"abcd".to_vec()));
    assert_eq!(read(&file[..]), (frames, vec![]));
}

#[test]
fn a_file_cut_off_gives_what_it_holds() {
    let file = pcap(u32::to_le_bytes, 0xa1b2_c3d4, 0, 1);
    let (frames, warnings) = read(&file[..file.len() - 2]);
    assert_eq!((&frames[0].2[..], warnings), (&b"fra"[..], vec![Warning::CutOff(1)]));

    let (file, whole) = pcapng();
    for file in [gzip(&file), file] {
        let (frames, warnings) = read(&file[..file.len() - 12]);
        assert_eq!((&frames[..3], warnings), (&whole[..3], vec![Warning::CutOff(4)]));
    }
}

#[test]
fn no_changed_byte_or_length_does_harm() {
    for file in [pcapng().0, pcap(u32::to_be_bytes, 0xa1b2_c3d4, 0, 1), INVITE.into()] {
        for (at, byte) in (0..file.len()).flat_map(|at| [0, 1, 0x0d, 0x7f, 0xff].map(|byte| (at, byte))) {
            let changed = [&file[..at], &[byte], &file[at + 1..]].concat();
            for bytes in [&changed[..], &file[..at]] {
                let Ok(mut reader) = Reader::new(bytes) else { continue };
                let mut total = 0;
                while let Some(record) = reader.next_record() {
                    total += record.bytes.len();
                }
                assert!(total <= 2 * bytes.len());
            }
        }
    }
}

#[test]
fn pasted_text_reads_like_a_clean_message() {
    let utf_16 =
        |word: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(word).collect::<Vec<u8>>();
    for file in [
        format!("\u{feff}{INVITE}").into_bytes(),
        utf_16(u16::to_le_bytes, &format!("\u{feff}{INVITE}")),
        utf_16(u16::to_be_bytes, INVITE),
        format!("\n\r\r\n  \n{INVITE}\n\n").into_bytes(),
        format!("From the trunk, 09:15\n\n{}", INVITE.replace("\r\n", "\n")).into_bytes(),
        INVITE.replace("\r\n", "\r").into_bytes(),
        INVITE.replace("\r\n", " \r\n").into_bytes(),
        format!("   {}", INVITE.replace("\r\n", "\n   ")).into_bytes(),
        format!("Emergency call over SIP/UDP\r\n{INVITE}").into_bytes(),
        INVITE.replace("\r\n", "\r\n\r\n").into_bytes(),
        INVITE.replace("\r\n", "\r\r\n").into_bytes(),
        INVITE.replace("\r\n", "\r\n   ").into_bytes(),
        INVITE.replace(": 5", ": 99999").into_bytes(),
        INVITE.replace(": 5", ": 1").into_bytes(),
    ] {
        let (records, _) = read(&file[..]);
        let [(_, None, bytes)] = &records[..] else { panic!("{file:?}") };
        let message = Message::parse(bytes).unwrap();
        assert_eq!(
            (message.call_id(), message.body().trim_ascii()),
            (Some(&b"a"[..]), &b"v=0"[..]),
            "{file:?}"
        );
    }
}

#[test]
fn a_text_file_may_hold_many_messages_but_a_body_is_not_one() {
    assert_eq!(
        read([INVITE, "-- next --\n", &INVITE.replace(": 5", ": 900"), INVITE].concat().as_bytes()).0.len(),
        3
    );
    let quoting = format!("NOTIFY sip:a@h SIP/2.0\r\nCall-ID: b\r\nl: {}\r\n\r\n{INVITE}", INVITE.len());
    assert_eq!(read(quoting.as_bytes()).0.len(), 1);
}

#[test]
fn no_way_of_joining_two_messages_loses_the_second() {
    let (head, _) = INVITE.split_once("\r\n\r\n").unwrap();
    let with_lines = |count| {
        format!("{}\r\n\r\n{}", head.replace(": 5", &format!(": {}", 5 * count)), "v=0\r\n".repeat(count))
    };
    let mut files = vec![
        format!("\u{feff}{INVITE}\u{feff}{INVITE}"),
        format!("{head}\r\n-----\r\n{INVITE}"),
        format!("{INVITE}    {}", INVITE.replace('\n', "\n    ")),
        format!("{head}\r\n \r\n{head}\r\n \r\n"),
        INVITE.repeat(2).replace('\r', "\r\r"),
        format!("{INVITE}{}", INVITE.replace("Call-ID", "X")),
    ];
    files.extend((1..40).map(|count| format!("{}\r\n{INVITE}", with_lines(count)).replace('\r', "")));
    for file in files {
        let (records, _) = read(file.as_bytes());
        assert!(records.len() == 2 && records[1].2.starts_with(b"INVITE "), "{file:?}");
    }
}

#[test]
fn anything_else_is_named() {
    for (file, what) in [
        (&b""[..], "empty"),
        (b"PK\x03\x04", "ZIP"),
        (b"snoop\0\0\0\nINVITE sip:a SIP/2.0\n", "editcap"),
        (b"<!DOCTYPE html>", "HTML"),
        (b"\xef\xbb\xbf{}", "JSON"),
        (b"GET / HTTP/1.1\r\n", "plain text"),
        (b"\xd4\xc3\xb2\xa1\x02", "file header"),
    ] {
        let error = Reader::new(file).err().unwrap().to_string();
        assert!(error.contains(what), "{error}");
    }
    let wifi = pcap(u32::to_le_bytes, 0xa1b2_c3d4, 0, 105);
    let mut reader = Reader::new(&wifi[..]).unwrap();
    assert!(reader.next_record().is_none());
    assert!(reader.finish().unwrap_err().to_string().contains("802.11"));
}

#[test]
fn reading_ahead_gives_the_same_frames_whatever_their_length_and_wherever_the_file_ends() {
    let lengths = [60, 1500, 20_000, 9, 200_000, 700].into_iter().cycle().take(60);
    let frames: Vec<Vec<u8>> = lengths.enumerate().map(|(n, length)| vec![n as u8; length + n]).collect();
    let mut writer = Writer::new(Vec::new()).unwrap();
    frames
        .iter()
        .for_each(|frame| writer.write(Duration::ZERO, LinkType::Ethernet, frame, frame.len()).unwrap());
    let file = writer.finish().unwrap();
    let all = |mut reader: Reader| {
        let frames: Vec<_> = std::iter::from_fn(|| Some(reader.next_record()?.bytes.to_vec())).collect();
        (frames, reader.finish().unwrap())
    };
    for length in [file.len(), file.len() - 1, 256 * 1024, 100] {
        let part = file[..length].to_vec();
        let expected = all(Reader::new(&part[..]).unwrap());
        assert!(length < file.len() || expected.0 == frames);
        assert!(all(Reader::reading_ahead(std::io::Cursor::new(part)).unwrap()) == expected, "{length}");
    }
}
