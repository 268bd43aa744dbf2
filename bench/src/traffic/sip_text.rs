//! Where things stand in the text of a SIP message. The tester reads SIP by itself, so that it shares no
//! fault with the device that it tests.

use std::ops::Range;

use memchr::{memchr, memmem};

const COMPACT_FORMS: [(&str, u8); 5] =
    [("Call-ID", b'i'), ("From", b'f'), ("To", b't'), ("Via", b'v'), ("Contact", b'm')];

/// The first line, if it is a SIP request line or status line.
pub fn start_line(message: &[u8]) -> Option<&[u8]> {
    let line = message[..memchr(b'\n', message)?].trim_ascii_end();
    (line.starts_with(b"SIP/2.0 ") || line.ends_with(b" SIP/2.0")).then_some(line)
}

/// The places of the values of every header called `name`, with their folded lines, up to the first
/// empty line.
pub fn values<'a>(message: &'a [u8], name: &'a str) -> impl Iterator<Item = Range<usize>> + 'a {
    let compact = COMPACT_FORMS.iter().find(|(long, _)| *long == name).map(|(_, short)| [*short]);
    let line_end = |from: usize| memchr(b'\n', &message[from..]).map_or(message.len(), |at| from + at + 1);
    let mut next = line_end(0);
    std::iter::from_fn(move || {
        loop {
            let start = next;
            next = line_end(start);
            if message[start..next].trim_ascii().is_empty() {
                next = message.len();
                return None;
            }
            while matches!(message.get(next), Some(b' ' | b'\t')) {
                next = line_end(next);
            }
            let Some(colon) = memchr(b':', &message[start..next]).map(|at| start + at) else { continue };
            let is = |wanted: &[u8]| message[start..colon].trim_ascii().eq_ignore_ascii_case(wanted);
            if is(name.as_bytes()) || compact.is_some_and(|short| is(&short)) {
                let value = message[colon + 1..next].trim_ascii_start();
                let first = next - value.len();
                return Some(first..first + value.trim_ascii_end().len());
            }
        }
    })
}

/// The value of the first header called `name`.
pub fn header<'a>(message: &'a [u8], name: &'a str) -> Option<&'a [u8]> {
    values(message, name).next().map(|place| &message[place])
}

/// The places of the values of every parameter called `name` in the header value at `place`.
pub fn parameters<'a>(
    message: &'a [u8],
    place: Range<usize>,
    name: &'a str,
) -> impl Iterator<Item = Range<usize>> + 'a {
    let is_token = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(byte);
    let (value, end) = (&message[place.clone()], place.end);
    memchr::memchr_iter(b';', value).filter_map(move |semicolon| {
        let (found, rest) = value[semicolon + 1..].trim_ascii_start().split_at_checked(name.len())?;
        let rest = rest.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
        let first = end - rest.len();
        found
            .eq_ignore_ascii_case(name.as_bytes())
            .then(|| first..first + rest.iter().take_while(is_token).count())
    })
}

/// Where each message of a datagram or a stream begins, near enough for [`values`]: in its first line.
pub fn messages(stream: &[u8]) -> impl Iterator<Item = usize> + '_ {
    memmem::find_iter(stream, b"SIP/2.0").filter(|&at| {
        let after = &stream[at + 7..];
        let ends_request_line = stream[..at].ends_with(b" ") && matches!(after.first(), Some(b'\r' | b'\n'));
        ends_request_line || matches!(after, [b' ', b'1'..=b'6', b'0'..=b'9', b'0'..=b'9', ..])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &[u8] = b"BYE sip:a@example.net SIP/2.0\r\nv: SIP/2.0/UDP a;BRANCH = one,\r\n \
        SIP/2.0/UDP b;branch=two;rport\r\nI :  x@y \r\nTo:\r\n\r\nCall-ID: in the body\r\n";

    #[test]
    fn compact_folded_and_empty_headers_are_found_and_the_body_is_not() {
        assert_eq!(values(MESSAGE, "Call-ID").map(|at| &MESSAGE[at]).collect::<Vec<_>>(), [b"x@y"]);
        assert_eq!(header(MESSAGE, "To"), Some(&b""[..]));
        let via = values(MESSAGE, "Via").next().unwrap();
        let branches: Vec<_> = parameters(MESSAGE, via, "branch").map(|at| &MESSAGE[at]).collect();
        assert_eq!(branches, [b"one", b"two"]);
        assert_eq!(messages(&[MESSAGE, b"SIP/2.0 200 OK\r\n"].concat()).count(), 2);
    }

    #[test]
    fn a_message_cut_anywhere_gives_at_most_its_own_branches() {
        for end in 0..MESSAGE.len() {
            let cut = &MESSAGE[..end];
            let mut branches = values(cut, "Via").flat_map(|via| parameters(cut, via, "branch"));
            assert!(branches.all(|at| b"one".starts_with(&cut[at.clone()]) || b"two".starts_with(&cut[at])));
        }
    }
}
