//! Just enough SIP (RFC 3261) to classify, read in place.
//!
//! The reader is lenient, because a malformed emergency call is still an emergency call: it takes any
//! letter case, bare LF, stray white space and a message cut off anywhere. Nothing here allocates or panics.

mod address;
mod block;
mod escape;
mod header;
mod index;
mod lanes;
mod message;
mod names;
mod placeholder;
mod positions;
mod start_line;

pub use address::{Address, Uri};
pub use escape::Unescaped;
pub use header::Header;
pub(crate) use lanes::Lanes;
pub use message::Message;
pub(crate) use message::{content_length, without_cut_line};
pub(crate) use names::Field;
pub use placeholder::names_nobody;
pub(crate) use positions::positions;
pub use start_line::{Method, StartLine};

/// Whether `text` begins with `prefix`, in any letter case.
#[inline]
pub(crate) fn starts_with(text: &[u8], prefix: &str) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
}

/// Whether `bytes` begin with a status line or a registered method's request line, whole or cut short.
pub(crate) fn begins_message(bytes: &[u8]) -> bool {
    let text = bytes.trim_ascii_start();
    let is_start = |line: &[u8]| StartLine::parse(line.trim_ascii_end()).is_some_and(|it| it.is_standard());
    text.first().is_some_and(u8::is_ascii_alphabetic)
        && is_start(&text[..find(b'\n', text).unwrap_or(text.len())])
}

/// The position of the first `byte`. Unlike `memchr`, it is inlined, which pays on a few dozen bytes.
#[inline(always)]
pub(crate) fn find(byte: u8, text: &[u8]) -> Option<usize> {
    #[cfg(target_arch = "x86_64")]
    if let Some(finder) = memchr::arch::x86_64::sse2::memchr::One::new(byte) {
        return finder.find(text);
    }
    memchr::memchr(byte, text)
}

/// A decimal number that is all of `text`, but for white space around it.
pub(crate) fn decimal<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok()
}
