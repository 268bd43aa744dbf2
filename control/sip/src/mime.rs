//! The parts of a message body (RFC 2046), found even when the sender got the boundary wrong.

use std::borrow::Cow;
use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use bluelight_formats::text;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use memchr::memmem;

const MAX_DEPTH: usize = 8;
const MAX_PARTS: usize = 256;

/// The most that a body, or all its parts together, are inflated to: as much as a message may hold in the clear.
pub const MAX_INFLATED: usize = bluelight_classifier::limits::MESSAGE_BYTES;

/// A part that is not itself a multipart.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Part<'a> {
    /// In lower case, without parameters; empty if the sender gave none.
    pub media_type: String,
    /// The `charset` parameter.
    pub charset: Option<String>,
    /// Without the angle brackets.
    pub content_id: Option<String>,
    /// The content, with any transfer encoding and content encoding undone.
    pub body: Cow<'a, [u8]>,
}

impl Part<'_> {
    /// A part with only a type.
    pub fn new(media_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { media_type: media_type.to_owned(), body: body.into().into(), ..Self::default() }
    }
}

/// The parts of a body in order, nested ones flattened. A body that is no multipart is one part.
pub fn parts<'a>(content_type: Option<&str>, body: &'a [u8]) -> Vec<Part<'a>> {
    let mut found = Vec::new();
    let headers = Headers { content_type: content_type.unwrap_or_default().into(), ..Headers::default() };
    collect(&headers, body, 0, &mut found);
    found
}

/// A multipart body.
pub fn multipart(boundary: &str, parts: &[Part]) -> Vec<u8> {
    let mut body = Vec::new();
    for Part { media_type, charset, content_id, body: content } in parts {
        let charset = charset.as_ref().map(|name| format!(";charset={name}")).unwrap_or_default();
        let id = content_id.as_ref().map(|id| format!("Content-ID: <{id}>\r\n")).unwrap_or_default();
        let head = format!("--{boundary}\r\nContent-Type: {media_type}{charset}\r\n{id}\r\n");
        body.extend([head.as_bytes(), content, b"\r\n"].concat());
    }
    [body, format!("--{boundary}--\r\n").into_bytes()].concat()
}

fn collect<'a>(headers: &Headers, body: &'a [u8], depth: usize, found: &mut Vec<Part<'a>>) {
    if body.trim_ascii().is_empty() || found.len() == MAX_PARTS {
        return;
    }
    let media_type = headers.content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let may_have_parts = media_type.starts_with("multipart/") || body.trim_ascii_start().starts_with(b"--");
    if depth < MAX_DEPTH && may_have_parts {
        let declared =
            parameter(&headers.content_type, "boundary").map(|name| format!("--{name}").into_bytes());
        let mut delimiters = declared.as_deref().into_iter().chain(first_delimiter(body));
        if let Some(pieces) = delimiters.find_map(|delimiter| split(body, delimiter)) {
            for piece in pieces {
                let (headers, content) = Headers::read(piece);
                collect(&headers, content, depth + 1, found);
            }
            return;
        }
    }
    let body = undo_transfer_encoding(&headers.transfer_encoding, body);
    let copied =
        || found.iter().filter(|part| matches!(part.body, Cow::Owned(_))).map(|part| part.body.len()).sum();
    let encoding = Some(&headers.content_encoding).filter(|encoding| !encoding.is_empty());
    let inflated = encoding.and_then(|it| inflate(it, &body, MAX_INFLATED.saturating_sub(copied())));
    found.push(Part {
        media_type,
        charset: parameter(&headers.content_type, "charset").map(str::to_owned),
        content_id: headers.content_id.clone(),
        body: inflated.map_or(body, Cow::Owned),
    });
}

/// `body` with the codings of a Content-Encoding undone, and cut at `limit` bytes. A damaged stream gives what comes
/// before the damage. `None` if there is nothing to undo, or it can't be undone.
pub fn inflate(content_encoding: &str, body: &[u8], limit: usize) -> Option<Vec<u8>> {
    /// Each coding may cost the whole limit.
    const MAX_CODINGS: usize = 2;
    let is_coding = |name: &&str| !name.trim().is_empty() && !name.trim().eq_ignore_ascii_case("identity");
    let mut inflated: Option<Vec<u8>> = None;
    for _ in content_encoding.split(',').filter(is_coding).take(MAX_CODINGS) {
        let (input, mut output) = (inflated.as_deref().unwrap_or(body), Vec::new());
        // Senders mix up gzip, zlib and bare deflate, so the bytes say which it is.
        let decoder: Box<dyn Read> = match *input {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(input)),
            [method, flags, ..] if method & 0x0f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0 => {
                Box::new(ZlibDecoder::new(input))
            }
            // A proxy may have inflated it and left the field.
            _ if str::from_utf8(input).is_ok() => break,
            _ => Box::new(DeflateDecoder::new(input)),
        };
        let _ = decoder.take(limit as u64).read_to_end(&mut output);
        if output.is_empty() {
            break;
        }
        inflated = Some(output);
    }
    inflated
}

