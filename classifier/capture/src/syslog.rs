//! SIP as a syslog daemon stores it: a whole message on one line, with `#015#012` for its line ends.

use std::borrow::Cow;

use bluelight_classifier::sip::StartLine;
use memchr::memmem;

const LINE_FEED: &[u8] = b"#012";
/// How many words before the end of a line its start line may begin.
const START_LINE_WORDS: usize = 16;

/// Gives each such message its lines back, and leaves all other lines as they are.
pub(crate) fn unfold(text: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    if memmem::find(&text, LINE_FEED).is_none() {
        return text;
    }
    let mut unfolded = Vec::with_capacity(text.len());
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        // A number such as `#0120` in a plain message has no Via after it.
        let is_folded =
            memmem::find_iter(line, LINE_FEED).nth(1).is_some() && memmem::find(line, b"SIP/2.0/").is_some();
        if is_folded { unfold_line(line, &mut unfolded) } else { unfolded.extend(line) }
    }
    Cow::Owned(unfolded)
}

fn unfold_line(line: &[u8], unfolded: &mut Vec<u8>) {
    let (mut start, mut has_begun) = (0, false);
    for end in memmem::find_iter(line, LINE_FEED).chain([line.len()]) {
        let piece = &line[std::mem::replace(&mut start, end + LINE_FEED.len())..end];
        // Some devices log a space for the carriage return.
        let mut piece = piece.strip_suffix(b"#015").unwrap_or(piece).trim_ascii_end();
        if !has_begun {
            let Some(at) = start_line_in(piece) else { continue };
            (piece, has_begun) = (&piece[at..], true);
        }
        // A tab is escaped too, and begins the second line of a folded header.
        if let Some(folded) = piece.strip_prefix(b"#011") {
            unfolded.push(b'\t');
            piece = folded;
        }
        unfolded.extend(piece);
        unfolded.extend(b"\r\n");
    }
}

/// Where a start line begins, after the time, the host and whatever else the logger has put before it.
fn start_line_in(piece: &[u8]) -> Option<usize> {
    let begins_word =
        |&at: &usize| piece[at].is_ascii_uppercase() && (at == 0 || !piece[at - 1].is_ascii_alphanumeric());
    let mut words = (0..piece.len()).rev().filter(begins_word).take(START_LINE_WORDS);
    words.find(|&at| StartLine::parse(&piece[at..]).is_some_and(|start| start.is_standard()))
}
