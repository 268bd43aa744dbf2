//! A received message: its bytes, and where its fields lie in them.

use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;

use crate::mime;
use crate::{Address, Name, Status, Via, framing, split_list};

/// The field's name, and its compact form.
pub(crate) const CONTENT_ENCODING: [&str; 2] = ["Content-Encoding", "e"];

/// Bytes that don't start with a request line or a status line.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("the first line is neither a SIP request line nor a status line")]
pub struct NotSip;

/// A request or a response. Only the first line has to be right; what else is missing reads as empty.
#[derive(Clone, Debug)]
pub struct Message {
    bytes: Bytes,
    /// The header block as text, offset for offset. Line ends and other control bytes are spaces in it,
    /// so no value taken from it can start a new line, and bytes that aren't UTF-8 are `?`.
    text: String,
    first_line: Range<usize>,
    /// The method and the Request-URI, which are asked for many times.
    request: [Range<usize>; 2],
    /// Whether every CR and LF in the header block is one of a pair.
    has_sound_lines: bool,
    status: Option<Status>,
    fields: Vec<Span>,
    /// The tags of From and To, which every table is keyed by.
    tags: [Range<usize>; 2],
    body: Range<usize>,
    /// The body with its Content-Encoding undone, if it has one.
    inflated: OnceLock<Option<Vec<u8>>>,
}

#[derive(Clone, Debug)]
struct Span {
    name: Name,
    line: Range<usize>,
    colon: usize,
}

/// One header field.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    /// Which field it is.
    pub name: Name,
    /// Its name as written.
    pub spelling: &'a str,
    /// Its value, unfolded and trimmed.
    pub value: &'a str,
    /// The whole field as received, without the last line end.
    pub raw: &'a [u8],
}

/// The value of CSeq.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct CSeq<'a> {
    /// The sequence number.
    pub number: u32,
    /// The method of the request.
    pub method: &'a str,
}

impl Message {
    /// Reads a datagram, or one message cut from a stream.
    pub fn parse(bytes: Bytes) -> Result<Self, NotSip> {
        let start = bytes.iter().position(|byte| !byte.is_ascii_whitespace()).ok_or(NotSip)?;
        let mut lines = Lines { bytes: &bytes, next: start };
        let first_line = lines.next().ok_or(NotSip)?;
        let mut fields: Vec<Span> = Vec::with_capacity(24);
        for line in lines.by_ref().take_while(|line| !line.is_empty()) {
            let content = &bytes[line.clone()];
            if let (Some(b' ' | b'\t'), Some(last)) = (content.first(), fields.last_mut()) {
                if last.line.end + 2 >= line.start {
                    last.line.end = line.end;
                }
            } else if let Some(colon) = memchr::memchr(b':', content) {
                let name = str::from_utf8(content[..colon].trim_ascii()).map_or(Name::Other, Name::of);
                fields.push(Span { name, colon: line.start + colon, line });
            }
        }
        let body = lines.next..bytes.len();
        let text = as_text(&bytes[..body.start]);
        let status = read_first_line(&text[first_line.clone()])?;
        let (method, after_method) = text[first_line.clone()].trim_end().split_once(' ').unwrap_or_default();
        let uri = after_method.rsplit_once(' ').unwrap_or_default().0.trim().trim_matches(['<', '>']);
        let request = [method, uri].map(|part| place_in(&text, part));
        let has_sound_lines = is_sound(&bytes[..body.start]);
        let mut message = Self {
            bytes,
            text,
            first_line,
            request,
            has_sound_lines,
            status,
            fields,
            tags: [0..0, 0..0],
            body,
            inflated: OnceLock::new(),
        };
        message.tags = [Name::From, Name::To]
            .map(|name| place_in(&message.text, message.address(name).tag().unwrap_or_default()));
        // RFC 3261 section 18.3 would drop a body that is shorter than stated, and cut one that is longer. But the
        // call still matters, and so does the location at the end of its body.
        if let Some(length) = message.number(Name::ContentLength)
            && let Some((stated, excess)) = message.body().split_at_checked(length as usize)
            && !framing::continues(message.body_kind(), stated, excess)
        {
            message.body.end = message.body.start + stated.len();
        }
        Ok(message)
    }