/// A parameter of a Content-Type, such as `charset`.
pub fn parameter<'a>(content_type: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = content_type.split(';').skip(1).filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim().trim_matches('"')).filter(|value| !value.is_empty())
}

/// The first line that looks like a delimiter.
fn first_delimiter(body: &[u8]) -> Option<&[u8]> {
    body.split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .find(|line| line.len() > 2 && line.starts_with(b"--"))
}

/// What lies after each delimiter. The closing one may be missing, or may have been used between parts.
fn split<'a>(body: &'a [u8], delimiter: &[u8]) -> Option<Vec<&'a [u8]>> {
    let mut pieces = Vec::new();
    let mut start = None;
    let mut closing = false;
    let is_part =
        |piece: &[u8], after_closing: bool| !after_closing || !Headers::read(piece).0.content_type.is_empty();
    for at in memmem::find_iter(body, delimiter) {
        let after = &body[at + delimiter.len()..];
        let rest = after.strip_prefix(b"--").unwrap_or(after);
        let rest = &rest[rest.iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r')).count()..];
        if body[..at].ends_with(b"-") || rest.first().is_some_and(|byte| *byte != b'\n') {
            continue;
        }
        if let Some(piece) =
            start.and_then(|start| body.get(start..at)).filter(|piece| is_part(piece, closing))
        {
            pieces.push(piece.strip_suffix(b"\r\n").or_else(|| piece.strip_suffix(b"\n")).unwrap_or(piece));
        }
        closing = after.starts_with(b"--");
        start = Some(body.len() - rest.len().saturating_sub(1));
    }
    pieces.extend(Some(&body[start?..]).filter(|piece| is_part(piece, closing)));
    (!pieces.is_empty()).then_some(pieces)
}

#[derive(Default)]
struct Headers {
    content_type: String,
    content_id: Option<String>,
    transfer_encoding: String,
    content_encoding: String,
}

impl Headers {
    /// The headers end at an empty line, or at the first line that is no header.
    fn read(piece: &[u8]) -> (Self, &[u8]) {
        // The examples of RFC 6442 and RFC 8148 have an empty line before the headers, or indent them.
        let starts_header = |text: &[u8]| {
            text.trim_ascii_start().get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"content-"))
        };
        let piece = if starts_header(piece) { piece.trim_ascii_start() } else { piece };
        let mut fields: Vec<(String, String)> = Vec::new();
        let mut length = 0;
        for line in piece.split_inclusive(|byte| *byte == b'\n') {
            let content = String::from_utf8_lossy(line);
            let is_name =
                |name: &str| name.trim().bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            let is_folded = content.starts_with([' ', '\t'])
                && !content.trim_start().starts_with("<?")
                && !starts_header(line);
            match (content.split_once(':'), fields.last_mut()) {
                _ if content.trim().is_empty() => {
                    length += line.len();
                    break;
                }
                (_, Some((_, value))) if is_folded => value.push_str(content.trim()),
                (Some((name, value)), _) if is_name(name) => {
                    fields.push((name.trim().to_ascii_lowercase(), value.trim().into()));
                }
                _ => break,
            }
            length += line.len();
        }
        let field =
            |wanted: &str| fields.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str());
        let headers = Self {
            content_type: field("content-type").or_else(|| field("c")).unwrap_or_default().into(),
            content_id: field("content-id").map(|id| id.trim_matches(['<', '>', ' ']).into()),
            transfer_encoding: field("content-transfer-encoding").unwrap_or_default().to_ascii_lowercase(),
            content_encoding: field("content-encoding").unwrap_or_default().into(),
        };
        (headers, &piece[length..])
    }
}

