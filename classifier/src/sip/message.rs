//! A message, scanned once for the few headers that every verdict needs.

use super::address::Separated;
use super::header::{Headers, field_end};
use super::line_feeds::{self, BLOCK};
use super::{Address, Header, Method, StartLine, decimal};

/// A SIP message, or as much of one as there is.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    bytes: &'a [u8],
    start: StartLine<'a>,
    index: Index,
}

impl<'a> Message<'a> {
    /// Reads a message. `None` means that the first line, after any blank ones, is not SIP's.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        // Spares RTP and other binary protocols the scan.
        bytes.first().filter(|byte| byte.is_ascii_graphic())?;
        let index = Index::of(bytes);
        let start = StartLine::parse(bytes.get(..index.start_line_end as usize)?.trim_ascii_end())?;
        Some(Self { bytes, start, index })
    }

    /// The message from its start line on.
    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The request line or status line.
    #[inline]
    pub fn start(&self) -> StartLine<'a> {
        self.start
    }

    /// The method, in a request.
    #[inline]
    pub fn method(&self) -> Option<Method> {
        match self.start {
            StartLine::Request { method, .. } => Some(method),
            StartLine::Response(_) => None,
        }
    }

    /// The Call-ID.
    #[inline]
    pub fn call_id(&self) -> Option<&'a [u8]> {
        self.field(Field::CallId).filter(|id| !id.is_empty())
    }

    /// The To header.
    #[inline]
    pub fn to(&self) -> Option<Address<'a>> {
        self.field(Field::To).map(Address::parse)
    }

    /// The From header.
    pub fn from(&self) -> Option<Address<'a>> {
        self.field(Field::From).map(Address::parse)
    }

    /// Whether this is a request that belongs to no dialog or transaction yet.
    pub fn opens_call(&self) -> bool {
        !matches!(self.method(), None | Some(Method::Ack | Method::Cancel | Method::Bye))
            && self.to().is_none_or(|to| to.parameter("tag").is_none())
    }

    /// The method in CSeq, which for a response is that of its request.
    pub fn cseq_method(&self) -> Option<Method> {
        self.field(Field::CSeq)?.rsplit(u8::is_ascii_whitespace).next().map(Method::named)
    }

    /// False if the message surely has no Priority, Resource-Priority, Call-Info or `cpc`.
    #[inline]
    pub(crate) fn may_claim(&self) -> bool {
        let has_cpc = |value: &[u8]| {
            memchr::memchr_iter(b'=', value).any(|at| matches!(value[..at], [.., b'c' | b'C' | b' ' | b'\t']))
        };
        self.index.claims
            || self.field(Field::From).is_some_and(has_cpc)
            || self.field(Field::AssertedIdentity).is_some_and(has_cpc)
    }

    /// Every header, in order.
    pub fn headers(&self) -> impl Iterator<Item = Header<'a>> + use<'a> {
        let end = self.header_length().unwrap_or(self.bytes.len());
        Headers(self.bytes.get(self.index.start_line_end as usize + 1..end).unwrap_or_default())
    }

    /// The comma-separated values of every header with this full name.
    pub fn list(&self, name: &'static str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.headers().filter(move |header| header.is(name)).flat_map(|header| header.list())
    }

    /// What Content-Length says.
    pub fn content_length(&self) -> Option<usize> {
        self.headers().find(|header| header.is("Content-Length")).and_then(|header| decimal(header.value))
    }

    /// The length up to and with the empty line, if that has come.
    pub fn header_length(&self) -> Option<usize> {
        (self.index.body != 0).then_some(self.index.body as usize)
    }

    /// All that follows the empty line.
    pub fn body(&self) -> &'a [u8] {
        self.header_length().and_then(|length| self.bytes.get(length..)).unwrap_or_default()
    }

    #[inline]
    fn field(&self, field: Field) -> Option<&'a [u8]> {
        let [start, end] = self.index.fields[field as usize].map(|at| at as usize);
        let end = match self.bytes.get(end + 1) {
            _ if start == 0 => return None,
            Some(b' ' | b'\t') => field_end(self.bytes, end),
            _ => end,
        };
        self.bytes.get(start..end).map(<[u8]>::trim_ascii)
    }
}

impl<'a> Header<'a> {
    /// The comma-separated values.
    pub fn list(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        Separated::new(self.value, b',')
    }
}

#[derive(Clone, Copy)]
enum Field {
    To,
    From,
    CallId,
    CSeq,
    AssertedIdentity,
}

/// Positions in a message; zero means absent.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
struct Index {
    start_line_end: u32,
    /// For the first of each `Field`: where its value starts, and where its first line ends.
    fields: [[u32; 2]; 5],
    body: u32,
    claims: bool,
}

