//! A message, scanned once for the few headers that every verdict needs.

use super::address::Separated;
use super::header::{Headers, compact_form};
use super::index::Index;
use super::names::{self, Field};
use super::positions::{field_end, positions};
use super::{Address, Header, Lanes, Method, StartLine, decimal, starts_with};
use crate::limits;

/// A SIP message, or as much of one as there is.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    bytes: &'a [u8],
    start: StartLine<'a>,
    index: Index,
}

impl<'a> Message<'a> {
    /// Reads a message. `None` means that the first line, after any blank ones, is not SIP's.
    #[inline(always)]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut message = Self::blank();
        message.read(bytes).map(|()| message)
    }

    /// With [`read`](Self::read), the same as [`parse`](Self::parse) without moving the result.
    #[inline(always)]
    pub(crate) fn blank() -> Self {
        Self { bytes: &[], start: StartLine::Response(0), index: Index::default() }
    }

    #[inline(always)]
    pub(crate) fn read(&mut self, bytes: &'a [u8]) -> Option<()> {
        self.bytes = bytes.trim_ascii_start();
        // Spares RTP and other binary protocols the scan.
        self.bytes.first().filter(|byte| byte.is_ascii_graphic())?;
        self.index.read(self.bytes);
        self.start =
            StartLine::parse(self.bytes.get(..self.index.start_line_end as usize)?.trim_ascii_end())?;
        Some(())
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
    #[inline(always)]
    pub fn to(&self) -> Option<Address<'a>> {
        Some(Address::parse(self.field(Field::To)?))
    }

    /// The From header.
    pub fn from(&self) -> Option<Address<'a>> {
        self.field(Field::From).map(Address::parse)
    }

    /// Whether this is a request that belongs to no dialog or transaction yet.
    #[inline(always)]
    pub fn opens_call(&self) -> bool {
        let has_tag = |to: &[u8]| !to.ends_with(b">") && Address::parse(to).parameter("tag").is_some();
        !matches!(self.method(), None | Some(Method::Ack | Method::Cancel | Method::Bye))
            && !self.field(Field::To).is_some_and(has_tag)
    }

    /// The number in CSeq.
    pub fn cseq_number(&self) -> Option<u32> {
        decimal(self.field(Field::CSeq)?.split(u8::is_ascii_whitespace).next()?)
    }

    /// The method in CSeq, which for a response is that of its request.
    pub fn cseq_method(&self) -> Option<Method> {
        self.field(Field::CSeq)?.rsplit(u8::is_ascii_whitespace).next().map(Method::named)
    }

    /// False if the message surely has no Priority, Resource-Priority, Call-Info or `cpc`.
    #[inline]
    pub(crate) fn may_claim(&self) -> bool {
        self.index.may_claim
    }

    /// The identities in P-Asserted-Identity, of which RFC 3325 allows two.
    pub fn asserted_identities(&self) -> impl Iterator<Item = Address<'a>> + use<'a> {
        let lists = self.field(Field::AssertedIdentity).map(|_| self.list("P-Asserted-Identity"));
        lists.into_iter().flatten().take(2).map(Address::parse)
    }

    /// Who is calling: P-Asserted-Identity, else From, else the device's instance (RFC 5626 section 4.1). An
    /// identity is given without its scheme and parameters, and an anonymous one (RFC 3323) names nobody.
    pub fn caller(&self) -> Option<&'a [u8]> {
        let name = |address: Address<'a>| {
            let name = address.uri.after_scheme().split(|byte| b";?".contains(byte)).next()?;
            let user = name.split(|&byte| byte == b'@').next()?;
            (!super::names_nobody(user)).then_some(name)
        };
        let instance = || Address::parse(self.list("Contact").next()?).parameter("+sip.instance");
        self.asserted_identities().find_map(name).or_else(|| name(self.from()?)).or_else(instance)
    }

    /// Every header, in order.
    pub fn headers(&self) -> impl Iterator<Item = Header<'a>> + use<'a> {
        Headers(self.head().get(self.index.start_line_end as usize + 1..).unwrap_or_default())
    }

    /// Each value of the headers that can claim a class.
    pub(crate) fn claims(&self) -> impl Iterator<Item = (Field, &'a [u8])> + use<'a> {
        let head = self.head();
        let may_begin = |[feed, a, b, c]: [Lanes; 4]| {
            let is = |word: &[u8; 3]| a.is_letter(word[0]) & b.is_letter(word[1]) & c.is_letter(word[2]);
            feed.is(b'\n') & (is(b"pri") | is(b"res") | is(b"cal") | is(b"p-a"))
        };
        let named = positions(head, may_begin).take(4 * limits::LIST_ITEMS).filter_map(|feed| {
            let line = &head[feed + 1..];
            let (field, start) = names::any(line)?;
            Some((field, line[start..][..field_end(&line[start..])].trim_ascii()))
        });
        let from = self.field(Field::From).map(|value| (Field::From, value));
        let values =
            |(field, value)| Separated::new(value, b',').take(limits::LIST_ITEMS).map(move |it| (field, it));
        from.into_iter().chain(named).flat_map(values).take(4 * limits::LIST_ITEMS)
    }

    /// The first comma-separated values of the headers with this full name.
    pub fn list(&self, name: &'static str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let head = self.head();
        let [a, b] = [0, 1].map(|at| name.as_bytes().get(at).map_or(0, |letter| letter | 0x20));
        let compact = compact_form(name).unwrap_or(0);
        let may_begin = move |[feed, first, second]: [Lanes; 3]| {
            let is_compact = first.is_letter(compact) & second.is_at_most(b':');
            feed.is(b'\n') & (is_compact | first.is_letter(a) & second.is_letter(b))
        };
        positions(head, may_begin)
            .take(4 * limits::LIST_ITEMS)
            .map(|feed| &head[feed + 1..])
            .filter_map(|line| Header::parse(&line[..field_end(line)]))
            .filter(move |header| header.is(name))
            .flat_map(|header| header.list())
            .take(limits::LIST_ITEMS)
    }

    /// What Content-Length says.
    pub fn content_length(&self) -> Option<usize> {
        content_length(self.head())
    }

    /// The length up to and with the empty line, if that has come.
    pub fn header_length(&self) -> Option<usize> {
        (self.index.body != 0).then_some(self.index.body as usize)
    }

    /// All that follows the empty line.
    pub fn body(&self) -> &'a [u8] {
        self.header_length().and_then(|length| self.bytes.get(length..)).unwrap_or_default()
    }

    /// All that comes before the body.
    fn head(&self) -> &'a [u8] {
        &self.bytes[..self.header_length().unwrap_or(self.bytes.len())]
    }

    #[inline(always)]
    fn field(&self, field: Field) -> Option<&'a [u8]> {
        let start = Some(self.index.starts[field as usize] as usize).filter(|&start| start != 0)?;
        let end = match field {
            Field::To => self.index.to_end as usize,
            Field::CallId => self.index.call_id_end as usize,
            _ => start + field_end(self.bytes.get(start..)?),
        };
        match self.bytes.get(start..end)? {
            [b' ', value @ .., b'\r'] if matches!(value, [b'!'..=b'~', .., b'!'..=b'~']) => Some(value),
            value => Some(value.trim_ascii()),
        }
    }
}

