//! Any bytes as a TCP stream to the relay, in reads of any size. No byte is invented, repeated or reordered.

#![no_main]

use bluelight_sip::{Deframer, Frame, Message};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [step, stall, stream @ ..] = bytes else { return };
    let (mut deframer, mut unread) = (Deframer::default(), stream);
    for (piece, count) in stream.chunks(usize::from(*step) + 1).zip(1..) {
        deframer.buffer().extend_from_slice(piece);
        let stalls = count % (u32::from(*stall) + 1) == 0;
        loop {
            let Ok(frame) = deframer.next_frame() else { return };
            let is_stalled = stalls && deframer.patience().is_some();
            match frame.or_else(|| is_stalled.then(|| deframer.flush().unwrap())) {
                Some(Frame::Message(message)) => {
                    let at = unread.windows(message.len()).position(|window| window == message).unwrap();
                    unread = &unread[at + message.len()..];
                    std::hint::black_box(Message::parse(message).map(|message| message.body().len()).ok());
                }
                Some(Frame::Ping) => {}
                None => break,
            }
        }
    }
});
