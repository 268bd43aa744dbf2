//! Captures as operators take them: wrapped, exported, compressed, logged and mirrored.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use bluelight_testkit::sip::{emergency, ordinary, with_body};
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Esp, Ip, Link, pcap};
use bluelight_testkit::wrappers::{hep, sctp, sctp_data, tzsp, websocket, websocket_handshake};
use bluelight_testkit::{corpus, has_program};

use crate::{call, classify, jsonl};

const CALLER: &str = "192.0.2.1:5062";

fn ends() -> (SocketAddr, SocketAddr) {
    (CALLER.parse().unwrap(), "192.0.2.2:5060".parse().unwrap())
}

fn invite() -> String {
    with_body(&emergency("c"), &"x".repeat(2000))
}

fn with_link_type(link_type: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = pcap(frames);
    file[20..24].copy_from_slice(&link_type.to_le_bytes());
    file
}

fn to_collector(port: u16, payload: impl AsRef<[u8]>) -> Ip {
    Ip::udp("203.0.113.1:40000".parse().unwrap(), ([203, 0, 113, 2], port).into(), payload)
}

fn fragmented(ip: Ip) -> Vec<Vec<u8>> {
    ip.fragments(1, 1200).iter().map(|fragment| Link::Plain.frame(fragment)).collect()
}

fn segments((from, to): (SocketAddr, SocketAddr), first: usize, stream: &[u8]) -> Vec<Ip> {
    let segment = |(n, piece)| Ip::tcp(from, to, ((first + 1000 * n) as u32, 1), ACK, piece);
    stream.chunks(1000).enumerate().map(segment).collect()
}

fn nflog(packet: &[u8], number: fn(u16) -> [u8; 2]) -> Vec<u8> {
    let prefix = [&number(7)[..], &number(10), b"in\0\0"].concat();
    [&[2, 0, 0, 1][..], &prefix, &number(4 + packet.len() as u16), &number(9), packet].concat()
}

fn exported_pdu(dissector: &[u8], port_type: u8, pdu: &[u8]) -> Vec<u8> {
    let tag = |kind: u8, value: &[u8]| [&[0, kind, 0, value.len() as u8][..], value].concat();
    let ports =
        [tag(24, &[0, 0, 0, port_type]), tag(25, &5062_u32.to_be_bytes()), tag(26, &5060_u32.to_be_bytes())];
    [
        tag(12, dissector),
        tag(20, &[192, 0, 2, 1]),
        tag(21, &[192, 0, 2, 2]),
        ports.concat(),
        tag(0, &[]),
        pdu.to_vec(),
    ]
    .concat()
}

/// One emergency INVITE in each format. The last word of a name is the transport to report.
pub fn captures() -> Vec<(&'static str, Vec<u8>)> {
    let ((caller, server), invite) = (ends(), invite());
    let (datagram, frames) = (Ip::udp(caller, server, &invite), |ips: Vec<Ip>| {
        pcap(&ips.iter().map(Ip::frame).collect::<Vec<_>>())
    });
    let collector = ("203.0.113.1:40000".parse().unwrap(), "203.0.113.2:9061".parse().unwrap());
    let (web, [upgrade, upgraded]) = (SocketAddr::new(server.ip(), 80), websocket_handshake());
    let socket = [
        segments((caller, web), 1, upgrade.as_bytes()),
        segments((web, caller), 1, upgraded.as_bytes()),
        segments((caller, web), 1 + upgrade.len(), &websocket(0x81, Some([1, 2, 3, 4]), &invite)),
    ];
    let pieces = sctp_data(1, &invite, 1000, false).into_iter().map(|chunk| sctp(caller, server, &[chunk]));
    let sealed =
        segments(ends(), 1, invite.as_bytes()).into_iter().zip(1..).map(|(ip, n)| ip.in_esp(Esp::new(7, n)));
    vec![
        ("HEP of udp", pcap(&fragmented(to_collector(9060, hep(caller, server, 17, &invite))))),
        ("HEP over TCP of tcp", frames(segments(collector, 1, &hep(caller, server, 6, &invite)))),
        (
            "TZSP of udp",
            frames(fragmented(datagram.clone()).iter().map(|it| to_collector(37_008, tzsp(it))).collect()),
        ),
        ("NFLOG of udp", with_link_type(239, &[nflog(&datagram.packet(), u16::to_le_bytes)])),
        ("exported SIP of tcp", with_link_type(252, &[exported_pdu(b"sip\0", 2, invite.as_bytes())])),
        ("exported IP of udp", with_link_type(252, &[exported_pdu(b"ip\0\0", 0, &datagram.packet())])),
        ("sctp", frames(pieces.collect())),
        ("ws", frames(socket.concat())),
        ("ESP of udp", pcap(&fragmented(datagram.in_esp(Esp::new(7, 1))))),
        ("ESP of tcp", frames(sealed.collect())),
    ]
}

#[test]
fn each_format_gives_the_call_with_its_own_addresses_and_saves_it_whole() {
    let big_endian = with_link_type(239, &[nflog(&call(invite()).packet(), u16::to_be_bytes)]);
    for (name, file) in captures().into_iter().chain([("big-endian NFLOG of udp", big_endian)]) {
        let saved = tempfile::NamedTempFile::new().unwrap();
        let run = classify(&format!("--format jsonl --write {}", saved.path().display()), &["-"], &file);
        let fields = ["class", "source", "transport", "truncated"].map(|field| run.column(field).join("|"));
        assert_eq!(fields, ["emergency", CALLER, name.rsplit(' ').next().unwrap(), "false"], "{name}");
        assert!(!run.errors.contains("warning"), "{name}: {}", run.errors);

        let again = classify("--format jsonl", &[saved.path()], b"");
        assert_eq!(
            ["source", "truncated"].map(|field| again.column(field).join("|")),
            [CALLER, "false"],
            "{name}"
        );
    }
}