fn undo_transfer_encoding<'a>(encoding: &str, body: &'a [u8]) -> Cow<'a, [u8]> {
    match encoding {
        "base64" => {
            let digits: Vec<u8> =
                body.iter().copied().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'=').collect();
            STANDARD_NO_PAD.decode(digits).map_or(Cow::Borrowed(body), Cow::Owned)
        }
        "quoted-printable" => {
            let lines = body.split_inclusive(|byte| *byte == b'\n');
            let joined = lines.flat_map(|line| line.trim_ascii_end().strip_suffix(b"=").unwrap_or(line));
            Cow::Owned(text::unescape(&joined.copied().collect::<Vec<u8>>(), b'='))
        }
        _ => Cow::Borrowed(body),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content_type: &str, body: &str) -> Vec<String> {
        let describe = |part: &Part<'_>| {
            let id = part.content_id.as_deref().unwrap_or("-");
            format!("{} {id} {}", part.media_type, String::from_utf8_lossy(&part.body).trim())
        };
        parts(Some(content_type), body.as_bytes()).iter().map(describe).collect()
    }

    #[test]
    fn parts_are_found_however_the_sender_errs() {
        let body = "--b\r\nContent-Type: a/sdp\r\n\r\nv=0\r\n--b\r\ncontent-type: A/Xml;\r\n x=y\r\nContent-ID: <l@h>\r\n\r\n<a/>\r\n--b--\r\n";
        for (content_type, body) in [
            ("multipart/mixed;boundary=b", body.to_owned()),
            ("Multipart/Mixed; Boundary=\"b\"", format!("preamble\r\n{body}epilogue")),
            ("multipart/mixed;boundary=other", body.to_owned()),
            ("multipart/mixed;boundary=--b", body.to_owned()),
            (
                "multipart/mixed;boundary=b",
                body.replace("--b\r\n", "--b\r\n\r\n ").replace("\nContent-ID", "\n Content-ID"),
            ),
            ("application/sdp", body.replace("\r\n", "\n")),
            ("multipart/mixed;boundary=b", body.replace("--b--\r\n", "")),
            ("multipart/mixed;boundary=b", body.replace("v=0\r\n--b", "v=0--b--")),
            ("multipart/mixed;boundary=b", body.replace("\r\n\r\n<a/>", "\r\n<a/>")),
            (
                "multipart/mixed;boundary=b",
                body.replace("\r\n\r\n<a/>", "\r\nContent-Transfer-Encoding: BASE64\r\n\r\nPGEv\r\nPg=="),
            ),
            (
                "multipart/mixed;boundary=b",
                body.replace(
                    "\r\n\r\n<a/>",
                    "\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n=3Ca=\r\n/>",
                ),
            ),
            (
                "multipart/mixed;boundary=b1",
                format!("--b1\r\nContent-Type: multipart/related;boundary=b\r\n\r\n{body}--b1--"),
            ),
        ] {
            assert_eq!(
                read(content_type, &body),
                ["a/sdp - v=0", "a/xml l@h <a/>"],
                "{content_type}\n{body}"
            );
        }
    }

    #[test]
    fn inflating_is_bounded_for_a_body_and_for_all_its_parts() {
        let mut bomb = Vec::new();
        flate2::read::GzEncoder::new(&vec![b'a'; 1 << 20][..], Default::default())
            .read_to_end(&mut bomb)
            .unwrap();
        assert_eq!(inflate("identity, GZIP", &bomb, 1000), Some(vec![b'a'; 1000]));
        assert_eq!((inflate("identity", &bomb, 1000), inflate("gzip", b"v=0", 1000)), (None, None));
        let body = [&b"--b\r\nContent-Encoding: gzip\r\n\r\n"[..], &bomb, b"\r\n"].concat().repeat(50);
        let parts = parts(Some("multipart/mixed;boundary=b"), &body);
        let total: usize = parts.iter().map(|part| part.body.len()).sum();
        assert!(parts[0].body.len() == MAX_INFLATED && total < MAX_INFLATED + body.len());
    }

    #[test]
    fn a_plain_body_is_one_part_and_nesting_is_bounded() {
        assert_eq!(read("text/plain", "help"), ["text/plain - help"]);
        assert!(read("multipart/mixed", "").is_empty());
        let deep: String = (0..5_000).map(|n| format!("--{n}x\nContent-Type: multipart/mixed\n\n")).collect();
        assert_eq!(read("multipart/mixed", &deep).len(), 1);
    }
}
