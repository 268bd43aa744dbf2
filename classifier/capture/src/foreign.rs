//! Says what a file is when it is nothing that we read, and whether a frame hides SIP.

use memchr::memmem;

use crate::{Error, compression};

const CONVERT: &str = ": convert it with `editcap -F pcapng IN OUT`";
const UNPACK: &str = ": unpack it first";
const PIPE: &str = ": decompress it first, or into a pipe to `-`";

/// The position and bytes of a signature, what it means, and the cure.
const SIGNATURES: &[(usize, &[u8], &str, &str)] = &[
    (0, b"PK\x03\x04", "a ZIP archive", UNPACK),
    (0, b"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
    (0, b"Rar!", "a RAR archive", UNPACK),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"BZh", "a bzip2 file", PIPE),
    (0, b"\x04\x22\x4d\x18", "an LZ4 file", PIPE),
    (0, b"snoop\0", "a Solaris snoop capture", CONVERT),
    (0, b"GMBU", "a Network Monitor capture", CONVERT),
    (0, b"XCP\0", "a NetXRay or Sniffer capture", CONVERT),
    (0, b"\x7fver", "an OmniPeek capture", CONVERT),
    (0, b"%PDF", "a PDF document", ""),
    (0, b"{\\rtf", "an RTF document", ": save it as plain text"),
    (0, b"\xd0\xcf\x11\xe0", "an Office document", ": save it as plain text"),
    (0, b"\x89PNG", "a PNG image", ""),
    (0, b"\xff\xd8\xff", "a JPEG image", ""),
    (0, b"GIF8", "a GIF image", ""),
    (0, b"RIFF", "a sound or video file", ""),
    (0, b"\x7fELF", "a program (ELF)", ""),
    (0, b"SQLite format 3", "an SQLite database", ""),
    (0, b"version https://git-lfs", "a Git LFS pointer", ": fetch the file with `git lfs pull`"),
    (0, b"HTTP/", "an HTTP response", ""),
];

pub(crate) fn describe(start: &[u8]) -> Error {
    let signed = SIGNATURES
        .iter()
        .find(|(at, magic, ..)| start.get(*at..).is_some_and(|rest| rest.starts_with(magic)));
    let (text, _, _) = encoding_rs::UTF_8.decode(&start[..start.len().min(1024)]);
    let text = text.trim_start().to_ascii_lowercase();
    let (what, cure) = match signed {
        Some(&(_, _, what, cure)) => (what, cure),
        None if compression::is_compressed(start) => ("a file compressed three times over", PIPE),
        None if text.is_empty() => ("an empty file", ""),
        None if text.chars().any(|c| c.is_control() && !c.is_whitespace()) => {
            ("binary data of an unknown kind", "")
        }
        None if text.starts_with("<!doctype html") || text.starts_with("<html") => ("an HTML page", ""),
        None if is_syslog(&text) => ("a syslog file", ": it has no SIP message, or only lines of one"),
        None if text.starts_with('<') => ("an XML document", ""),
        None if text.starts_with(['{', '[']) => ("JSON text", ""),
        None => ("plain text", ": no line of it is like `INVITE sip:... SIP/2.0`"),
    };
    Error::Foreign { what, cure }
}

/// RFC 5424 section 6.2.1: a priority such as `<133>` comes first.
fn is_syslog(text: &str) -> bool {
    let priority = text.strip_prefix('<').and_then(|rest| rest.split_once('>'));
    priority.is_some_and(|(priority, _)| priority.parse::<u8>().is_ok())
}

/// Whether a frame has SIP's version somewhere in it, as it would in a wrapper that we don't know.
pub fn mentions_sip(frame: &[u8]) -> bool {
    memmem::find(frame, b"SIP/2.0").is_some()
}