    /// The message as received.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn first_line(&self) -> &[u8] {
        self.sound(&self.first_line)
    }

    /// The bytes in `range`, or their text if a stray line end could let a reader see another field there.
    fn sound(&self, range: &Range<usize>) -> &[u8] {
        let raw = &self.bytes[range.clone()];
        if self.has_sound_lines || is_sound(raw) { raw } else { self.text[range.clone()].as_bytes() }
    }

    /// The status of a response, or `None` for a request.
    pub fn status(&self) -> Option<Status> {
        self.status
    }

    /// The method of a request, or of the request that a response answers.
    pub fn method(&self) -> &str {
        match self.status {
            Some(_) => self.cseq().method,
            None => &self.text[self.request[0].clone()],
        }
    }

    /// Whether [`method`](Self::method) is this one.
    pub fn is(&self, method: &str) -> bool {
        self.method().eq_ignore_ascii_case(method)
    }

    /// The Request-URI.
    pub fn uri(&self) -> &str {
        &self.text[self.request[1].clone()]
    }

    /// Every field, in order.
    pub fn fields(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields.iter().map(|span| Field {
            name: span.name,
            spelling: self.text[span.line.start..span.colon].trim(),
            value: self.value(span),
            raw: self.sound(&span.line),
        })
    }

    /// Every field's name and bytes, which is all that copying needs.
    pub(crate) fn raw_fields(&self) -> impl Iterator<Item = (Name, &[u8])> {
        self.fields.iter().map(|span| (span.name, self.sound(&span.line)))
    }

    fn value(&self, span: &Span) -> &str {
        self.text[span.colon + 1..span.line.end].trim_ascii()
    }

    /// The value of each field of this name.
    pub fn all(&self, name: Name) -> impl Iterator<Item = &str> {
        self.fields.iter().filter(move |span| span.name == name).map(|span| self.value(span))
    }

    /// The value of the first field of this name.
    pub fn get(&self, name: Name) -> Option<&str> {
        self.all(name).next()
    }

    /// The value of the first field that has no [`Name`] and one of these spellings.
    pub fn spelt(&self, spellings: &[&str]) -> Option<&str> {
        let is_it = |span: &&Span| {
            let spelling = self.text[span.line.start..span.colon].trim_ascii();
            spellings.iter().any(|wanted| wanted.eq_ignore_ascii_case(spelling))
        };
        self.fields.iter().filter(|span| span.name == Name::Other).find(is_it).map(|span| self.value(span))
    }

    /// The comma-separated values of all fields of this name.
    pub fn list(&self, name: Name) -> impl Iterator<Item = &str> {
        self.all(name).flat_map(split_list)
    }

    /// The value of a numeric field.
    pub fn number(&self, name: Name) -> Option<u32> {
        self.get(name)?.parse().ok()
    }

    /// The address in a field; empty if there is no such field.
    pub fn address(&self, name: Name) -> Address<'_> {
        let value =
            if matches!(name, Name::From | Name::To) { self.get(name) } else { self.list(name).next() };
        value.map(Address::parse).unwrap_or_default()
    }

    /// The tag of From or To; empty if there is none.
    pub fn tag(&self, name: Name) -> &str {
        &self.text[self.tags[usize::from(name == Name::To)].clone()]
    }

    /// The Call-ID.
    pub fn call_id(&self) -> &str {
        self.get(Name::CallId).unwrap_or_default()
    }

    /// The CSeq.
    pub fn cseq(&self) -> CSeq<'_> {
        let mut words = self.get(Name::CSeq).unwrap_or_default().split_ascii_whitespace();
        let number = words.next().and_then(|number| number.parse().ok()).unwrap_or_default();
        CSeq { number, method: words.next().unwrap_or_default() }
    }

    /// Every Via, the latest first.
    pub fn vias(&self) -> impl Iterator<Item = Via<'_>> {
        self.list(Name::Via).map(Via::parse)
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body.clone()]
    }

    /// The body to read: an inflated copy if it has a Content-Encoding.
    pub fn content(&self) -> &[u8] {
        let inflate = || mime::inflate(self.spelt(&CONTENT_ENCODING)?, self.body(), mime::MAX_INFLATED);
        self.inflated.get_or_init(inflate).as_deref().unwrap_or(self.body())
    }

    pub(crate) fn body_kind(&self) -> framing::BodyKind {
        framing::BodyKind::of(self.get(Name::ContentType), self.spelt(&CONTENT_ENCODING).is_some())
    }

    /// The most bytes that keeping it can cost.
    pub fn footprint(&self) -> usize {
        self.bytes.len() + self.spelt(&CONTENT_ENCODING).map_or(0, |_| mime::MAX_INFLATED)
    }
}