#[test]
fn hep_has_its_own_time_and_trust_goes_by_the_address_in_it() {
    let claim = ordinary("c").replace("Max-Forwards: 70", "Priority: emergency");
    let file = pcap(&[to_collector(9060, hep(ends().0, ends().1, 17, claim)).frame()]);
    assert_eq!(jsonl(&file).column("time"), ["1600000000.25"]);
    for (trusted, class) in [("192.0.2.1", "emergency"), ("203.0.113.1", "normal")] {
        assert_eq!(
            classify(&format!("--format jsonl --trusted {trusted}"), &["-"], &file).column("class"),
            [class]
        );
    }
}

#[test]
fn zstd_and_xz_are_read_whole_joined_or_cut_off() {
    let plain = tempfile::NamedTempFile::new().unwrap();
    let frames: Vec<_> = (0..3000).map(|n| call(emergency(&n.to_string())).frame()).collect();
    fs::write(&plain, pcap(&frames)).unwrap();
    for program in ["zstd", "xz"].into_iter().filter(|program| has_program(program)) {
        let file = Command::new(program).arg("-c").arg(plain.path()).output().unwrap().stdout;
        let joined = jsonl(&file.repeat(2));
        assert_eq!((joined.rows().len(), joined.errors.as_str()), (6000, ""), "{program}");
        let cut = jsonl(&file[..file.len() * 3 / 4]);
        assert!(cut.rows().len() > 1000 && cut.errors.contains("cut off"), "{program}: {}", cut.errors);
    }
}

#[test]
fn a_message_that_syslog_has_folded_is_read() {
    let folded = |line_end: &str| emergency("c").replace("\r\n", line_end);
    for log in [
        format!("<133>[S=1] ---- Incoming SIP Message ---- #012{}", folded(" #012")),
        format!(
            "May  1 10:00:00 sbc cron: up\nMay  1 10:00:01 sbc sip[7]: INFO: GOT {}\nMay  1 10:00:02 sbc cron: up\n",
            folded("#015#012")
        ),
    ] {
        let run = jsonl(log.as_bytes());
        assert_eq!([run.column("class"), run.column("call_id")].concat(), ["emergency", "c"], "{log}");
    }
    assert!(jsonl(b"<133>May  1 10:00:00 sbc cron: up\n").errors.contains("this is a syslog file"));
}

#[test]
fn sip_that_cannot_be_read_draws_a_warning() {
    let logged = to_collector(514, format!("<133>[S=1] {}", emergency("c"))).frame();
    let run = jsonl(&pcap(&[call([0x80; 172]).frame(), logged.clone()]));
    assert!(run.errors.contains("frame 2 has SIP inside something that we don't read"), "{}", run.errors);
    assert_eq!(jsonl(&pcap(&[logged, call(ordinary("c")).frame()])).errors, "");

    let deflated = [websocket_handshake()[0].as_bytes(), &websocket(0xc1, None, [0xf2, 0x48, 0xcd])].concat();
    let run = jsonl(&pcap(&[segments(ends(), 1, &deflated)[0].frame()]));
    assert!(run.errors.contains("1 messages are compressed inside WebSocket"), "{}", run.errors);
}

/// The same capture as a mirror port gives it that copies each frame on its way in and on its way out.
fn mirrored(file: &[u8]) -> Option<Vec<u8>> {
    let mut reader = bluelight_capture::Reader::new(file).unwrap();
    let mut writer = bluelight_capture::Writer::new(Vec::new()).unwrap();
    while let Some(record) = reader.next_record() {
        for _ in 0..2 {
            writer.write(record.time, record.link?, record.bytes, record.original_length).unwrap();
        }
    }
    writer.finish().ok()
}

#[test]
fn duplicates_from_a_mirror_port_draw_no_warning_that_the_capture_lacks_by_itself() {
    let mut backwards = fragmented(call(invite()));
    backwards.reverse();
    let mut files: Vec<_> = captures().into_iter().map(|(name, file)| (name.to_owned(), file)).collect();
    files.push(("fragments from the last to the first".to_owned(), pcap(&backwards)));
    if let Some(folder) = corpus("captures") {
        let names = crate::corpus::index(&folder).into_iter().map(|row| row["file"].clone());
        let names =
            names.chain(["ipsec_reg", "ipsec_to_nonipsec_call"].map(|it| format!("../volte/{it}.pcapng")));
        files.extend(names.map(|name| (name.clone(), fs::read(folder.join(name)).unwrap())));
    }
    let kinds = |file: &[u8]| jsonl(file).errors.replace(|c: char| c.is_ascii_digit(), "");
    for (name, file) in files {
        let (once, twice) = (kinds(&file), mirrored(&file).map(|file| kinds(&file)).unwrap_or_default());
        assert!(twice.lines().all(|warning| once.contains(warning)), "{name}: {twice}");
    }
}

#[test]
fn a_fragment_that_is_lost_draws_its_warning_though_the_others_came_twice() {
    let file = mirrored(&pcap(&fragmented(call(invite()))[..1])).unwrap();
    assert!(jsonl(&file).errors.contains("1 datagrams lack fragments"));
}
