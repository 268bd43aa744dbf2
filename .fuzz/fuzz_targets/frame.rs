//! Any bytes as a capture file, and its frames through the engine and the marker.

#![no_main]

use std::time::Duration;

use bluelight_capture::Reader;
use bluelight_classifier::Side;
use bluelight_classifier::wire::{Dscp, LinkType, Marker, Packet, return_path};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    // What is no capture is taken as one Ethernet frame, so that no input is wasted.
    let mut frames = Vec::new();
    match Reader::new(file) {
        Ok(mut reader) => {
            while let Some(record) = reader.next_record() {
                frames.push((
                    record.link.unwrap_or(LinkType::RawIp),
                    record.time.subsec_nanos(),
                    record.bytes.to_vec(),
                ));
            }
        }
        Err(_) => frames.push((LinkType::Ethernet, 0, file.to_vec())),
    }
    for (link, _, frame) in &frames {
        let mut marked = frame.clone();
        Marker(Dscp::CS5).mark(*link, &mut marked);
        let layers = |frame: &[u8]| Packet::parse(*link, frame).map(|packet| packet.layers().to_vec());
        assert_eq!(layers(&marked), layers(frame));
        return_path(&frame[..frame.len().min(22)]);
    }
    let side = |nanoseconds: u32| [Side::Unknown, Side::Access, Side::Core][nanoseconds as usize / 1000 % 3];
    bluelight_fuzz::read_all(
        frames
            .into_iter()
            .map(|(link, time, bytes)| (side(time), link, Duration::from_nanos(time.into()), bytes)),
    );
});