/// What Content-Length says in a start line and its headers.
pub(crate) fn content_length(head: &[u8]) -> Option<usize> {
    let may_begin = |[feed, first, second, .., dash]: [Lanes; 9]| {
        let is_compact = first.is_letter(b'l') & second.is_at_most(b':');
        feed.is(b'\n') & (is_compact | first.is_letter(b'c') & dash.is(b'-'))
    };
    let value = positions(head, may_begin).find_map(|feed| {
        let line = &head[feed + 1..];
        let name = if starts_with(line, "Content-Length") { "Content-Length".len() } else { 1 };
        let blanks = line[name..].iter().take_while(|byte| b" \t".contains(byte)).count();
        line[name + blanks..].strip_prefix(b":").filter(|_| name > 1 || line[0] | 0x20 == b'l')
    })?;
    decimal(&value[..field_end(value)])
}

/// `bytes` without a last line that is cut short and could mislead, as `To: <tel:112` could for `1125550100`.
pub(crate) fn without_cut_line(bytes: &[u8]) -> &[u8] {
    let Some(feed) = memchr::memrchr(b'\n', bytes) else { return bytes };
    let has_body = || Message::parse(bytes).is_some_and(|message| message.header_length().is_some());
    if memchr::memchr2(b'@', b'>', &bytes[feed..]).is_some() || has_body() { bytes } else { &bytes[..=feed] }
}

impl<'a> Header<'a> {
    /// The comma-separated values.
    pub fn list(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        Separated::new(self.value, b',').take(limits::LIST_ITEMS)
    }
}

#[cfg(test)]
mod tests {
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
    fn the_caller_is_the_asserted_identity_else_from_else_the_device() {
        let (asserted, device) =
            ("P-Asserted-Identity: <tel:+1555;cpc=a>\n", "m: <sip:h>;+sip.instance=\"<urn:i>\"\n");
        let (named, anonymous) = ("From: \"A\" <sip:a@h;user=phone>;tag=1\n", "f: <sip:Anonymous@h>;tag=1\n");
        for (headers, caller) in [
            ([device, named, asserted].concat(), Some("+1555")),
            ([device, named].concat(), Some("a@h")),
            ([anonymous, device].concat(), Some("<urn:i>")),
            (anonymous.to_owned(), None),
        ] {
            let text = format!("INVITE tel:112 SIP/2.0\n{headers}\n");
            assert_eq!(
                Message::parse(text.as_bytes()).unwrap().caller(),
                caller.map(str::as_bytes),
                "{text}"
            );
        }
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
}
