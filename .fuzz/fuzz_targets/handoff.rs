//! Any bytes as a packet of the hand-off, in either direction. What is read is written back to read the same.

#![no_main]

use bluelight_classifier::handoff::{FromControl, HeavySender, OutcomeReport, ToControl};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(message) = ToControl::decode(bytes) {
        let mut packet = Vec::new();
        message.encode(&mut packet);
        assert_eq!(ToControl::decode(&packet).ok(), Some(message));
    }
    if let Ok(report) = OutcomeReport::decode(bytes) {
        let mut packet = Vec::new();
        report.encode(&mut packet);
        assert_eq!(OutcomeReport::decode(&packet), Ok(report));
    }
    assert!(HeavySender::decode(bytes).unwrap_or_default().len() <= HeavySender::LISTED);
    if let Ok(message) = FromControl::decode(bytes) {
        let mut packet = Vec::new();
        message.encode(&mut packet);
        assert_eq!(FromControl::decode(&packet).ok(), Some(message));
    }
});
