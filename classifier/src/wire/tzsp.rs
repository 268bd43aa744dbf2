//! TZSP, in which routers such as MikroTik's stream the frames that they capture.

const PADDING: u8 = 0;
const END: u8 = 1;

/// Whether `payload` begins as that of a received or a transmitted Ethernet frame does, in version 1.
#[inline]
pub(crate) fn has_header(payload: &[u8]) -> bool {
    matches!(payload, [1, 0 | 1, 0, 1, ..])
}

/// The Ethernet frame after the header and its tagged fields.
pub(crate) fn frame(payload: &[u8]) -> Option<&[u8]> {
    let mut rest = payload.get(4..).filter(|_| has_header(payload))?;
    loop {
        rest = match rest {
            [END, frame @ ..] => return Some(frame),
            [PADDING, rest @ ..] => rest,
            [_, length, rest @ ..] => rest.get(usize::from(*length)..)?,
            _ => return None,
        };
    }
}
