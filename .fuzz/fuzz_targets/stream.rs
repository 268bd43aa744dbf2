//! Any bytes as TCP segments of a few connections, with any numbers, flags and pauses.
//!
//! Segments are separated by 0xff, and each starts with four bytes that say how it is sent.

#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use bluelight_classifier::Side;
use bluelight_classifier::wire::LinkType;
use bluelight_testkit::wire::Ip;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut next = [0_u32; 8];
    let segments = bytes.split(|&byte| byte == 0xff).filter_map(|segment| {
        let (&[which, flags, jump, how], data) = segment.split_first_chunk()?;
        let half = usize::from(which & 7);
        let hosts: [SocketAddr; 2] =
            [([192, 0, 2, 10 + (which >> 1 & 3)], 999).into(), ([192, 0, 2, 2], 5060).into()];
        // Now and then the data is repeated, to reach the limits on size.
        let data = data.repeat(if how & 0x70 == 0x70 { 60_000 / data.len().max(1) } else { 1 });
        let sequence = next[half].wrapping_add_signed(i32::from(jump as i8) << (8 * (how & 3)));
        next[half] = next[half].wrapping_add(data.len() as u32);
        let mut packet =
            Ip::tcp(hosts[half & 1], hosts[!half & 1], (sequence, next[half ^ 1]), flags, &data).packet();
        packet.truncate(if how & 4 == 0 { packet.len() } else { 40 + data.len() / 2 });
        Some((Side::Unknown, LinkType::RawIp, Duration::from_secs(u64::from(how & 8) * 2), packet))
    });
    bluelight_fuzz::read_all(segments);
});
