//! Finds where messages start in a stream whose framing is unknown or can't be believed.

use memchr::memrchr;

use crate::sip::{Lanes, Method, StartLine, find, positions};

/// The longest start line that is found again after a gap.
pub(super) const HUNTED_LINE: usize = 512;

/// Whether these are the `P/2.0` of a version that white space follows, as it does in a start line but not in Via.
#[inline(always)]
fn ends_version([p, slash, two, dot, zero, after]: [Lanes; 6]) -> Lanes {
    p.is_letter(b'p') & slash.is(b'/') & two.is(b'2') & dot.is(b'.') & zero.is(b'0') & after.is_at_most(b' ')
}

/// How many messages begin in a segment, going by its bytes alone.
pub(crate) fn count_starts(data: &[u8]) -> u32 {
    positions(data, ends_version).count() as u32
}

/// The first line of `text`, if it is whole and a start line.
#[inline]
pub(super) fn start_line(text: &[u8]) -> Option<StartLine<'_>> {
    StartLine::parse(text[..find(b'\n', text)?].trim_ascii_end())
}

/// Whether a whole start line comes first.
pub(super) fn starts_message(data: &[u8]) -> bool {
    start_line(data.trim_ascii_start()).is_some()
}

/// Whether `text` could be what follows a message: white space, then some or all of a standard start line's first word.
#[inline]
pub(super) fn may_follow_message(text: &[u8]) -> bool {
    let text = text[..text.len().min(64)].trim_ascii_start();
    let agrees =
        |word: &&str| word.bytes().zip(text).all(|(letter, byte)| letter == byte.to_ascii_uppercase());
    Method::STANDARD.iter().chain(&["SIP/"]).any(agrees)
}

/// The position of the first whole start line. It may follow a body's last byte with no line end between them.
pub(super) fn hunt(text: &[u8]) -> Option<usize> {
    // Every start line has a version, or a method and then the colon of a URI's scheme.
    let is_clue = |bytes @ [first, _, _, _, fifth, last]: [Lanes; 6]| {
        ends_version(bytes) | first.is(b' ') & (fifth.is(b':') | last.is(b':'))
    };
    let mut searched = 0;
    for clue in positions(text, is_clue) {
        if clue < searched {
            continue;
        }
        let end = clue + find(b'\n', &text[clue..])?;
        let from = searched.max(end.saturating_sub(HUNTED_LINE));
        let start = text[from..end].iter().rposition(|&byte| byte == b'\n').map_or(from, |at| from + at + 1);
        if let Some(at) = start_in_line(text[start..end].trim_ascii_end()) {
            return Some(start + at);
        }
        searched = end + 1;
    }
    None
}

/// Where a standard start line begins that ends where `line` does.
pub(super) fn start_in_line(line: &[u8]) -> Option<usize> {
    let is_start = |at: &usize| StartLine::parse(&line[*at..]).is_some_and(|start| start.is_standard());
    if is_start(&0) {
        return Some(0);
    }
    let version = positions(line, ends_version).next()?.checked_sub("SI".len())?;
    if version + "SIP/2.0".len() < line.len() {
        return Some(version).filter(is_start);
    }
    let before_version = line[..version].trim_ascii_end();
    let before_uri = before_version[..memrchr(b' ', before_version)?].trim_ascii_end();
    let start_of = |method: &&str| {
        let at = before_uri.len().checked_sub(method.len())?;
        before_uri[at..].eq_ignore_ascii_case(method.as_bytes()).then_some(at)
    };
    Method::STANDARD.iter().find_map(start_of).filter(is_start)
}

/// The length up to and with the empty line, which doesn't end within the first `searched` bytes.
pub(super) fn header_length(text: &[u8], searched: usize) -> Option<usize> {
    let ends_empty_line = |[a, b, c]: [Lanes; 3]| a.is(b'\n') & (b.is(b'\n') | b.is(b'\r') & c.is(b'\n'));
    let from = searched.saturating_sub(2);
    let feed = from + positions(&text[from..], ends_empty_line).next()?;
    Some(feed + if text[feed + 1] == b'\n' { 2 } else { 3 })
}
