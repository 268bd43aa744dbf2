//! SIP messages saved or pasted as text.

use std::borrow::Cow;

use bluelight_classifier::sip::{Message, StartLine};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::input::Input;
use crate::{Error, foreign, syslog};

pub(crate) const MAX_BYTES: usize = 16 << 20;

/// The first message must start within this many bytes, after any title or blank lines.
const PREAMBLE: usize = 64 * 1024;

/// How far to look ahead, to tell what a line is the start of.
const LOOKAHEAD: usize = 2048;

/// Files that were joined have one before each part.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(crate) struct Messages {
    text: Vec<u8>,
    /// The next start line, or the end.
    at: usize,
    /// The latest message, as it would have been on a wire.
    message: Vec<u8>,
}

impl Messages {
    pub fn new(input: &mut Input) -> Result<Self, Error> {
        let start = input.peek(PREAMBLE);
        let preamble = syslog::unfold(decode(&start[..start.len().min(PREAMBLE)]));
        let Some(at) = first_start_line(&preamble) else { return Err(foreign::describe(start)) };
        // A capture in a format that we don't read holds start lines too.
        if preamble[..at].contains(&0) {
            return Err(foreign::describe(start));
        }
        let whole = input.peek(MAX_BYTES + 1);
        if whole.len() > MAX_BYTES {
            return Err(Error::TextTooLong);
        }
        let text = syslog::unfold(decode(whole)).into_owned();
        let at = first_start_line(&text).unwrap_or(text.len());
        Ok(Self { text, at, message: Vec::new() })
    }

    pub fn next(&mut self) -> Option<&[u8]> {
        let mut rest = self.text.get(self.at..).filter(|rest| !rest.is_empty())?;
        self.message.clear();
        let indent = copy_headers(&mut rest, &mut self.message);
        let (body, after) = rest.split_at(body_length(&Message::parse(&self.message)?, rest));
        lines(body).for_each(|line| self.message.extend(line.strip_prefix(indent).unwrap_or(line)));
        self.at = self.text.len() - after.len() + first_start_line(after).unwrap_or(after.len());
        Some(&self.message)
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

fn first_line(text: &[u8]) -> &[u8] {
    lines(text).next().unwrap_or_default()
}

fn is_blank(line: &[u8]) -> bool {
    line.trim_ascii().is_empty()
}

fn indentation(line: &[u8]) -> &[u8] {
    &line[..line.iter().take_while(|byte| b" \t".contains(byte)).count()]
}

/// The line without what an editor may have put before it.
fn bare(line: &[u8]) -> &[u8] {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    &line[indentation(line).len()..]
}

fn is_header(line: &[u8]) -> bool {
    let name = line.iter().position(|&byte| byte == b':').map(|colon| line[..colon].trim_ascii());
    name.is_some_and(|name| name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-'))
}

/// Stricter than on a wire, because a title can look much like one.
fn is_start_line(line: &[u8]) -> bool {
    let line = bare(line).trim_ascii_end();
    match StartLine::parse(line) {
        Some(start @ StartLine::Request { uri, .. }) if !start.is_standard() => {
            line.ends_with(b"SIP/2.0") && uri.as_bytes().contains(&b':') && !uri.as_bytes().contains(&b' ')
        }
        start => start.is_some(),
    }
}

fn first_start_line(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    lines(text).find_map(|line| {
        at += line.len();
        is_start_line(line).then_some(at - line.len())
    })
}

/// Moves the start line, the headers and the empty line from `rest` to `message`. Gives their indentation.
fn copy_headers<'a>(rest: &mut &'a [u8], message: &mut Vec<u8>) -> &'a [u8] {
    let take_line = |rest: &mut &'a [u8]| rest.split_off(..first_line(rest).len()).unwrap_or_default();
    message.extend(bare(take_line(rest)));
    let is_double_spaced = is_blank(first_line(rest)) && lines(rest).nth(1).is_some_and(is_header);
    let indent = indentation(lines(rest).nth(is_double_spaced.into()).unwrap_or_default());
    loop {
        if is_double_spaced && is_blank(first_line(rest)) {
            take_line(rest);
        }
        // With no empty line between two messages, the first ends where the second starts.
        if rest.is_empty() || is_start_line(first_line(rest)) {
            return indent;
        }
        let line = take_line(rest);
        if is_blank(line) {
            message.extend(bare(line));
            return indent;
        }
        message.extend(line.strip_prefix(indent).unwrap_or(line));
    }
}

/// How much of `text` belongs to the message with these headers.
fn body_length(headers: &Message, text: &[u8]) -> usize {
    let ahead = |at: usize| &text[at..text.len().min(at + LOOKAHEAD)];
    // Content-Length is believed if the file or a message ends there. Editing a file often makes it wrong.
    let ends_well = |&length: &usize| {
        let line = bare(first_line(ahead(length).trim_ascii_start()));
        line.is_empty() || StartLine::parse(line.trim_ascii_end()).is_some_and(|start| start.is_standard())
    };
    let mut at =
        headers.content_length().filter(|&length| length <= text.len()).filter(ends_well).unwrap_or(0);
    if at > 0 && !is_blank(first_line(ahead(at))) {
        return at;
    }
    // A `message/sipfrag` has a start line too, but seldom a Call-ID.
    let quotes_sip = headers.list("Content-Type").any(|media_type| {
        ["message/", "multipart/"]
            .iter()
            .any(|kind| media_type.to_ascii_lowercase().starts_with(kind.as_bytes()))
    });
    while let Some(line) = first_start_line(&text[at..]) {
        at += line;
        if !quotes_sip {
            return at;
        }
        let (mut rest, mut next) = (ahead(at), Vec::new());
        copy_headers(&mut rest, &mut next);
        if Message::parse(&next).is_some_and(|next| next.call_id().is_some()) {
            return at;
        }
        at += first_line(&text[at..]).len();
    }
    text.len()
}

/// UTF-16 becomes UTF-8, and line ends of one CR or of two and an LF become CRLF. Other bytes stay: a body may
/// be binary.
fn decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, 1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, 0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let text = match &bytes[mark..] {
        text if encoding == UTF_8 => Cow::Borrowed(text),
        text => Cow::Owned(encoding.decode_without_bom_handling(text).0.into_owned().into_bytes()),
    };
    let sample = &text[..text.len().min(PREAMBLE / 4)];
    if !sample.contains(&b'\n') {
        return Cow::Owned(text.split(|&byte| byte == b'\r').collect::<Vec<_>>().join(&b"\r\n"[..]));
    }
    if !lines(sample).any(|line| line.ends_with(b"\r\r\n") && !is_blank(line)) {
        return text;
    }
    let mended =
        lines(&text).flat_map(|line| line.strip_suffix(b"\r\r\n").map_or([line, b""], |it| [it, b"\r\n"]));
    Cow::Owned(mended.flatten().copied().collect())
}
