//! Any bytes inside each wrapper that a capture may have around SIP, and as each tool's own format.
//!
//! Packets are separated by 0xff 0xff, and each starts with two bytes that say how it is sent.

#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use bluelight_capture::Reader;
use bluelight_classifier::Side;
use bluelight_classifier::wire::LinkType;
use bluelight_testkit::wire::flags::ACK;
use bluelight_testkit::wire::{Esp, Ip, pcap};
use bluelight_testkit::wrappers::{hep, sctp, sctp_chunk, tzsp, websocket, websocket_handshake};

fn read_file(file: &[u8]) {
    if let Ok(mut reader) = Reader::new(file) {
        while let Some(record) = reader.next_record() {
            assert!(record.bytes.len() <= record.original_length);
        }
        let _ = reader.finish();
    }
}

fn packets(mut rest: &[u8]) -> impl Iterator<Item = (u8, u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[kind, how], after) = rest.split_first_chunk()?;
        let length = after.windows(2).position(|pair| pair == [0xff; 2]).unwrap_or(after.len());
        rest = after.get(length + 2..).unwrap_or_default();
        Some((kind, how, &after[..length]))
    })
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [from, to]: [SocketAddr; 2] = [([192, 0, 2, 1], 999).into(), ([192, 0, 2, 2], 5060).into()];
    let mut next = 0_u32;
    let mut segment = |data: &[u8], jump: u8| {
        let sequence = next.wrapping_add_signed((jump as i8 / 16).into());
        next = next.wrapping_add(data.len() as u32);
        Ip::tcp(from, to, (sequence, 1), ACK, data)
    };
    let sent = packets(bytes).filter_map(|(kind, how, data)| {
        let esp = Esp::new(7, 1).layouts()[usize::from(how % 6)];
        let bare = |protocol| Ip { protocol, payload: data.to_vec(), ..Ip::udp(from, to, "") };
        let ip = match kind & 15 {
            0 => bare(50),
            1 => bare([4, 6, 17, 41][usize::from(how / 64)]).in_esp(esp).in_udp_4500(),
            2 => segment(data, how).in_esp(esp),
            3 => bare(132),
            4 => sctp(from, to, &[sctp_chunk(how & 64, how, data)]),
            5 => Ip::udp(from, to, [b"HEP3", data].concat()),
            6 => Ip::udp(from, to, hep(from, to, how, data)),
            7 => Ip::udp(from, to, [&[1, 0, 0, 1], data].concat()),
            8 => Ip::udp(from, to, tzsp(&bare(how).frame())),
            9 => segment(websocket_handshake()[0].as_bytes(), 0),
            10 => segment(&websocket(how, Some([how; 4]), data), 0),
            11 => segment(&hep(from, to, how, data), 0),
            // Repeated, to reach the limits on size.
            12 => segment(&data.repeat(60_000 / data.len().max(1)), 0),
            13 => segment(data, how),
            14 => {
                let mut file = pcap(&[data.to_vec()]);
                file[20] = [239, 252][usize::from(how & 1)];
                read_file(&file);
                return None;
            }
            _ => {
                read_file(&[b"SIP/2.0/#012#012", data].concat());
                return None;
            }
        };
        let mut packet = ip.packet();
        packet.truncate(if kind & 16 == 0 { packet.len() } else { packet.len() * 3 / 4 });
        let side = if kind & 32 == 0 { Side::Unknown } else { Side::Access };
        Some((side, LinkType::RawIp, Duration::from_secs(u64::from(kind & 64) / 4), packet))
    });
    bluelight_fuzz::read_all(sent);
});