impl Index {
    #[inline]
    fn of(bytes: &[u8]) -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            #[allow(unsafe_code)]
            // SAFETY: the processor has AVX2, as checked on the line above.
            return unsafe { Self::with_avx2(bytes) };
        }
        Self::scan(bytes, line_feeds::portable)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn with_avx2(bytes: &[u8]) -> Self {
        Self::scan(bytes, |block| line_feeds::avx2(block))
    }

    #[inline(always)]
    fn scan(bytes: &[u8], line_feeds: impl Fn(&[u8; BLOCK]) -> u64) -> Self {
        let mut index = Self::default();
        let mut start = 0;
        for base in (0..bytes.len()).step_by(BLOCK) {
            let mut feeds = match bytes[base..].first_chunk() {
                Some(block) => line_feeds(block),
                None => {
                    let mut block = [0; BLOCK];
                    block[..bytes.len() - base].copy_from_slice(&bytes[base..]);
                    line_feeds(&block)
                }
            };
            while feeds != 0 {
                let end = base + feeds.trailing_zeros() as usize;
                feeds &= feeds - 1;
                match &bytes[start..end] {
                    [] | [b'\r'] => return Self { body: end as u32 + 1, ..index },
                    line => index.note(line, start),
                }
                start = end + 1;
            }
        }
        index.note(&bytes[start..], start);
        index
    }

    #[inline(always)]
    fn note(&mut self, line: &[u8], at: usize) {
        if at == 0 {
            self.start_line_end = line.len() as u32;
            return;
        }
        let [first, second, ..] = *line else { return };
        let (field, name): (_, &[u8]) = match [first | 0x20, second | 0x20] {
            [b't', b'o'] => (Field::To, b"to"),
            [b'f', b'r'] => (Field::From, b"from"),
            [b'c', b's'] => (Field::CSeq, b"cseq"),
            [b'c', b'a'] if line.get(6).is_some_and(|byte| byte | 0x20 == b'd') => {
                (Field::CallId, b"call-id")
            }
            [b'p', b'-'] => (Field::AssertedIdentity, b"p-asserted-identity"),
            [b't', _] => (Field::To, b"t"),
            [b'f', _] => (Field::From, b"f"),
            [b'i', _] => (Field::CallId, b"i"),
            [b'c', b'a'] => return self.claims |= value_start(line, b"call-info").is_some(),
            [b'p', b'r'] => return self.claims |= value_start(line, b"priority").is_some(),
            [b'r', b'e'] => return self.claims |= value_start(line, b"resource-priority").is_some(),
            _ => return,
        };
        let Some(value) = value_start(line, name) else { return };
        match &mut self.fields[field as usize] {
            unset @ [0, _] => *unset = [(at + value) as u32, (at + line.len()) as u32],
            // A second identity is not indexed, and may hold `cpc`.
            _ => self.claims |= matches!(field, Field::AssertedIdentity),
        }
    }
}

/// Where the value starts, if `line` is the header `name`.
#[inline(always)]
fn value_start(line: &[u8], name: &[u8]) -> Option<usize> {
    let (written, rest) = line.split_at_checked(name.len())?;
    let same = written.iter().zip(name).fold(true, |same, (byte, wanted)| same & (byte | 0x20 == *wanted));
    let value = rest.trim_ascii_start().strip_prefix(b":").filter(|_| same)?;
    Some(line.len() - value.len())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::string::bytes_regex;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn compact_folded_and_bare_lf_headers_are_read() {
        let text =
            b"\r\nBYE sip:a@h SIP/2.0\nT :\n <sip:b@h>\r\n\t;tag=7\nTo: <sip:c@h>\ni:x@y\nl: 2\n\nTo: body";
        let message = Message::parse(text).unwrap();
        assert_eq!(message.to().unwrap().uri.as_bytes(), b"sip:b@h");
        assert_eq!(message.to().unwrap().parameter("tag"), Some(&b"7"[..]));
        assert_eq!(message.call_id(), Some(&b"x@y"[..]));
        assert_eq!((message.content_length(), message.body()), (Some(2), &b"To: body"[..]));
        assert_eq!(message.headers().count(), 4);
    }

    #[test]
    fn a_message_cut_anywhere_gives_what_it_holds() {
        let text = b"INVITE sip:a@h SIP/2.0\r\nCall-ID: x\r\nTo: <sip:b@h>\r\n\r\n";
        for length in "INVITE sip:a".len()..=text.len() {
            let message = Message::parse(&text[..length]).unwrap();
            assert_eq!(message.call_id().is_some(), length >= 34);
            assert_eq!(message.header_length().is_some(), length == text.len());
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_way_to_scan_agrees(
            text in bytes_regex("(?s-u)X(\r?\n(To|t|i|Call-ID|From|Priority|X)[ :]{1,2}.{0,70}){0,12}(\r?\n){0,2}.{0,99}").unwrap()
        ) {
            let byte_by_byte = |block: &[u8; BLOCK]| block.iter().rev().fold(0, |feeds, &byte| feeds << 1 | u64::from(byte == b'\n'));
            let expected = Index::scan(&text, byte_by_byte);
            prop_assert_eq!(Index::scan(&text, line_feeds::portable), expected);
            prop_assert_eq!(Index::of(&text), expected);
        }
    }
}
