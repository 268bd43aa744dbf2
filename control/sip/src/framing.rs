//! Signs of where a message really ends, for when its Content-Length is wrong or missing.

use memchr::memmem;

const VERSION: &[u8] = b"SIP/2.0";

/// Where a message starts in the middle of a line, only a known method shows which letter is its first.
const METHODS: [&[u8]; 14] = [
    b"INVITE",
    b"PRACK",
    b"ACK",
    b"CANCEL",
    b"BYE",
    b"MESSAGE",
    b"OPTIONS",
    b"UPDATE",
    b"INFO",
    b"REFER",
    b"SUBSCRIBE",
    b"NOTIFY",
    b"REGISTER",
    b"PUBLISH",
];

/// The kinds of body whose ends can be told.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum BodyKind {
    /// The message has no Content-Type.
    None,
    Multipart,
    Sdp,
    Xml,
    Opaque,
}

impl BodyKind {
    pub fn of(content_type: Option<&str>, is_encoded: bool) -> Self {
        let Some(value) = content_type else { return Self::None };
        let media_type = value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        match media_type.as_str() {
            _ if is_encoded => Self::Opaque,
            "application/sdp" => Self::Sdp,
            other if other.starts_with("multipart/") => Self::Multipart,
            other if other.ends_with("xml") => Self::Xml,
            _ => Self::Opaque,
        }
    }

    /// Whether a body of this kind can end as `body` does.
    pub fn may_end(self, body: &[u8]) -> bool {
        // A boundary has at most 70 characters.
        let end = &body[body.len().saturating_sub(128)..];
        match self {
            Self::Multipart => {
                let line = end.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
                matches!(line.trim_ascii_start(), [b'-', b'-', _, .., b'-', b'-'])
            }
            Self::Sdp => end.ends_with(b"\n"),
            Self::Xml => end.trim_ascii_end().ends_with(b">"),
            Self::None | Self::Opaque => true,
        }
    }

    /// Whether `body` says that it has ended.
    pub fn is_closed(self, body: &[u8]) -> bool {
        self == Self::Multipart && self.may_end(body)
    }
}

/// Whether the bytes in `excess` are more of the body, of which Content-Length counted only `stated`.
pub(crate) fn continues(kind: BodyKind, stated: &[u8], excess: &[u8]) -> bool {
    let Some(first) = excess.iter().position(|byte| *byte > b' ') else { return false };
    let line = excess[first..].split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default();
    match kind {
        BodyKind::None => false,
        _ if is_start_line(line) => false,
        BodyKind::Sdp if stated.ends_with(b"\n") => line.get(1) == Some(&b'='),
        kind => !kind.is_closed(stated),
    }
}

/// Whether `line` is a request line or a status line.
pub(crate) fn is_start_line(line: &[u8]) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let is_token =
        |word: &[u8]| word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(byte));
    match (words.next(), words.next(), words.next_back()) {
        (Some(first), Some(code), _) if first.eq_ignore_ascii_case(VERSION) => {
            code.len() == 3 && code.iter().all(u8::is_ascii_digit)
        }
        (Some(method), Some(_), Some(last)) => is_token(method) && last.eq_ignore_ascii_case(VERSION),
        _ => false,
    }
}

/// Whether `text` is, or begins with, the start of a status line or of a known method's request line.
pub(crate) fn may_become_start_line(text: &[u8]) -> bool {
    let word = text.split(|byte| *byte == b' ').next().unwrap_or_default();
    let mut known = METHODS.into_iter().chain([VERSION]);
    known.any(|known| if word.len() < text.len() { known == word } else { known.starts_with(word) })
}

/// Where in `line` a status line or a known method's request line starts. A body need not end in a line end.
pub(crate) fn start_within(line: &[u8]) -> Option<usize> {
    if let Some(request) = line.trim_ascii_end().strip_suffix(b" SIP/2.0") {
        let (before, uri) = request.split_at(memchr::memrchr(b' ', request)?);
        let method = METHODS.into_iter().find(|method| before.ends_with(method) && uri.contains(&b':'))?;
        return Some(before.len() - method.len());
    }
    let at = memmem::rfind(line, b"SIP/2.0 ")?;
    is_start_line(&line[at..]).then_some(at)
}
