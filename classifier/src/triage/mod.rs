//! What the XDP program must compute just as we do, so that it can tell what is surely ordinary.

pub mod hash;

use crate::sip::Unescaped;
use hash::mix;

/// The most of a value that the program reads, in words of eight bytes.
const VALUE_WORDS: usize = 24;

/// A hash of a Call-ID, with no key: `digest` in `ebpf/bpf/text.h`.
#[inline]
pub fn call_digest(call_id: &[u8]) -> u64 {
    let (words, rest) = call_id.as_chunks();
    let state = words.iter().take(VALUE_WORDS).fold(0, |state, word| mix(state, u64::from_le_bytes(*word)));
    let last = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    if words.len() < VALUE_WORDS { mix(state, last) } else { state }
}

/// The same for any two user parts that a call-back window takes for one caller: the last nine digits, and a
/// sum of what is no digit. It is `digest_user` in `ebpf/bpf/triage.h`.
pub fn user_digest(user: &[u8]) -> u64 {
    let (mut digits, mut letters) = (0_u64, 0_u64);
    for byte in Unescaped::new(user) {
        match byte {
            b'0'..=b'9' => digits = digits << 4 | u64::from(byte - b'0'),
            ..=b' ' | b'@' | b';' | b':' | b'>' => break,
            b'+' | b'-' | b'.' | b'(' | b')' => {}
            _ => letters += u64::from(byte),
        }
    }
    digits & 0xf_ffff_ffff | letters << 36
}