/// Where `part` lies in `text`, from which it was cut unless it is empty.
fn place_in(text: &str, part: &str) -> Range<usize> {
    let start = if part.is_empty() { 0 } else { part.as_ptr().addr() - text.as_ptr().addr() };
    start..start + part.len()
}

/// Whether every CR and LF is one of a pair.
fn is_sound(bytes: &[u8]) -> bool {
    let pairs = bytes.iter().zip(bytes.iter().skip(1));
    bytes.first() != Some(&b'\n')
        && bytes.last() != Some(&b'\r')
        && pairs.fold(true, |is_sound, (&first, &second)| is_sound & ((first == b'\r') == (second == b'\n')))
}

fn read_first_line(line: &str) -> Result<Option<Status>, NotSip> {
    let is_version = |word: &str| word.eq_ignore_ascii_case("SIP/2.0");
    let mut words = line.split_ascii_whitespace();
    let (first, second) = words.next().zip(words.next()).ok_or(NotSip)?;
    if is_version(first) {
        return second.parse().ok().and_then(Status::new).map(Some).ok_or(NotSip);
    }
    let is_token = first.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte));
    // An empty Request-URI still has its two spaces, and To may show an emergency.
    let last = words.next_back().or(line.trim_ascii_end().contains("  ").then_some(second));
    if is_token && last.is_some_and(is_version) { Ok(None) } else { Err(NotSip) }
}

fn as_text(head: &[u8]) -> String {
    let blanked: Vec<u8> = head.iter().map(|&byte| if byte < b' ' { b' ' } else { byte }).collect();
    String::from_utf8(blanked).unwrap_or_else(|error| {
        let mut text = String::with_capacity(head.len());
        for chunk in error.as_bytes().utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().map(|_| '?'));
        }
        text
    })
}

/// The lines of a header block, ended by CRLF or by LF alone.
struct Lines<'a> {
    bytes: &'a [u8],
    next: usize,
}

impl Iterator for Lines<'_> {
    type Item = Range<usize>;

    fn next(&mut self) -> Option<Range<usize>> {
        let (start, rest) = (self.next, self.bytes.get(self.next..).filter(|rest| !rest.is_empty())?);
        let length = memchr::memchr(b'\n', rest).unwrap_or(rest.len());
        self.next = (start + length + 1).min(self.bytes.len());
        Some(start..start + length - usize::from(rest[..length].ends_with(b"\r")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &'static [u8]) -> Message {
        Message::parse(Bytes::from_static(text)).unwrap()
    }

    #[test]
    fn compact_folded_and_bare_line_ends_are_read() {
        let message = parse(
            b"\r\nINVITE  sip:a@b  SIP/2.0\nv : x,\n y\nI:id\nnonsense\ncseq: 7\r\n\tINVITE\nl: 2\n\nabc",
        );
        assert_eq!((message.method(), message.uri(), message.call_id()), ("INVITE", "sip:a@b", "id"));
        assert_eq!(message.list(Name::Via).collect::<Vec<_>>(), ["x", "y"]);
        assert_eq!(message.cseq(), CSeq { number: 7, method: "INVITE" });
        assert_eq!(message.body(), b"ab");
    }

    #[test]
    fn any_token_is_a_method() {
        let method = "!interesting-Method0123456789_*+`.%indeed'~";
        assert_eq!(
            Message::parse(format!("{method} sip:a SIP/2.0\r\n\r\n").into()).unwrap().method(),
            method
        );
    }

    #[test]
    fn a_stray_carriage_return_cannot_smuggle_a_field() {
        let message = parse(b"BYE sip:a SIP/2.0\r\nX: a\rBluelight-Call: 1\r\nY: \x93\xfa\r\n b\r\n\r\n");
        let raw: Vec<_> = message.fields().map(|field| field.raw).collect();
        assert_eq!(raw, [&b"X: a Bluelight-Call: 1"[..], b"Y: \x93\xfa\r\n b"]);
    }

    #[test]
    fn other_protocols_are_not_sip() {
        for text in ["", "\r\n\r\n", "GET / HTTP/1.1\r\n\r\n", "SIP/2.0 99 Low\r\n\r\n", "INVITE SIP/2.0\r\n"]
        {
            assert_eq!(Message::parse(text.into()).err(), Some(NotSip), "{text:?}");
        }
    }
}
