//! Any bytes as a session description: held, resumed, declined and made anonymous.

#![no_main]

use bluelight_sip::{Message, Sdp};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let message = [b"INVITE sip:a SIP/2.0\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n", bytes].concat();
    let Some(sdp) = Sdp::of(&Message::parse(message.into()).unwrap()) else { return };
    let held = sdp.inactive();
    assert!(held.is_inactive() && held.following(&sdp).is_inactive());
    assert_eq!(held.active(), sdp.active());
    std::hint::black_box((sdp.declined(), sdp.anonymous(|line| line.contains('1'))));
});
