//! SIP messages saved or pasted as text.

use std::borrow::Cow;

use bluelight_classifier::sip::{Message, StartLine};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::input::Input;
use crate::{Error, foreign};

pub(crate) const MAX_BYTES: usize = 16 << 20;

/// The first message must start within this many bytes, after any title or blank lines.
const PREAMBLE: usize = 64 * 1024;

pub(crate) struct Messages {
    text: Vec<u8>,
    at: usize,
}

impl Messages {
    pub fn new(input: &mut Input) -> Result<Self, Error> {
        let start = input.peek(PREAMBLE);
        let preamble = decode(&start[..start.len().min(PREAMBLE)]);
        let Some(first) = first_start_line(&preamble) else { return Err(foreign::describe(start)) };
        // A capture in a format that we don't read holds start lines too.
        if preamble[..first].contains(&0) {
            return Err(foreign::describe(start));
        }
        let whole = input.peek(MAX_BYTES + 1);
        if whole.len() > MAX_BYTES {
            return Err(Error::TextTooLong);
        }
        let text = decode(whole);
        Ok(Self { text: unindent(text.get(first..).unwrap_or_default()), at: 0 })
    }

    pub fn next(&mut self) -> Option<&[u8]> {
        let rest = &self.text[self.at..];
        let message = Message::parse(rest)?;
        let body = message.body();
        let stated = stated_body(&message);
        // After the body, a start line begins another message only if a Call-ID follows it. That leaves
        // out a `message/sipfrag` whose Content-Length is wrong.
        let mut at = stated;
        let length = loop {
            let Some(line) = first_start_line(&body[at..]) else { break rest.len() };
            at += line;
            match Message::parse(&body[at..]) {
                Some(next) if next.call_id().is_some() => break rest.len() - body.len() + at,
                Some(next) => at = body.len() - next.body().len(),
                None => break rest.len(),
            }
        };
        self.at += length;
        Some(rest[..length].trim_ascii_start())
    }
}

/// The bytes of body that Content-Length claims, if a message or the file ends there; else zero.
fn stated_body(message: &Message) -> usize {
    let ends_here = |rest: &[u8]| {
        let rest = &rest[..rest.len().min(1024)];
        rest.trim_ascii().is_empty() || first_start_line(rest.trim_ascii_start()) == Some(0)
    };
    message
        .content_length()
        .filter(|&length| message.body().get(length..).is_some_and(ends_here))
        .unwrap_or(0)
}

/// UTF-16 becomes UTF-8, and lone CRs as line ends become CRLF. Other bytes stay: a body may be binary.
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
    if text[..text.len().min(PREAMBLE / 4)].contains(&b'\n') {
        return text;
    }
    Cow::Owned(text.split(|&byte| byte == b'\r').collect::<Vec<_>>().join(&b"\r\n"[..]))
}

fn first_start_line(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    text.split_inclusive(|&byte| byte == b'\n').find_map(|line| {
        at += line.len();
        StartLine::parse(line.trim_ascii()).map(|_| at - line.len())
    })
}

/// Takes the first line's indentation off every line, and the blanks off a line that has nothing else
/// where the headers seem to end.
fn unindent(text: &[u8]) -> Vec<u8> {
    let indent = &text[..text.len() - text.trim_ascii_start().len()];
    let mut plain = Vec::with_capacity(text.len());
    let mut in_headers = true;
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        let blank = line.trim_ascii().is_empty();
        let unpadded = || &line[line.iter().take_while(|byte| b" \t".contains(byte)).count()..];
        plain.extend_from_slice(if blank && in_headers {
            unpadded()
        } else {
            line.strip_prefix(indent).unwrap_or(line)
        });
        in_headers &= !blank;
    }
    plain
}
